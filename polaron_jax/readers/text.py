"""Users' files as text."""

import io
from pathlib import Path

from polaron_jax import limits
from polaron_jax.checks import InputError

# Among all code pages, a short table with one accent would be taken for Japanese.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def decoded(data: bytes) -> str | None:
    """With plain line ends. None if it is no text."""
    from charset_normalizer import from_bytes  # which only readers need

    found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False)
    # It ranks readings by how much they look like prose, which a table of symbols does not.
    texts = (str(x).rstrip("\0") for x in sorted(found, key=lambda x: x.encoding != "utf_8"))
    text = next((x for x in texts if "\0" not in x), None)
    return text and io.StringIO(text.replace("\ufeff", ""), newline=None).read()


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.TABLE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limits.TABLE_BYTES:
        raise InputError(f"{path} is past the limit of {limits.TABLE_BYTES >> 20} MiB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or a document; save it as CSV or plain text")
    if (text := decoded(data)) is None:
        raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")
    return text.rstrip("\x1a")
