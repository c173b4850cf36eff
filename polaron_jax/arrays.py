"""Types for code that NumPy runs on the host, and JAX under a caller's `jit`."""

from typing import Any

import numpy as np
from jax import Array

Numbers = np.ndarray | Array
Scalar = float | Array  # one number, which may be traced
Count = int | Array
Flag = bool | np.bool_ | Array
Tree = Any  # of arrays, which JAX flattens
