"""The one place where a file that people save or type is decoded."""

import codecs
import re
import warnings
from pathlib import Path

from .errors import ReadError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_CONTROLS = [chr(code) for code in range(32) if chr(code) not in "\t\n\v\f\r\x1b"]
_PLAIN_BYTES = bytes(range(32, 127)) + b"\t\n\r"


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, take other bytes for Windows-1252, and end every line with a line feed."""
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    is_plain = not content.translate(None, _PLAIN_BYTES)
    text = content.decode("ascii") if is_plain else _decode(path, content)
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n") if "\r" in text else text
    return text


def _decode(path: Path, content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:100]:
        encoding = "utf-16-le" if content[1:100:2].count(0) > content[:100:2].count(0) else "utf-16-be"
    has_stray_bytes = False
    try:
        text = content.decode(encoding, errors="strict" if encoding == "utf-8" else "replace")
    except UnicodeDecodeError:
        text, has_stray_bytes = content.decode(encoding, errors="surrogateescape"), True
    for invisible in _INVISIBLE:
        text = text.replace(invisible, "")
    text = text.rstrip("\0")
    if any(control in text for control in _CONTROLS) or (encoding != "utf-8" and not re.search(r"[0-9]", text)):
        raise ReadError(f"{path} holds bytes that are not text. From a spreadsheet, save it as CSV.")
    if not has_stray_bytes:
        return text
    # Digits are the same in every legacy code page, so at worst a name is spelled oddly.
    if re.search("[\udc80-\udcff]{3}", text):
        warnings.warn(f"{path.name} is not Unicode, so its names may come out garbled. Save it as UTF-8.", stacklevel=3)
    return re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
