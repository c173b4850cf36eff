"""What EPW's files do not record, from its input and output in the same folder."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

from polaron_jax.checks import InputError
from polaron_jax.readers.text import decoded

_GROUP = re.compile(r"^[ \t]*&inputepw\b.*?(^[ \t]*/|\Z)", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_BANNER = re.compile(r"Program EPW v\.\s*(\d+)\.(\d+)")
_HEAD = 1 << 18  # bytes of a file, which hold a namelist, or an output's first words on it
SHEETS = "gaussian", "dipole_sp", "quadrupole", "dipole_sh"
_FIRST_NEW_GAUSSIAN = 5, 7  # the EPW of Quantum ESPRESSO 7.2


class Options(NamedTuple):
    """None stands for unknown."""

    k_grid: Any = None
    q_grid: Any = None
    use_ws: bool | None = None
    lpolar: bool | None = None
    prefix: str | None = None
    outdir: str | None = None
    old_gaussian: bool | None = None
    system_2d: str | None = None
    asr_typ: str | None = None
    dvscf_dir: str | None = None
    read_quadrupoles: bool | None = None  # as its output says
    spin: str | None = None  # lsda's channel

    def channel(self, folder: Path) -> str:
        """What EPW adds to the names of its files, unless the user has taken that off."""
        return ".down" * (self.spin == "down" and any(folder.glob("*.down.fmt")))

    def file(self, folder: Path, name: str) -> Path:
        return folder / f"{name}{self.channel(folder)}.fmt"


def texts_of(folder: Path) -> Iterator[tuple[Path, str]]:
    """The beginning of each file that a user or a program may have written."""
    for path in sorted(folder.iterdir()):
        if (
            path.is_file()
            and not path.name.startswith(".")
            and not path.name.endswith(("~", ".bak"))
        ):
            with path.open("rb") as file:
                text = unicodedata.normalize("NFKC", decoded(file.read(_HEAD)) or "")
            yield path, text.translate(str.maketrans("‘’“”", "''\"\""))


def find_options(folder: Path, given: Options, written: Options) -> Options:
    """`given`, completed from the folder. `written` is what the tables show of their own run."""
    inputs, versions, quadrupoles = {}, set(), set()
    for path, text in texts_of(folder):
        if banner := _BANNER.search(text):
            versions.add((int(banner[1]), int(banner[2])) < _FIRST_NEW_GAUSSIAN)
            quadrupoles.add("Quadrupole tensor is correctly read" in text)
        elif namelist := _namelist(path, text):
            inputs[path] = namelist

    def fits(path: Path, namelist: dict[str, str]) -> bool:
        return all(
            x in (None, own) or own is None
            for x, own in zip(written, _options(path, namelist), strict=True)
        )

    # Each test sets aside inputs that cannot have written the tables, unless none would be left.
    for could_write in (
        lambda _, namelist: not any("$" in value for value in namelist.values()),  # a job script
        lambda path, namelist: not _logical(path, namelist, "epwread"),
        lambda path, namelist: _logical(path, {"epwwrite": "t"} | namelist, "epwwrite"),
        fits,
        lambda _, namelist: given.spin in (None, namelist.get("lsda", "").lower()),
    ):
        inputs = {path: x for path, x in inputs.items() if could_write(path, x)} or inputs
    for path, namelist in inputs.items():
        for name in ("shortrange", "longrange", "longrange_only"):
            if _logical(path, namelist, name):
                raise InputError(
                    f"{path}: {name} is not covered; it keeps a part of the vertex alone"
                )
    found = {path: _options(path, x) for path, x in inputs.items()}
    spins = {x.spin for x in found.values()} - {None}
    if given.spin and spins and given.spin not in spins and not any(folder.glob("*.down.fmt")):
        raise InputError(f"spin: {folder} holds only the channel {spins.pop()!r}")
    given = given._replace(read_quadrupoles=quadrupoles == {True})
    merged = given._asdict()
    for name in (name for name, value in merged.items() if value is None):
        values = {path.name: getattr(x, name) for path, x in found.items()}
        distinct = set(values.values()) - {None}
        if len(distinct) > 1:
            raise InputError(
                f"{folder}: the EPW inputs disagree on {name} ({values}); keep only the one that "
                "wrote the files, or give it as an argument"
            )
        merged[name] = next(iter(distinct), None)
    if merged["old_gaussian"] is None and len(versions) == 1:
        merged["old_gaussian"] = versions.pop()
    if merged["system_2d"] not in (None, "no", *SHEETS):
        raise InputError(
            f"{folder}: system_2d = {merged['system_2d']!r} is not covered; "
            f"only {', '.join(SHEETS)} are"
        )
    return Options(**merged)


def _namelist(path: Path, text: str) -> dict[str, str]:
    """With its values as words. It is empty for a job script that leaves numbers to the shell."""
    import f90nml  # which only this reader needs

    if not (group := _GROUP.search(text)) or re.search(r"^[^!\n]*=\s*\$", group[0], re.MULTILINE):
        return {}
    try:
        with redirect_stdout(None):  # on which it prints its tables when it fails
            values = f90nml.reads(group[0])["inputepw"]
    except (ValueError, AssertionError) as error:
        raise InputError(
            f"{path}: &inputepw is no Fortran namelist; is a quote or its / missing?"
        ) from error
    return {name: str(value).strip() for name, value in values.items() if value is not None}


def _logical(path: Path, namelist: dict[str, str], name: str) -> bool:
    letter = namelist.get(name, "f").lstrip(".")[:1].lower()
    if letter not in ("t", "f"):
        raise InputError(f"{path}: {name} = {namelist[name]} is neither .true. nor .false.")
    return letter == "t"


def _options(path: Path, namelist: dict[str, str]) -> Options:
    def grid(name: str) -> tuple[int, ...] | None:
        words = [namelist.get(f"{name}{axis}") for axis in (1, 2, 3)]
        if not any(words) or "$" in str(words):
            return None
        if not all(word and word.isdigit() and int(word) for word in words):
            raise InputError(f"{path}: {name}1, {name}2 and {name}3 must be positive integers")
        return tuple(int(word or 0) for word in words)

    use_ws, lpolar = (_logical(path, namelist, name) for name in ("use_ws", "lpolar"))
    sheet = namelist.get("system_2d", "no").lower().strip(".")
    # It was once a logical, for what is now the Gaussian form.
    sheet = {"f": "no", "false": "no", "t": "gaussian", "true": "gaussian"}.get(sheet, sheet)
    words: Any = {name: namelist.get(name) for name in ("prefix", "outdir", "dvscf_dir")}
    words = {name: x for name, x in words.items() if x and "$" not in x}
    rule = namelist.get("asr_typ", "simple").lower()
    words["spin"] = {"up": "up", "down": "down"}.get(namelist.get("lsda", "").lower())
    return Options(grid("nk"), grid("nq"), use_ws, lpolar, system_2d=sheet, asr_typ=rule, **words)
