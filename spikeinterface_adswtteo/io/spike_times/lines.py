"""Dividing a text file into its head and the lines of spikes. The first lines show how all of it is written."""

import re
from dataclasses import dataclass

from ..._core.units import list_ids
from ..errors import ReadError
from .columns import time_unit_of
from .headers import SAMPLED_CELLS, Head, find_head
from .numbers import decimal_mark, is_number, is_word
from .request import Request
from .separators import WHITESPACE, find_separator, split_line

_SAMPLED_LINES = 300
_FILLED_LINE = re.compile(r'^[ \t\xa0,;|"]*[^ \t\xa0,;|"\n].*', re.MULTILINE)
# A spreadsheet's #N/A or #DIV/0! is a cell.
_COMMENT = re.compile(r"^[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```).*", re.MULTILINE)
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d) ?(ms|msec|s|sec|us|µs)(?=[,;\t|\"]| *$)", re.IGNORECASE | re.MULTILINE)
_UNIT_IN_TITLE = re.compile(r"\btime\D*(?:[(\[]|\bin )(\w+)\W*$", re.IGNORECASE)
# Spreadsheets break a long name over two lines.
_BROKEN_NAME = re.compile(r'(?<![^,;\t\n])"[^"\d\n]{1,100}\n[^"\d]{1,100}"')
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|count):?", re.IGNORECASE)


@dataclass(frozen=True)
class Text:
    """``body`` starts at the head's first line, and its lines that are no spikes are blank. ``sample`` is its start."""

    head: Head
    body: str
    sample: list[str]
    separator: str
    decimal: str | None
    time_unit: str | None


def divide(request: Request, text: str, separator: str | None = None) -> Text:
    """Find the separator, the header, the decimal mark, and a unit of time in the cells or in a title."""
    for name in _BROKEN_NAME.findall(text[:2000]):
        text = text.replace(name, name.replace("\n", " "), 1)
    text, time_unit = _without_units_of_time(request, text)
    lines = first_lines(text)
    if separator is None:
        decimal = request.decimal or ("." if request.layout in ("column_per_unit", "row_per_unit") else None)
        separator = find_separator(request.path, list(lines.values()), decimal, request.time_unit or time_unit)
    rows = {number: split_line(line, separator) for number, line in lines.items()}
    plain = [row for number, row in rows.items() if not _COMMENT.match(lines[number]) and any(map(is_number, row))]
    has_named_units = not plain or any(is_word(row[0]) for row in plain[len(plain) // 4 :])

    def is_comment(line: str) -> bool:
        """A unit may be called #3."""
        name, *others = split_line(line, separator)
        is_name = bool(others) and re.match(r"[#%]\S", name) is not None
        is_spike = has_named_units and any(map(is_number, others)) and not is_word(others[0])
        return bool(_COMMENT.match(line)) and not (is_name and is_spike)

    marked = [number for number, line in lines.items() if _COMMENT.match(line) and is_comment(line)]
    comments = {number: split_line(re.sub(r"^\W*[#%/]\s+", "", lines[number]), separator) for number in marked}
    rows = {number: row for number, row in rows.items() if number not in comments}
    head = find_head(rows, comments, is_spaced=separator == WHITESPACE)
    if head is None:
        last = [f" Its line {number} is no number: {line[:40]!r}." for number, line in lines.items()][-1:]
        raise ReadError("".join([f"{request.path} holds no spike times.", *last]))

    skipped = [line for number, line in lines.items() if number < head.first_line and number not in head.name_lines]
    stated = (time_unit_of(match[1]) for match in map(_UNIT_IN_TITLE.search, skipped) if match)
    time_unit = time_unit or next(filter(None, stated), None)
    body = text.split("\n", head.first_line - 1)[-1]

    def without_comment(line: re.Match[str]) -> str:
        if not is_comment(line[0]):
            return line[0]
        if re.fullmatch(r"\W*(unit|neuron|cell|cluster)\W*\w+\W*", line[0], re.IGNORECASE) and not separator:
            raise ReadError(f"{request.path} has a block of times under {line[0]!r}. Give each unit a row or a column.")
        skipped.append(line[0])
        return ""

    if any(mark in body for mark in "#%/`"):
        body = _COMMENT.sub(without_comment, body)
    for header in (lines[number] for number in head.name_lines if any(map(is_word, head.names))):
        if any(letter in body for letter in set(header) - set("0123456789.,; \t")):  # files that were joined
            body = re.sub(f"\n{re.escape(header)}(?=\n|$)", "\n", body)
    if numbered := [repr(line.strip()[:40]) for line in skipped if re.search(r"\d", line)]:
        request.leave_out(f"the titles or comments {list_ids(numbered, limit=5)}")
    body = _without_summary(request, body, head, separator)

    sample = list(first_lines(body).values())
    if not sample:
        raise ReadError(f"{request.path} holds no spike times.")
    cells = (enumerate(row[:SAMPLED_CELLS]) for number, row in rows.items() if number >= head.first_line)
    numbers = (cell for row in cells for index, cell in row if index not in head.word_columns)
    unit = request.time_unit or next(filter(None, map(time_unit_of, head.names)), time_unit)
    return Text(head, body, sample, separator, request.decimal or decimal_mark(numbers, unit), time_unit)


def first_lines(text: str) -> dict[int, str]:
    """Return the first lines that are not blank, by their number from 1."""
    lines: dict[int, str] = {}
    number, position = 1, 0
    while len(lines) < _SAMPLED_LINES and (line := _FILLED_LINE.search(text, position)):
        number += text.count("\n", position, line.start())
        lines[number], position = line[0], line.end()
    return lines


def _without_units_of_time(request: Request, text: str) -> tuple[str, str | None]:
    sample = first_lines(text[:100_000]).values()
    if 2 * sum(_UNIT_AFTER_NUMBER.search(line) is not None for line in sample) <= len(sample):
        return text, None
    units = set(map(time_unit_of, set(_UNIT_AFTER_NUMBER.findall(text))))
    if len(units) > 1:
        raise ReadError(f"{request.path} mixes units of time. Write all times in one unit.")
    return _UNIT_AFTER_NUMBER.sub("", text), units.pop()


def _without_summary(request: Request, body: str, head: Head, separator: str) -> str:
    end = len(body) - len(tail := body[-10_000:]) + len(tail.rstrip(' \t,;|"\n'))
    start = body.rfind("\n", 0, end) + 1
    words = [cell for cell in split_line(body[start:], separator) if _SUMMARY.fullmatch(cell.strip())]
    if not words or body.find(words[0], 0, start) >= 0:
        return body
    firsts = [split_line(line, separator)[0] for line in first_lines(body).values()]
    if 0 in head.word_columns and len(set(firsts)) == len(firsts) and "total" not in words[0].lower():
        return body  # each row is a unit
    number = head.first_line + body.count("\n", 0, start)
    request.warnings.append(f"Line {number} of {request.path.name} is taken for a summary, and was left out.")
    return body[:start]
