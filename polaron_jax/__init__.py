"""Grouped diagrammatic Monte Carlo for polarons. The names in `public` are the whole public API.

Importing changes no JAX setting and starts no backend. JAX itself is imported with the first name
that is used, so that a command's `--help` need not wait for it.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from polaron_jax import sources as sources  # which notes the state of the files
from polaron_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from polaron_jax.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "__all__" or not (name.startswith("_") or find_spec(f"polaron_jax.{name}")):
            public = import_module("polaron_jax.public")
            if name == "__all__" or name in public.__all__:
                return getattr(public, name)
        raise AttributeError(f"module 'polaron_jax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __getattr__("__all__")
