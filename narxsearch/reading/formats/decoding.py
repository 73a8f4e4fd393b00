"""Bytes in any usual encoding to UTF-8 with plain line ends."""

import codecs
import re

from narxsearch.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]


def utf8_text(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(data)
    if encoding is not None or not data.isascii():
        data = _decoded(data, encoding, notes).encode(errors="replace").replace(codecs.BOM_UTF8, b"")
    data = data.rstrip(b"\0\x1a")  # a logger's unused space, or the end mark of DOS
    if b"\0" in data:
        raise InputError("it is not text, nor a workbook, Parquet, MATLAB or NumPy file; or else it is damaged")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > min(len(data), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(data: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"it is damaged, or not {encoding} text; --encoding names another encoding") from error
    encoding = _code_page(data[: 2**16])
    notes.append(f"read the text as {encoding} (--encoding names another)")
    return data.decode(encoding, errors="replace")


def _code_page(head: bytes) -> str:
    """Western text has its accented letters singly; only runs of them are evidence enough for a detector."""
    foreign = [line for line in head.splitlines() if re.search(rb"[\x80-\xff]{3}", line)]
    if foreign:
        from charset_normalizer import from_bytes

        if best := from_bytes(b"\n".join(foreign[:50]), cp_isolation=_OTHER_SCRIPTS).best():
            return best.encoding
    return "cp1252"
