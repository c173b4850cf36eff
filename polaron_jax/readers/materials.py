"""A table of polar crystals."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from polaron_jax.checks import InputError, as_path, warn_of_model
from polaron_jax.constants import TERAHERTZ, WAVENUMBER
from polaron_jax.models.crystal import PolarCrystal
from polaron_jax.readers import spreadsheets
from polaron_jax.readers.spreadsheets import Rows, plain_text
from polaron_jax.readers.text import read_text

_TITLE_LINES = 200  # among which the heading is sought
_NEEDED = "name", "omega"
_SCREENINGS = {
    name: ((name,), tuple(f"{name}_{axis}" for axis in "xyz")) for name in ("eps_inf", "eps_0")
}
_BANDS = ("mass",), ("mass_x", "mass_y", "mass_z"), ("A", "B", "C")
_COLUMNS = {
    name.replace("_", "").lower(): name
    for names in (_NEEDED, *_BANDS, *_SCREENINGS["eps_inf"], *_SCREENINGS["eps_0"])
    for name in names
}
_COLUMNS |= dict.fromkeys(("material", "crystal", "compound"), "name")
_COLUMNS |= dict.fromkeys(("omegalo", "ħomega", "ħomegalo"), "omega")
_COLUMNS |= dict.fromkeys(("m*", "m∗", "meff", "m*/m0", "m*/me"), "mass")
_ENERGIES = {"": 1, "mev": 1, "ev": 1000, "thz": TERAHERTZ, "cm-1": WAVENUMBER, "1/cm": WAVENUMBER}
_OWN_UNITS = {"", "-", "1", "dimensionless", "m0", "me", "electronmasses", "au", "atomicunits"}
_LENGTHS = {
    "å",
    "a",
    "ang",
    "angstrom",
    "angstroms",
    "ångström",
    "nm",
    "pm",
    "bohr",
    "a0",
    "?",
    "\ufffd",
}
_HEADING = re.compile(r"(.*?)(?:[(\[](.*)[)\]]|(?:/|,|in)?(mev|ev|thz|cm-1|1/cm))?")


class Table(NamedTuple):
    crystals: dict[str, PolarCrystal]
    faults: list[str]  # one for each row that was left out


class _Column(NamedTuple):
    place: int
    unit: str


def read_materials(path: str | os.PathLike[str]) -> dict[str, PolarCrystal]:
    """The crystals of a CSV file, by name. A bad row is left out, with a `ModelWarning`.

    The columns are name, eps_inf, eps_0, omega, and either mass, or mass_x, mass_y and mass_z, or
    A, B and C. Principal dielectric constants are eps_inf_x and so on.
    The heading of omega may give a unit: meV, eV, THz or cm-1.
    """
    table = read_table(path)
    for fault in table.faults:
        warn_of_model(fault)
    return table.crystals


def read_table(path: str | os.PathLike[str]) -> Table:
    file = as_path(path)
    text = read_text(file)
    lines = text.splitlines()[:_TITLE_LINES] or [","]
    typical = max(lines, key=lambda line: _known(re.split(f'["{spreadsheets.SEPARATORS}]', line)))
    heading, rows = _find_heading(spreadsheets.rows_of(text, typical, file))
    try:
        columns = _columns(heading, rows)
    except ValueError as error:
        raise InputError(f"{file}{error}") from error
    numeric = [column.place for name, column in columns.items() if name != "name"]
    marks = spreadsheets.decimal_marks(row[i] for _, row in rows for i in numeric if i < len(row))
    table, width = Table({}, []), max(i for i, cell in enumerate(heading[1]) if cell) + 1
    for line, row in rows:
        is_comment = row[0].startswith(("#", "```")) and not any(
            _is_number(cell) for cell in row[-1:] + row[1:4]
        )
        if is_comment or row == heading[1]:
            continue
        try:
            if any(map(_is_number, row[width:])):
                raise ValueError(
                    f"column {width + 1}: a number lies past the header; is there a decimal comma?"
                )
            cells = {
                name: row[c.place] if c.place < len(row) else "" for name, c in columns.items()
            }
            name = _name(cells.pop("name"), table)
            table.crystals[name] = _crystal(cells, columns["omega"].unit, marks)
        except ValueError as error:
            table.faults.append(f"{file}, row {line}, {error}")
    if not table.crystals:
        raise InputError("\n".join(table.faults[:10]) or f"{file} has no rows below its header")
    return table


def _name(cell: str, table: Table) -> str:
    try:
        name = re.sub(r"^'(?=[=+@-])", "", cell)
        if len(re.findall("[\x80-\xff]", name)) > max(2, len(name) / 2):  # not Windows-1252 at all
            raise ValueError("its code page is unknown; save the file as UTF-8")
        if not name or name in table.crystals:
            raise ValueError(f"{name} is there twice" if name else "the cell is empty")
        if name.lower().rstrip(":") in ("total", "sum", "average", "mean"):
            raise ValueError(f"{name} is no material")
    except ValueError as error:
        raise ValueError(f"column name: {error}") from error
    return name


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?", plain_text(cell)))


def _squeezed(cell: str) -> str:
    text = re.sub(r"[\s_^{}$.]|(?<!cm)(?<!\^)(?<!\{)-(?=\w)", "", plain_text(cell)).lstrip("#")
    for typed, meant in {
        "epsilon": "eps",
        "ε": "eps",
        "∞": "inf",
        "infinity": "inf",
        "ω": "omega",
    }.items():
        text = text.replace(typed, meant)
    return text


def _parsed(cell: str) -> tuple[str | None, str]:
    """A heading's column, if it is one of ours, and its unit."""
    name, *units = _HEADING.fullmatch(_squeezed(cell)).groups()  # type: ignore[union-attr]
    unit = units[0] or units[1] or ""
    # With a length for its unit, a is a lattice constant and not Luttinger's A.
    return None if name in ("a", "b", "c") and unit in _LENGTHS else _COLUMNS.get(name), unit


def _known(row: list[str]) -> int:
    return len({_parsed(cell)[0] for cell in row} - {None})


def _find_heading(rows: Rows) -> tuple[tuple[int, list[str]], Rows]:
    """A title above it may name a column too, but not as many."""
    best = max((_known(row) for _, row in rows[:_TITLE_LINES]), default=0)
    place = next((i for i, (_, row) in enumerate(rows) if _known(row) == best), 0)
    return (rows[place] if rows else (1, [])), rows[place + 1 :]


def _columns(heading: tuple[int, list[str]], rows: Rows) -> dict[str, _Column]:
    """Takes a row of units off `rows`, if that follows the heading."""
    line, columns = heading[0], {}
    for place, (name, unit) in enumerate(map(_parsed, heading[1])):
        if name in columns:
            raise ValueError(f", row {line}, column {name}: it is there twice")
        if name:
            columns[name] = _Column(place, unit)
    missing = [name for name in _NEEDED if name not in columns]
    for name, forms in _SCREENINGS.items():
        missing += [name] * (not any(set(form) <= columns.keys() for form in forms))
    if not any(set(band) <= columns.keys() for band in _BANDS):
        missing.append("mass (or mass_x, mass_y and mass_z; or A, B and C)")
    if missing:
        raise ValueError(f", row {line}: the header lacks the column(s) {', '.join(missing)}")
    omega = columns["omega"]
    below = [
        _squeezed(cell).strip("()[]") for _, row in rows[:1] for cell in row[omega.place :][:1]
    ]
    if below and below[0] and below[0] in _ENERGIES and omega.unit in ("", below[0]):
        columns["omega"] = omega._replace(unit=below[0])
        del rows[0]
    for name, (_, unit) in columns.items():
        if name != "name" and unit not in (_ENERGIES if name == "omega" else _OWN_UNITS):
            expected = "meV, eV, THz or cm-1" if name == "omega" else "none"
            raise ValueError(
                f", row {line}, column {name}: the unit {unit!r} is unknown; give {expected}"
            )
    return columns


def _crystal(cells: dict[str, str], unit: str, marks: set[str]) -> PolarCrystal:
    def value(name: str) -> float:
        try:
            return spreadsheets.number(cells.get(name, ""), marks)
        except ValueError as error:
            raise ValueError(f"column {name}: {error}") from error

    def is_filled(name: str) -> bool:
        return plain_text(cells.get(name, "")) not in (
            "",
            "-",
            "—",
            "na",
            "n/a",
            "nan",
            "null",
            "none",
        )

    def one_of(forms: Sequence[tuple[str, ...]], what: str) -> tuple[tuple[str, ...], Any]:
        present = [form for form in forms if set(form) <= cells.keys()]
        filled = [form for form in present if any(map(is_filled, form))]
        if len(filled) != 1 and (what == "band" or len(present) > 1):
            names = " and ".join(form[0] for form in filled) or forms[0][0]
            raise ValueError(f"column {names}: a row needs one {what}, and this has {len(filled)}")
        form = (filled or present)[0]
        return form, value(form[0]) if len(form) == 1 else tuple(map(value, form))

    columns, numbers = one_of(_BANDS, "band")
    band = {"luttinger" if "A" in columns else "mass": numbers}
    omega = value("omega") * _ENERGIES[unit]
    eps_inf, eps_0 = (one_of(forms, name)[1] for name, forms in _SCREENINGS.items())
    try:
        return PolarCrystal(**band, omega=omega, eps_inf=eps_inf, eps_0=eps_0)
    except InputError as error:
        cause = str(error).split()[0]
        raise ValueError(
            f"column {', '.join(columns) if cause in band else cause}: {error}"
        ) from error
