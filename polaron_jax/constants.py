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

_SYMBOLS = """
H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb
Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu
"""
ELEMENTS = tuple(_SYMBOLS.split())
