"""A CSV file as people save or type it: its text, its separator, and its numbers."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from polaron_jax import limits
from polaron_jax.checks import InputError

Rows = list[tuple[int, list[str]]]  # each with the number of its line
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_IN_GROUPS = re.compile(r"([+-]?[1-9]\d{0,2}(([ .,'])\d{3})+)(?!\3)[.,](\d+)")  # as in 1,300.5


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.TABLE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limits.TABLE_BYTES:
        raise InputError(f"{path} is past the limit of {limits.TABLE_BYTES >> 20} MiB; split it")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook; save it as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def legible(cell: str) -> str:
    """With bytes that are not UTF-8 read as Windows-1252, unless the word is made of them."""
    stray = [0xDC80 <= ord(letter) <= 0xDCFF for letter in cell]
    if sum(stray) > max(2, len(cell) / 2):
        raise ValueError("its code page is unknown; save the file as UTF-8")
    pairs = zip(cell, stray, strict=True)
    return "".join(
        bytes([ord(x) & 0xFF]).decode("cp1252", "replace") if is_stray else x
        for x, is_stray in pairs
    )


def splittings(text: str, path: Path) -> Iterator[Rows]:
    """The rows that are not empty, for each separator that the file may have."""
    for separator in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, row {reader.line_num}, is not CSV: {error}") from error
        yield [(line, cells) for line, cells in rows if any(cells)]


def plain_text(cell: str) -> str:
    """In lower case, without typesetting, and without the guards that spreadsheets put on text."""
    text = (
        unicodedata.normalize("NFKC", cell.encode(errors="replace").decode())
        .casefold()
        .translate(str.maketrans("−–", "--"))
    )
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
