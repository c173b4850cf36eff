"""The spectral function on the real axis, by the Rayleigh-Ritz method."""
