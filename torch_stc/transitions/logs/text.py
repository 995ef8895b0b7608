"""From a log's bytes to its lines, whatever the encoding."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

# Reading takes about twenty times the file's size in memory.
MOST_BYTES = 100e6
# UTF-32 first, since its mark starts with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Digits are the same in all of these, so the right one is whichever spells the names that were asked for.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949", "cp950"),
    *("cp1255", "cp1256", "cp874", "cp850", "cp437", "cp866", "mac_roman", "latin-1"),
)


def readings_of(path: Path, encoding: str | None) -> Iterator[list[str]]:
    """Yield the file's lines under each encoding that could be the right one."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"it has {size / 1e6:,.0f} MB, over the limit of {MOST_BYTES / 1e6:g} MB; keep a part of it, or load "
            "it with pandas and pass the columns to Transitions"
        )
    for text in _decodings(path.read_bytes(), encoding):
        yield re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a\0"))


def _decodings(data: bytes, encoding: str | None) -> Iterator[str]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive, not text; save it as CSV")
    if encoding is None:
        encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 5:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    if encoding is not None:
        try:
            yield data.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"it cannot be read as {encoding} ({error}); pass the right encoding") from error
        return
    for candidate in ("utf-8", *CODE_PAGES):
        try:
            yield data.decode(candidate)
        except UnicodeDecodeError:
            continue
        if candidate == "utf-8":
            return
