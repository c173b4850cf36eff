"""The methods for spectra and mobilities, in the order in which the library tries them."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from polaron_jax.checks import InputError
from polaron_jax.methods.call import Call, TooCostly
from polaron_jax.models.base import Model
from polaron_jax.models.crystal import PolarCrystal
from polaron_jax.models.frohlich import Frohlich
from polaron_jax.models.spaces import BrillouinZone
from polaron_jax.probing.extent import second_order_phonons

_CLASSICAL_PHONONS = 3  # in the polaron, at second order


class Method(NamedTuple):
    question: str
    name: str
    module: str  # whose `answer(call)` returns the result. It is imported only to run it.
    needs: str  # the models that it `takes`, in words
    takes: Callable[[Model], bool]
    options: tuple[str, ...] = ()  # the fields of a call that it reads and others may not
    is_traceable: bool = False
    is_default: Callable[[Call], bool] = bool  # whether it is tried without being named


def _is_lattice(model: Model) -> bool:
    return isinstance(model.space, BrillouinZone)


def _is_short_ranged(model: Model) -> bool:
    return _is_lattice(model) and model.cost == 1


def _suits_real_time(call: Call) -> bool:
    """A crystal's phonons are classical there, which suits only a warm, strongly coupled one."""
    request = call.request
    if request.model.cost == 1 or request.traced:
        return True
    return request.is_warm and second_order_phonons(request.one_phonon) > _CLASSICAL_PHONONS


def _has_closed_path(model: Model) -> bool:
    return isinstance(model, Frohlich | PolarCrystal) and model.orbitals == 1


def _is_infinite(model: Model) -> bool:
    return not getattr(model.space, "sites", None)


def _has_few_phonons(call: Call) -> bool:
    """A warm crystal has too many for the states that its costly vertex allows."""
    return bool(call.order) or call.request.model.cost == 1 or not call.request.is_warm


_PARABOLIC = "Frohlich, or a PolarCrystal without degenerate bands (luttinger), as they are"
_IN_TIME: Any = "a lattice", _is_lattice, ("eta", "sizes"), True, _suits_real_time
_KUBO: Any = "a lattice model that is not from EPW", _is_short_ranged, ("eta", "sizes"), True
_RITZ: Any = "any model", bool, ("eta", "order"), False, _has_few_phonons
METHODS = [
    Method("spectrum", "dynamics", "polaron_jax.methods.dynamics.spectra", *_IN_TIME),
    Method("spectrum", "ritz", "polaron_jax.methods.ritz.answer", *_RITZ),
    Method(
        "spectrum", "cumulant", "polaron_jax.methods.cumulant.answer", "any model", bool, ("eta",)
    ),
    Method("mobility", "dynamics", "polaron_jax.methods.dynamics.transport", *_KUBO),
    Method("mobility", "path", "polaron_jax.methods.path.answer", _PARABOLIC, _has_closed_path),
    Method(
        "mobility",
        "boltzmann",
        "polaron_jax.methods.boltzmann.answer",
        "a model without sites",
        _is_infinite,
    ),
]


def answer(question: str, name: str | None, call: Call) -> Any:
    """By the method `name`, or else by the first that suits the call and can afford it."""
    methods = [method for method in METHODS if method.question == question]
    names = [method.name for method in methods]
    if name is not None and name not in names:
        raise InputError(f"method must be one of {', '.join(names)}, not {name!r}")
    causes = []
    for method in (x for x in methods if x.name == name or (not name and x.is_default(call))):
        if cause := _objection(method, call):
            causes.append(f"method {method.name!r} {cause}")
            continue
        try:
            return import_module(method.module).answer(call)
        except TooCostly as refusal:
            causes.append(f"method {method.name!r} {refusal}")
    raise InputError(f"{question}: {'; '.join(causes)}")


def _objection(method: Method, call: Call) -> str | None:
    if not method.takes(call.request.model):
        return f"takes {method.needs}, not {type(call.request.model).__name__}"
    if call.request.traced and not method.is_traceable:
        return "cannot run under jit, vmap or grad"
    given = (name for name in ("eta", "order", "sizes") if getattr(call, name) is not None)
    return next((f"takes no {name}" for name in given if name not in method.options), None)
