"""The failures that code acts on. Each member is also its own wording, which no logic reads."""

from enum import StrEnum


class Failure(StrEnum):
    NOT_FINITE = "a sample was NaN or overflowed"
    OUT_OF_RANGE = "the value leaves the floating-point range"
    IN_CONTINUUM = "a real frequency lies inside the continuum"
    UNRESOLVED = "the vertex diverges, or is too singular or narrow to integrate; 64 bits may help"
    NO_POLE = (
        "no pole was found: a phonon stays unbound, so the lowest state is the continuum's edge"
    )
    RUINED_BY_SIGNS = (
        "the signs of the diagrams cancel too strongly; try the series at a high order"
    )
    LOST_IN_ROUNDING = "the binding energy is lost in rounding; use 64-bit precision or the series"
    FEW_HEAVY = "a few fields carry all the weight, as when the carrier is self-trapped"
    CUT_SHORT = "a signal cut this result short of its budget"
    AT_ROUNDING = (
        "float32 rounding is now nearly all of the error; use 64-bit precision to go further"
    )
