"""Whether the library's files are still those that were imported."""

from pathlib import Path


def source_files() -> list[Path]:
    return sorted(Path(__file__).parent.rglob("*.py"))


def _stamps() -> list[tuple[Path, int, int]] | None:
    try:
        return [(path, (stat := path.stat()).st_mtime_ns, stat.st_size) for path in source_files()]
    except OSError:  # an upgrade is under way
        return None


_AT_IMPORT = _stamps()


def are_unchanged() -> bool:
    return _AT_IMPORT is not None and _stamps() == _AT_IMPORT
