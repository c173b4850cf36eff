"""The local theory: continued fractions and the Ward identity."""
