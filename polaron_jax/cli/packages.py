"""Naming all missing packages at once, since a node without a network makes each try costly."""

import sys
from collections.abc import Iterable

FOR_ALL = "jax", "jaxtyping", "tabulate", "tqdm"  # with JAX come NumPy and SciPy
FOR_SAMPLING = *FOR_ALL, "optax"
FOR_READING = "charset_normalizer", "f90nml"
FOR_NETCDF = "h5netcdf", "h5py"
FOR_FIGURES = ("matplotlib",)


def missing(modules: Iterable[str]) -> str:
    """A message, or nothing if all can be imported. It names their own missing needs too."""
    names = []
    for module in modules:
        try:
            __import__(module)
        except ImportError as error:
            names.append((error.name or module).partition(".")[0])
    if not names:
        return ""
    return (
        f"{sys.executable} cannot import {', '.join(dict.fromkeys(names))}. "
        "docs/long-runs.md says how to bring packages to a machine without a network"
    )


if __name__ == "__main__":
    sys.exit(missing(sys.argv[1:]) or 0)
