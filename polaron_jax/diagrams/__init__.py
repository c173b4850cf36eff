"""Combinatorics of diagrams, in plain Python and NumPy."""
