"""Physical constants, with energies in meV and lengths in Å."""

import math

from scipy import constants as si

_MEV = si.milli * si.electron_volt


def _as_printed(value: float) -> float:
    """The ten digits that CODATA prints of an exact constant. Files know a model by such digits."""
    decimals = 9 - math.floor(math.log10(value))
    return math.floor(value * 10**decimals) / 10**decimals


KINETIC = si.hbar**2 / (2 * si.m_e) / (_MEV * si.angstrom**2)  # for the free electron
COULOMB = si.e**2 / (4 * si.pi * si.epsilon_0) / (_MEV * si.angstrom)
KELVIN = _as_printed(si.k / _MEV)
TERAHERTZ = _as_printed(si.h * si.tera / _MEV)
WAVENUMBER = _as_printed(si.h * si.c / si.centi / _MEV)

RYDBERG = si.Rydberg * si.h * si.c / _MEV
BOHR = si.value("Bohr radius") / si.angstrom
DALTON = si.m_u / (2 * si.m_e)  # in Rydberg's unit of mass

MOBILITY = si.e * si.hbar / si.m_e / (_MEV * si.centi**2)  # in meV cm² / V s

_SYMBOLS = """
H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb
Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu
"""
ELEMENTS = tuple(_SYMBOLS.split())
