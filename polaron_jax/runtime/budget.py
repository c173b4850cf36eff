"""When to stop sampling."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer, check_positive, is_traced


@dataclass(frozen=True)
class Budget:
    """At most one of the three; with none, the sampler's default number of samples."""

    samples: int | None = None
    seconds: float | None = None
    rel_error: float | None = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if len(given) > 1:
            raise InputError(f"give one budget, not {' and '.join(given)}")
        for name, value in given.items():
            if is_traced(value) or np.ndim(value):
                raise InputError(f"{name} must be one fixed number (static, under jax.jit)")
            check_positive(name, float(value) if isinstance(value, Real) else value)
        if self.samples is not None:
            whole = int(self.samples) if int(self.samples) == self.samples else self.samples
            object.__setattr__(self, "samples", check_integer("samples", whole, 1, limits.SAMPLES))

    @property
    def adaptive(self) -> bool:
        return self.seconds is not None or self.rel_error is not None

    def check_traceable(self, checkpoint: object) -> None:
        if self.adaptive or checkpoint is not None:
            raise InputError(
                "under jit, vmap or grad the budget must be a fixed number of samples: "
                "seconds, rel_error and checkpoint need the host"
            )

    def shared_by(self, results: int) -> "Budget":
        """The budget of a run that yields several results at once."""
        return self if self.seconds is None else Budget(seconds=self.seconds * results)
