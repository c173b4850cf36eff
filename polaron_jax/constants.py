"""Physical constants, with energies in meV and lengths in Å.

They are worked out on first use, since SciPy is slow to import and most models have no units.
"""

import math
from functools import cache

# CODATA 2018's, whichever edition SciPy has: files know a model in bohr by these digits.
BOHR = 0.529177210903


def __getattr__(name: str) -> float:
    if not name.isupper() or name not in _constants():
        raise AttributeError(name)
    return _constants()[name]


@cache
def _constants() -> dict[str, float]:
    from scipy import constants as si

    mev = si.milli * si.electron_volt
    return {
        "KINETIC": si.hbar**2 / (2 * si.m_e) / (mev * si.angstrom**2),  # for the free electron
        "COULOMB": si.e**2 / (4 * si.pi * si.epsilon_0) / (mev * si.angstrom),
        "KELVIN": _as_printed(si.k / mev),
        "TERAHERTZ": _as_printed(si.h * si.tera / mev),
        "WAVENUMBER": _as_printed(si.h * si.c / si.centi / mev),
        "RYDBERG": si.Rydberg * si.h * si.c / mev,
        "DALTON": si.m_u / (2 * si.m_e),  # in Rydberg's unit of mass
        "MOBILITY": si.e * si.hbar / si.m_e / (mev * si.centi**2),  # in meV cm² / V s
    }


def _as_printed(value: float) -> float:
    """The ten digits that CODATA prints of an exact constant. Files know a model by such digits."""
    decimals = 9 - math.floor(math.log10(value))
    return math.floor(value * 10**decimals) / 10**decimals


_SYMBOLS = """
H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb
Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu
"""
ELEMENTS = tuple(_SYMBOLS.split())
