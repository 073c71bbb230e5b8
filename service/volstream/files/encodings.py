"""Which encoding a text is in."""

import codecs
import re

from volstream.files import headers
from volstream.files.options import FileError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1251", "gb18030", "cp932", "cp949")


def _code_page(head: bytes) -> str:
    """The one under which most column names make sense, or else the Western one if that is plausible."""

    def known_names(encoding: str) -> int:
        cells = re.split(r"[,;|\t\r\n]", head[:4096].decode(encoding, "replace"))
        # Symbols are ignored in names, so a wrong code page could make a word by hiding a letter.
        names = (cell for cell in cells if all(c.isalpha() or c.isascii() for c in cell) and len(cell) > 1)
        return sum(headers.role(name) is not None for name in names if not name.isascii())

    best = max(_CODE_PAGES, key=known_names)
    if not known_names(best) and re.search(rb"[\xa1-\xff]{4}|([\x81-\x9f].){3}", head):
        raise FileError("it is neither UTF-8 nor Western text; state its encoding with --encoding")
    return best


def detect(head: bytes, given: str | None) -> tuple[str, bool]:
    """The encoding of a file that starts with `head`, and whether it is a guess."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, False
    if given:
        try:
            b"a".decode(given, "ignore")
        except (LookupError, ValueError):
            raise FileError(f"{given!r} is not a text encoding") from None
        return given, False
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le", False
    if b"\0" in head.rstrip(b"\0"):
        raise FileError("it is not CSV, JSON Lines, xlsx, xls or Parquet, nor one of these in zip or gzip")
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    stray = len(re.findall("[\udc80-\udcff]", text))
    if not stray:
        return "utf-8", False
    if len(re.findall("[^\0-\x7f]", text)) - stray > 2 * stray:
        line = re.split("[\udc80-\udcff]", text, maxsplit=1)[0].count("\n") + 1
        raise FileError(f"line {line} is not UTF-8, as the rest is; correct it, or pass --encoding")
    return _code_page(head), True
