"""All that a run does differently when it resumes a checkpoint of an older format.

Its sums can only go on as they began. The rest of the library asks the `Features`, and knows of
no format.
"""

from typing import Any, NamedTuple


class Features(NamedTuple):
    adapts_model: bool = True  # to its natural units, peaks and kinks
    lattice_rules: bool = True
    phonon_number: bool = True  # from one more derivative in the series
    inherited_proposals: bool = True
    several_methods: bool = True  # or else only the series, with one count of runs for all stages
    real_time: bool = True  # or else a spectrum is Ritz's
    weak_crystals: bool = True  # whose softest modes are added at second order


CURRENT = Features()
_BEFORE_4 = Features(real_time=False, weak_crystals=False)
_OLDER = {1: Features(*[False] * len(Features._fields)), 2: _BEFORE_4, 3: _BEFORE_4}


def features_of(version: int | None) -> Features:
    return _OLDER.get(version or 0, CURRENT)


def as_written_in(version: int, request: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew only the series, whose order was 12 by default, and none of the later flags."""
    if version != 1:
        return request
    request = {name: value for name, value in request.items() if name in saved or value}
    if request.get("method") == "series":
        del request["method"]
    return {**request, "order": 12} if request.get("order", 0) is None else request
