"""The electron's closed path in imaginary time, whose positive weight holds every diagram.

The phonons are integrated out as by Feynman (Phys. Rev. 97, 660, 1955) and Ōsaka (Prog. Theor.
Phys. 22, 437, 1959), which needs a parabolic band. The path gives the current correlator.
"""
