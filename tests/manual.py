"""Running the code on a page of the manual."""

import contextlib
import io
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TUTORIALS = ROOT / "docs" / "tutorials"


def python_blocks(page):
    """Return each block fenced ``python``, and the ``text`` block after it or "". Blocks fenced ``py`` are skipped."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def without_numbers(text):
    return re.sub(r"-?\d+(?:[.,]\d+)*\.?|\b(?:True|False)\b", " # ", text).split()


def run_page(page):
    """Run a page's blocks in order, and return the names that they define.

    The printed output must be what the page shows, apart from the numbers, which vary between versions of libraries.
    """
    names = {}
    for code, shown in python_blocks(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), names)
        if shown:
            assert without_numbers(printed.getvalue()) == without_numbers(shown), (
                f"{page.name} shows\n{shown}but its code prints\n{printed.getvalue()}"
            )
    return names
