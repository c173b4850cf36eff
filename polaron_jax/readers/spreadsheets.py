"""A CSV file as people save or type it: its rows, and its numbers."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from polaron_jax.checks import InputError

Rows = list[tuple[int, list[str]]]  # each with the number of its line
SEPARATORS = "\t;|,"  # the likeliest first, for a line that has several
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_IN_GROUPS = re.compile(r"([+-]?[1-9]\d{0,2}(([ .,'])\d{3})+)(?!\3)[.,](\d+)")  # as in 1,300.5


def rows_of(text: str, typical: str, path: Path) -> Rows:
    """Those that are not empty. The line `typical` shows the separator."""
    sniffer = csv.Sniffer()
    sniffer.preferred = list(SEPARATORS)
    try:
        separator = sniffer.sniff(typical, SEPARATORS).delimiter
    except csv.Error as error:
        raise InputError(
            f"{path}: no comma, semicolon, tab or bar separates the columns of {typical[:80]!r}"
        ) from error
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}, is not CSV: {error}") from error
    return [(line, cells) for line, cells in rows if any(cells)]


def plain_text(cell: str) -> str:
    """In lower case, without typesetting, and without the guards that spreadsheets put on text."""
    text = unicodedata.normalize("NFKC", cell).casefold().translate(str.maketrans("−–", "--"))
    return re.sub(r'^(?:="(.*)"|\'(.*))$', r"\1\2", text).strip()


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that the file uses where they cannot separate thousands."""
    numbers = (
        x for x in map(plain_text, cells) if _NUMBER.fullmatch(x) and not _GROUPED.fullmatch(x)
    )
    return {mark for number in numbers for mark in ".," if mark in number} or {"."}


def number(cell: str, marks: set[str]) -> float:
    text = plain_text(cell)
    if grouped := _IN_GROUPS.fullmatch(text):
        return float(f"{re.sub('[^0-9+-]', '', grouped[1])}.{grouped[4]}")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{cell!r} is not a number" if text else "the cell is empty")
    if _GROUPED.fullmatch(text) and text[-4] not in marks:
        whole = text[:-4] + text[-3:]
        raise ValueError(
            f"{cell!r} is ambiguous; write {whole} or {text[:-4]}{min(marks)}{text[-3:]}"
        )
    return float(text.replace(",", ".").replace("d", "e"))
