"""The tables of a TOML file, with typed values and errors that name their place."""

import difflib
import math
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError
from polaron_jax.constants import BOHR, TERAHERTZ, WAVENUMBER
from polaron_jax.readers.text import read_text

_UNITS = {"mev": 1.0, "ev": 1000.0, "thz": TERAHERTZ}
_UNITS |= dict.fromkeys(("cm-1", "1/cm", "/cm", "cm^-1", "cm⁻¹"), WAVENUMBER)
_LENGTHS = {"nm": 10.0, "pm": 0.01} | dict.fromkeys(("bohr", "a0", "a.u.", "au"), BOHR)
_LENGTHS |= dict.fromkeys(("å", "a", "aa", "ang", "angstrom", "angstroms", "ångström"), 1.0)
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)\s*(\S*)", re.IGNORECASE)
# TOML knows no D in an exponent. Texts and comments are matched only to be passed over.
_FORTRAN = re.compile(
    r"""("[^"\n]*"|'[^'\n]*'|#.*)|"""
    r"(?<=[\s=,\[])([-+]?\d++\.?\d*+[dD][-+]?\d+)(?=[ \t]*(?:[,\]}#]|$))",
    re.MULTILINE,
)
# The parser's time and memory grow as the square of a key's parts.
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(f"(?:{_KEY_PART}){{{limits.KEY_PARTS}}}")
_NEEDED: Any = object()


def load(path: Path) -> "Entry":
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a file")
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    if found := _LONG_KEY.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{path}, line {line}: a key is past the limit of {limits.KEY_PARTS} dotted parts"
        )
    try:
        text = _FORTRAN.sub(lambda x: x[1] or repr(_number(x[2])), text)
        return Entry(tomllib.loads(text), str(path), None)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


def _suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return f"did you mean {close[0]!r}?" if close else f"there are {', '.join(known)}"


class Entry:
    """One table. Its units are those of bare numbers, and hold for the tables inside it too."""

    def __init__(
        self, values: dict[str, Any], place: str, unit: float | None, length_unit: float = 1.0
    ) -> None:
        self.values, self.place, self.unit, self.length_unit = values, place, unit, length_unit
        if "unit" in values:
            self.unit = self._unit("unit", str(values["unit"]))
        if "length_unit" in values:
            self.length_unit = self._unit("length_unit", str(values["length_unit"]), _LENGTHS)

    def mistake(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.place}: {key} {cause}")

    def allow(self, *keys: str) -> None:
        for key in sorted(self.values.keys() - {"unit", *keys}):
            raise self.mistake(repr(key), f"is no key here; {_suggestion(key, (*keys, 'unit'))}")

    def _unit(self, key: str, text: str, known: dict[str, float] = _UNITS) -> float:
        if (name := text.strip().lower().replace("−", "-")) not in known:
            advice = "meV, eV, cm-1 or THz" if known is _UNITS else "angstrom, nm, pm or bohr"
            raise self.mistake(key, f"has the unit {text!r}; use {advice}")
        return known[name]

    def get(self, key: str, default: Any = _NEEDED) -> Any:
        if key not in self.values and default is _NEEDED:
            raise self.mistake(key, "is missing")
        return self.values.get(key, default)

    def tables(self, key: str, *keys: str) -> list["Entry"]:
        given = self.get(key, [])
        given = [given] if isinstance(given, dict) else given
        if not isinstance(given, list) or not all(isinstance(each, dict) for each in given):
            raise self.mistake(key, f"must be a list of tables, each headed [[{key}]]")
        units = self.unit, self.length_unit
        found = [Entry(x, f"{self.place}, {key} {i}", *units) for i, x in enumerate(given, 1)]
        for entry in found:
            entry.allow(*keys)
        return found

    def energy(self, key: str, default: Any = _NEEDED, *, real: bool = True) -> Any:
        """In meV. Unless it is `real`, it may be a pair: the real and the imaginary part."""
        value = self.get(key, default)
        if key not in self.values:
            return value
        if not real and isinstance(value, list) and len(value) == 2:
            return complex(*(self._energy(key, part) for part in value))
        return self._energy(key, value)

    def _quantity(
        self, key: str, value: Any, known: dict[str, float], example: str
    ) -> tuple[float, float | None]:
        """The number, and the unit that it names."""
        unit = None
        if isinstance(value, str) and (
            typed := _QUANTITY.fullmatch(value.strip().replace("−", "-"))
        ):
            value, unit = _number(typed[1]), self._unit(key, typed[2], known) if typed[2] else None
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e30:
            raise self.mistake(key, f"must be {example}, not {value!r}")
        return value, unit

    def _energy(self, key: str, value: Any) -> float:
        number, unit = self._quantity(key, value, _UNITS, 'an energy such as 83 or "84 cm-1"')
        if not (unit := unit or self.unit):
            raise self.mistake(key, 'has no unit; write it as in "83 meV", or set unit = "meV"')
        return number * unit

    def lengths(self, key: str, values: list[Any], needs_unit: bool = False) -> np.ndarray:
        """In Å. With `needs_unit`, a bare number could be taken for something else."""
        found = [self._quantity(key, x, _LENGTHS, 'lengths such as 7 or "0.7 nm"') for x in values]
        if needs_unit and any(number and not unit for number, unit in found):
            raise self.mistake(key, "has a number in quotes without a unit; leave the quotes out")
        return np.array([number * (unit or self.length_unit) for number, unit in found])

    def array(
        self, key: str, shape: tuple[int, ...], default: Any = _NEEDED, whole: bool = False
    ) -> np.ndarray:
        value = self.get(key, default)
        items = np.array(value, object).ravel()
        kinds = (int,) if whole else (int, float)
        if len(items) != math.prod(shape) or not all(
            type(x) in kinds and abs(x) < 1e9 for x in items
        ):
            wanted = f"{' × '.join(map(str, shape))} {'whole ' * whole}number(s)"
            raise self.mistake(key, f"must hold {wanted}, not {value!r}")
        return items.astype(int if whole else float).reshape(shape)

    def choice(self, key: str, names: list[str]) -> int:
        """It may be left out where there is only one."""
        name = str(self.get(key, names[0] if len(names) == 1 else _NEEDED))
        if name not in names:
            raise self.mistake(
                key, f"names {name!r}, which is not defined; {_suggestion(name, names)}"
            )
        return names.index(name)
