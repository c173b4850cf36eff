"""Compiled programs that a later process loads without tracing them again.

JAX's own cache is keyed by the traced program, and tracing is most of a short job. So where that
cache is on, executables are also kept, keyed by our source code and by the model's form.
That makes a polaron's warm wait 1.6 to 2.4 times shorter than with JAX's cache alone.
"""

import gc
import hashlib
import os
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar
from weakref import WeakSet

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from polaron_jax import sources
from polaron_jax.storage import replace_atomically
from polaron_jax.xla import mappings
from polaron_jax.xla.cache import processor
from polaron_jax.xla.fusion import own_program

_SETTINGS = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_numpy_rank_promotion",
)
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
_MOST_LOADED = 64  # variants of one function, for a scan over users' closures
_compilers = ThreadPoolExecutor(3)  # compiling releases the interpreter, so tracing goes on
_thread = threading.local()


def _note_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.hit = True


jax.monitoring.register_event_listener(_note_hit)


class CachedProgram:
    """`function` under `jit` with its `options()`. The first `static` arguments are static."""

    _all: ClassVar[WeakSet["CachedProgram"]] = WeakSet()
    _kept_share = 0.0  # of the mappings, which the last clearing could not free

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        static: int,
        options: Callable[[], Any] = dict,
    ) -> None:
        self.name, self.function, self.static, self.options = name, function, static, options
        self.variants: dict[Any, tuple[Any, Future[Any]]] = {}
        self._all.add(self)

    @cached_property
    def jitted(self) -> Any:
        def renamed(*arguments: Any) -> Any:
            with own_program():
                return self.function(*arguments)

        renamed.__name__ = _name_in_jaxs_cache(self.name.split()[0])
        return jax.jit(renamed, static_argnums=tuple(range(self.static)), **self.options())

    @classmethod
    def make_room(cls) -> None:
        """Forgets all compiled code once it takes half of the mappings that are there for it."""
        if mappings.share_in_use() > (1 + cls._kept_share) / 2:
            for program in cls._all:
                program.variants.clear()
            jax.clear_caches()
            gc.collect()
            cls._kept_share = mappings.share_in_use()

    def __call__(self, *arguments: Any) -> Any:
        executable = self.executable(*arguments)
        return executable(*arguments[self.static :]) if executable else self.jitted(*arguments)

    def executable(self, *arguments: Any) -> Any:
        """For the arguments that are not static, from any thread. With None, `jitted` serves."""
        is_debugged = any(jax.config.values[name] for name in _DEBUGGING)
        return None if is_debugged else self.start(*arguments)[1].result()

    def start(self, *arguments: Any) -> tuple[Any, Future[Any]]:
        """The shapes of its results, and its executable, which may still be compiling."""
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        types = tuple((np.shape(x), str(jax.dtypes.result_type(x))) for x in leaves)
        settings = tuple(jax.config.values[name] for name in _SETTINGS)
        key = arguments[: self.static], structure, types, settings
        if key not in self.variants:
            self.make_room()
            if len(self.variants) == _MOST_LOADED:
                del self.variants[next(iter(self.variants))]
            self.variants[key] = self._obtain(arguments, _file(self.name, key, arguments))
        return self.variants[key]

    def _obtain(self, arguments: tuple[Any, ...], file: Path | None) -> tuple[Any, Future[Any]]:
        if file:
            with suppress(Exception):  # it is missing or damaged, and is written anew
                structure = jax.tree.structure((arguments[self.static :], {}))
                code, results, shapes, devices = pickle.loads(_verified(file.read_bytes()))
                if b"lapack_" in code:
                    _load_lapack()
                used = [device for device in jax.devices() if device.id in devices]
                loading = _compilers.submit(_load, code, structure, results, used)
                described = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
                return jax.tree.unflatten(results, described), loading
        lowered = self.jitted.lower(*arguments)
        return lowered.out_info, _compilers.submit(_compile, lowered, file)


def _name_in_jaxs_cache(name: str) -> str:
    """New source thus misses JAX's cache too, and gets an executable that ours can keep."""
    return f"{name}_{_sources()[:8]}"


def _load(code: bytes, structure: PyTreeDef, results: PyTreeDef, devices: list[Any]) -> Any:
    """None if it cannot be loaded."""
    with suppress(Exception):
        return serialize_executable.deserialize_and_load(
            code, structure, results, execution_devices=devices
        )
    return None


def _verified(contents: bytes) -> bytes:
    """One changed byte of machine code would abort the process."""
    if hashlib.sha256(contents[32:]).digest() != contents[:32]:
        raise ValueError("the checksum does not match")
    return contents[32:]


def _compile(lowered: Any, file: Path | None) -> Any:
    _thread.hit = False
    compiled = lowered.compile()
    # What came out of JAX's cache can be serialised again, but its machine code is then missing.
    if file and not _thread.hit and sources.are_unchanged():
        with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            code, _, results = serialize_executable.serialize(compiled)
            devices = [device.id for device in compiled.runtime_executable().local_devices()]
            shapes = [(x.shape, x.dtype) for x in jax.tree.leaves(lowered.out_info)]
            data = pickle.dumps((code, results, shapes, devices))
            replace_atomically(
                file, lambda stream: stream.write(hashlib.sha256(data).digest() + data)
            )
    return compiled


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it, and an executable would crash before."""
    jax.jit(jax.numpy.linalg.inv).lower(np.eye(2, dtype=np.float32))


def _file(name: str, key: Any, arguments: Any) -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_on = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    if not is_on or jax.process_count() > 1 or not _is_ours(arguments):
        return None
    if not sources.are_unchanged():  # this process may run old code, or a mixture
        return None
    devices = (
        [device.device_kind for device in jax.devices()],
        jax.devices()[0].client.platform_version,
    )
    text = repr((name, key, devices, os.environ.get("XLA_FLAGS"), _sources()))
    return Path(folder, "polaron-jax-programs", hashlib.sha256(text.encode()).hexdigest())


def _is_ours(tree: Any) -> bool:
    """Nothing tells when a user's function or class has changed, short of tracing it."""
    if isinstance(tree, jax.tree_util.Partial):  # once traced, its function is known by a digest
        return getattr(tree.func, "opaque", True) is None and _is_ours(tree.args)
    if callable(tree):
        return False
    children = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
    if not children or children[0] is tree:
        return True
    package = type(tree).__module__.partition(".")[0]
    return package in ("polaron_jax", "builtins", "optax") and all(map(_is_ours, children))


@cache
def _sources() -> str:
    digest = hashlib.sha256(
        repr([processor(), *map(metadata.version, ("jax", "jaxlib", "optax"))]).encode()
    )
    for path in sources.source_files():
        with suppress(OSError):  # then nothing is kept
            digest.update(path.read_bytes())
    return digest.hexdigest()


def is_compiling() -> bool:
    variants = (x for program in CachedProgram._all for x in program.variants.values())
    return not all(future.done() for _, future in variants)


def zeros_like(shapes: Any) -> Any:
    """Stand-ins for the results of a program that is still compiling."""
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
