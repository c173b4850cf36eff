"""All orders at once: a population of diagrams, each grown by one vertex a step.

A segment's weight depends only on the set S of lines that are open above it, so a *walker* is
that set. At a trial energy E_T it weighs 1 / (E(S) - E_T), and each vertex adds a line or removes
one. The polaron's energy is the E_T at which the population neither grows nor shrinks.
That is Kalos's Green's function Monte Carlo (Phys. Rev. 128, 1791, 1962), in Fock space.
"""
