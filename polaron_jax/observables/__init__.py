"""Self-energies, their resummation, and quasiparticles."""
