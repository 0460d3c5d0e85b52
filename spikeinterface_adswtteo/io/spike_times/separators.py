"""Finding what separates the cells of a text file. The hard case is the comma, which is also a decimal mark."""

import csv
import re
from itertools import pairwise
from pathlib import Path

from ..._core.wording import option
from ..errors import ReadError
from .columns import is_time_name
from .numbers import is_number

WHITESPACE = " "
NO_SEPARATOR = ""
_NUMBERS_AND_COMMAS = re.compile(r"[-+]?\d[-+\d.,eE]*")
# "Time (ms)" is one cell.
_SPACED_CELL = re.compile(r'(?:"[^"]*")+|[^ \t]+(?: +[(\[][^)\]]*[)\]])?')
# In this many decimal fractions, at least one almost certainly starts with 0. An integer column never does.
_MANY_ROWS = 150
_SAMPLED_CHARACTERS = 2000


def split_line(line: str, separator: str) -> list[str]:
    """Return the trimmed cells of a line, without the empty ones at its end."""
    if separator == WHITESPACE:
        cells = _SPACED_CELL.findall(line) if re.search(r'["(\[]', line) else line.split()
        cells = [cell[1:-1].replace('""', '"') if cell[0] == cell[-1] == '"' else cell for cell in cells]
    elif separator == NO_SEPARATOR:
        cells = [line.strip().strip('"')]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    if not line.isascii() or " " in line or ("\t" in line and separator != "\t"):
        cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def find_separator(path: Path, lines: list[str], decimal: str | None, time_unit: str | None) -> str:
    """Infer the separator from the first few hundred lines of a file."""
    # Quoted cells are masked, because they may contain any separator. Only the second half of the lines is certain to
    # lie below the titles.
    lines = [line[:_SAMPLED_CHARACTERS] for line in lines]
    masked = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines if re.search(r"\d", line)]
    if any(re.fullmatch(r"[-+\d.eEx]+[,;\t| ][-+\d.,;\t| eEx]*[\dx][,;\t| ]*", line) for line in masked):
        # If other lines have several numbers, a line with one number is the end of a ragged table, and is ignored.
        masked = [line for line in masked if not re.fullmatch(r"[-+\d.eEx]+", line)]
    data_lines = masked[len(masked) // 2 :]

    def is_in_most(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in data_lines) > len(data_lines)

    for separator in ";\t|":
        if is_in_most(re.escape(separator)) or any(
            re.match(rf"[-+\d.,eE]+\{separator}[-+]?\d", line) for line in masked
        ):
            return separator
    has_comma_header = any(map(_has_time_name, (line.split(",") for line in lines if "," in line)))
    if is_in_most(r"(?<!\d),|,(?!\d)") or (has_comma_header and is_in_most(",")):
        return ","
    if is_in_most(r"\S +\S"):
        return "," if is_in_most(r"[a-zA-Z]\S*,\d|\d,\S*[a-df-zA-DF-Z]") else WHITESPACE
    if not any("," in line for line in data_lines):
        return NO_SEPARATOR

    # Every comma stands between digits.
    rows = [line.split(",") for line in masked if _NUMBERS_AND_COMMAS.fullmatch(line)]
    first = next((index for index, line in enumerate(lines) if _NUMBERS_AND_COMMAS.fullmatch(line.strip())), None)
    if first is None:
        return ","
    above = lines[first - 1].lower() if first else ""
    if decimal != "," and ", " not in above and above.count(",") >= max(lines[first].count(","), 1):
        return ","  # The line above has a unit's name for each column.
    # "Spike times of rat 3" may be a title over two columns, while "time_ms" is the name of one.
    if decimal == "," or (is_time_name(above) and len(above.split()) <= 3 and "times" not in above.split()):
        return NO_SEPARATOR
    if decimal == "." or any(len(row) > 2 or "." in "".join(row) for row in rows):
        return ","
    return NO_SEPARATOR if _are_decimals(path, [line.split(",") for line in lines[first:]], time_unit) else ","


def _has_time_name(cells: list[str]) -> bool:
    """Return True for "unit,time", and False for a title such as "Spike times of rat 12, day 3"."""
    are_short = all(len(cell.split()) <= 3 and not re.search(r"\b\d", cell) for cell in cells)
    return are_short and any(map(is_time_name, cells))


def _are_decimals(path: Path, rows: list[list[str]], time_unit: str | None) -> bool:
    """Return whether lines such as "12,5", without a header, are single numbers with a decimal comma."""
    after_comma = [row[1] for row in rows if len(row) == 2]
    if time_unit == "s" or any(re.match(r"0\d", digits) for digits in after_comma):
        return True
    longest = max(map(len, after_comma), default=0)
    # Among decimals, a line without a comma can occur anywhere. With two columns, such lines occur only at the end.
    if any(len(row) < len(below) and is_number(row[0]) for row, below in pairwise(rows)):
        return time_unit != "samples" or {len(digits) for digits in after_comma} == {3}
    if longest <= 3 and len(rows) < _MANY_ROWS and len(rows[-1]) == 1 and is_number(rows[-1][0]):
        return True
    if time_unit == "samples" or (len(rows) >= _MANY_ROWS and longest > 1):
        return False
    if time_unit is None and longest <= 2:
        return False  # If they are decimals after all, the check of the time unit will refuse the file.
    raise ReadError(
        f"Cannot tell whether {','.join(rows[0])!r} in {path} is one number or two. Pass {option('decimal', ',')} for "
        f"one, or {option('decimal', '.')} for two."
    )
