"""The `units` of a file's variables. Only a crystal has any but those of its own numbers."""

import re
from collections.abc import Mapping
from typing import Any

from polaron_jax.results.rows import Result, has_units
from polaron_jax.results.types import Mobility, SelfEnergy, Spectrum

_STATISTICS = r"(_?(mean|error|truncation|rounding|replicas|by_order|low|high|real|imag))*"
_SHARED = {
    r"energy|bare_energy|bare_energies|binding|bound|threshold|second_order|adiabatic": "meV",
    r"frequency|eta|peak|width|sigma|matsubara|(mobility_)?temperature": "meV",
    r"energies|rates|prior_(frequency|rate)": "meV",
    r"p|p_[xyz]": "1/angstrom",
    r"tau|times": "1/meV",
    r"bare_curvature": "meV angstrom2",
    r"band_mass|polaron_mass": "9.1093837015e-31 kg",  # UDUNITS has no electron mass
    r"current": "meV2 angstrom2",
    r"mean_free_path": "angstrom",
    r"mobility|(mobility_)?boltzmann|conductivity|standard": "cm2/(V s)",
    r"(relaxation_time_)?tensor(_..)?": "cm2/(V s)",
}


def label_units(variables: Mapping[str, Any], result: Result) -> None:
    known = {r".*_seconds": "s"}
    if has_units(result):
        in_time = getattr(result, "tau", None) is not None
        own = {SelfEnergy: "meV2" if in_time else "meV", Spectrum: "1/meV", Mobility: "cm2/(V s)"}
        known |= _SHARED | {"": own.get(type(result), "meV")}
    for name, variable in variables.items():
        for pattern, unit in known.items():
            if re.fullmatch(f"({pattern}){_STATISTICS}", name):
                variable.attrs["units"] = unit
