"""Decoding the text files that people save or type. Every reader of text uses this module."""

import codecs
import re
from pathlib import Path

from .errors import ReadError, warn_about_file

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_CONTROLS = [chr(code) for code in range(32) if chr(code) not in "\t\n\v\f\r\x1b"]
_PLAIN_BYTES = bytes(range(32, 127)) + b"\t\n\r"


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and convert all line endings to line feeds."""
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    is_plain = not content.translate(None, _PLAIN_BYTES)
    text = content.decode("ascii") if is_plain else _decode(path, content)
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n") if "\r" in text else text
    return text


def _decode(path: Path, content: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:100]:
        encoding = "utf-16-le" if content[1:100:2].count(0) > content[:100:2].count(0) else "utf-16-be"
    has_invalid_bytes = False
    try:
        text = content.decode(encoding, errors="strict" if encoding == "utf-8" else "replace")
    except UnicodeDecodeError:
        text, has_invalid_bytes = content.decode(encoding, errors="surrogateescape"), True
    for invisible in _INVISIBLE:
        text = text.replace(invisible, "")
    text = text.rstrip("\0")
    if any(control in text for control in _CONTROLS) or (encoding != "utf-8" and not re.search(r"[0-9]", text)):
        raise ReadError(f"{path} contains bytes that are not text. If it comes from a spreadsheet, save it as CSV.")
    if not has_invalid_bytes:
        return text
    # Digits are the same in every legacy code page, so a wrong guess can only misspell a name.
    if re.search("[\udc80-\udcff]{3}", text):
        warn_about_file(f"{path.name} is not Unicode, so its names may be garbled. Save it as UTF-8.")
    return re.sub("[\udc80-\udcff]", lambda invalid: bytes([ord(invalid[0]) & 0xFF]).decode("cp1252", "replace"), text)
