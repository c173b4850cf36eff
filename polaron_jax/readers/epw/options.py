"""What EPW's files do not record, from its input and output in the same folder."""

import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from polaron_jax.checks import InputError

_NAMED = re.compile(r"""(\w+)\s*=\s*('[^']*'|"[^"]*"|[^\s,]+)""")
_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|!.*""")
_BANNER = re.compile(r"Program EPW v\.\s*(\d+)\.(\d+)")
_HEAD = 1 << 16  # bytes of a file, which hold a namelist or a banner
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


def find_options(folder: Path, given: Options) -> Options:
    """`given`, completed from the folder. Inputs that disagree are refused."""
    inputs, versions = {}, set()
    for path in sorted(folder.iterdir()):
        if not path.is_file() or path.name.startswith(".") or path.name.endswith(("~", ".bak")):
            continue
        with path.open("rb") as file:
            text = _decoded(file.read(_HEAD))
        if banner := _BANNER.search(text):
            versions.add((int(banner[1]), int(banner[2])) < _FIRST_NEW_GAUSSIAN)
        elif namelist := _namelist(text):
            inputs[path] = namelist
    # A later run that only reads the tables may have other settings.
    writers = {path: x for path, x in inputs.items() if not _logical(path, x, "epwread")}
    found = {path: _options(path, x) for path, x in (writers or inputs).items()}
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
    return Options(**merged)


def _decoded(data: bytes) -> str:
    is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    return unicodedata.normalize("NFKC", re.sub("\r\n?", "\n", text)).translate(
        str.maketrans("‘’“”", "''\"\"")
    )


def _namelist(text: str) -> dict[str, str]:
    text = _COMMENT.sub(lambda match: match[1] or "", text)
    body = re.search(r"""&inputepw\b((?:'[^'\n]*'|"[^"\n]*"|[^/])*)""", text, re.IGNORECASE)
    pairs = _NAMED.findall(body[1]) if body else []
    return {name.lower(): value.strip("'\"").strip() for name, value in pairs}


def _logical(path: Path, namelist: dict[str, str], name: str) -> bool:
    letter = namelist.get(name, "f").lstrip(".")[:1].lower()
    if letter not in ("t", "f"):
        raise InputError(f"{path}: {name} = {namelist[name]} is neither .true. nor .false.")
    return letter == "t"


def _options(path: Path, namelist: dict[str, str]) -> Options:
    if _logical(path, namelist, "lifc"):
        raise InputError(f"{path}: lifc is not covered; run EPW with lifc = .false.")
    if namelist.get("system_2d", "no").lower().strip(".") not in ("no", "f", "false"):
        raise InputError(
            f"{path}: system_2d is set, but only three-dimensional crystals are covered"
        )

    def grid(name: str) -> tuple[int, ...] | None:
        words = [namelist.get(f"{name}{axis}") for axis in (1, 2, 3)]
        if not any(words):
            return None
        if not all(word and re.fullmatch(r"\+?0*[1-9]\d*", word) for word in words):
            raise InputError(f"{path}: {name}1, {name}2 and {name}3 must be positive integers")
        return tuple(int(word or 0) for word in words)

    use_ws, lpolar = (_logical(path, namelist, name) for name in ("use_ws", "lpolar"))
    return Options(
        grid("nk"), grid("nq"), use_ws, lpolar, namelist.get("prefix"), namelist.get("outdir")
    )
