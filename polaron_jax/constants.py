"""Physical constants (CODATA 2018), with energies in meV and lengths in Å."""

KINETIC = 3809.982116  # ħ² / 2m, for the free electron
COULOMB = 14399.645478  # e² / 4π ε₀
KELVIN = 0.08617333262
TERAHERTZ = 4.135667696
WAVENUMBER = 0.1239841984  # 1 / cm

RYDBERG = 13605.693122994
BOHR = 0.529177210903
DALTON = 911.444243105  # in Rydberg's unit of mass, two electron masses

MOBILITY = 1157.6763605  # e ħ / m, in meV cm² / V s
