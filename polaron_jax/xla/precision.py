"""By default, a GPU keeps only three digits in a product of matrices."""

from contextlib import AbstractContextManager
from typing import Any

import jax


def all_digits() -> AbstractContextManager[Any]:
    """For code that cannot name a precision: a user's formulas, or what NumPy also runs."""
    return jax.default_matmul_precision("highest")
