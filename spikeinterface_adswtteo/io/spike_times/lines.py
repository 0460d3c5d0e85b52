"""Splitting a text file into its head and its lines of spikes. The format is inferred from the first lines."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from ..._core.units import list_ids
from ..errors import ReadError
from .columns import time_unit_of
from .head import SAMPLED_CELLS, Head, find_head
from .numbers import decimal_mark, is_number, is_word
from .request import Request
from .separators import find_separator, split_line

_SAMPLED_LINES = 300
_NON_BLANK_LINE = re.compile(r'^[ \t\xa0,;|"]*[^ \t\xa0,;|"\n].*', re.MULTILINE)
# A spreadsheet's #N/A or #DIV/0! is a cell, and does not start a comment.
_COMMENT_LINE = re.compile(r"^[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```).*", re.MULTILINE)
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d) ?(ms|msec|s|sec|us|µs)(?=[,;\t|\"]| *$)", re.IGNORECASE | re.MULTILINE)
_UNIT_IN_TITLE = re.compile(r"\btime\D*(?:[(\[]|\bin )(\w+)\W*$", re.IGNORECASE)
# Spreadsheets break a long name over two lines.
_WRAPPED_NAME = re.compile(r'(?<![^,;\t\n])"[^"\d\n]{1,100}\n[^"\d]{1,100}"')
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|count):?", re.IGNORECASE)
_BLOCK_TITLE = re.compile(r"\W*(unit|neuron|cell|cluster)\W*\w+\W*", re.IGNORECASE)
# Axion's spike lists end with a table that describes the wells of the plate.
_AXION_FOOTER = re.compile(r'\n"?Well Information"?[,;\t]')


@dataclass(frozen=True)
class SpikeText:
    """A text file whose format is known. ``body`` starts at ``head.first_line``, with its comments blanked out."""

    head: Head
    body: str
    width: int
    separator: str
    decimal: str | None
    time_unit: str | None


def split_text(request: Request, text: str, separator: str | None = None) -> SpikeText:
    """Find the separator, the header and the decimal mark. Skipped lines that may be data are noted as warnings."""
    if footer := _AXION_FOOTER.search(text):
        request.note_left_out("the table 'Well Information' below the spikes")
        text = text[: footer.start() + 1]
    for name in _WRAPPED_NAME.findall(text[:2000]):
        text = text.replace(name, name.replace("\n", " "), 1)
    text, time_unit = _without_units_of_time(request, text)
    lines = first_lines(text)
    if separator is None:
        decimal = request.decimal or ("." if request.layout in ("column_per_unit", "row_per_unit") else None)
        separator = find_separator(request.path, list(lines.values()), decimal, request.time_unit or time_unit)
    rows = {number: split_line(re.sub(r"^\s*[#%/]+\s+", "", line), separator) for number, line in lines.items()}
    plain = [row for number, row in rows.items() if not _COMMENT_LINE.match(lines[number]) and any(map(is_number, row))]
    has_named_units = not plain or any(is_word(row[0]) for row in plain[len(plain) // 4 :])

    def is_comment(line: str) -> bool:
        """Return False for the row of a unit with a name such as #3."""
        cells = split_line(line, separator)
        return not (has_named_units and re.match(r"[#%]\S", cells[0]) and len(cells) > 1 and is_number(cells[1]))

    comments = {number for number, line in lines.items() if _COMMENT_LINE.match(line) and is_comment(line)}
    head = find_head(rows, comments, separator)
    if head is None:
        last = [f" Its line {number} is not a number: {line[:40]!r}." for number, line in lines.items()][-1:]
        raise ReadError("".join([f"{request.path} contains no spike times.", *last]))
    titles = {number: lines[number] for number in rows if number < head.first_line and number not in head.name_lines}
    stated = (time_unit_of(match[1]) for match in map(_UNIT_IN_TITLE.search, titles.values()) if match)
    time_unit = time_unit or next(filter(None, stated), None)

    body, remarks = _without_comments(request, text.split("\n", head.first_line - 1)[-1], is_comment, separator)
    for header in (lines[number] for number in head.name_lines if any(map(is_word, head.names))):
        if any(letter in body for letter in set(header) if letter.isalpha()):  # Concatenated files repeat their header.
            body = re.sub(f"\n{re.escape(header)}(?=\n|$)", "\n", body)
    body = _without_summary(request, body, head, separator)
    if not _NON_BLANK_LINE.search(body):
        raise ReadError(f"{request.path} contains no spike times.")

    spikes = [row for number, row in rows.items() if number >= head.first_line and number not in comments]
    width = max(map(len, [head.names, *spikes]))
    header_like_titles = [
        line for number, line in titles.items() if not head.names and len(rows[number]) >= max(width, 2)
    ]
    if named := [line for line in (*titles.values(), *remarks) if re.search(r"\d", line) or line in header_like_titles]:
        request.note_left_out(
            f"the titles or comments {list_ids((repr(line.strip()[:40]) for line in named), limit=5)}"
        )
    cells = (cell for row in spikes for index, cell in enumerate(row[:SAMPLED_CELLS]) if index not in head.word_columns)
    unit = request.time_unit or next(filter(None, map(time_unit_of, head.names)), time_unit)
    return SpikeText(head, body, width, separator, request.decimal or decimal_mark(cells, unit), time_unit)


def first_lines(text: str) -> dict[int, str]:
    """Return the first lines that are not blank, by their number from 1."""
    lines: dict[int, str] = {}
    number, position = 1, 0
    while len(lines) < _SAMPLED_LINES and (line := _NON_BLANK_LINE.search(text, position)):
        number += text.count("\n", position, line.start())
        lines[number], position = line[0], line.end()
    return lines


def _without_units_of_time(request: Request, text: str) -> tuple[str, str | None]:
    """Remove a unit that follows most of the numbers, as in "12.5 ms", and return that unit."""
    sample = first_lines(text[:100_000]).values()
    if 2 * sum(_UNIT_AFTER_NUMBER.search(line) is not None for line in sample) <= len(sample):
        return text, None
    units = set(map(time_unit_of, set(_UNIT_AFTER_NUMBER.findall(text))))
    if len(units) > 1:
        raise ReadError(f"{request.path} mixes units of time. Write all times in one unit.")
    return _UNIT_AFTER_NUMBER.sub("", text), units.pop()


def _without_comments(
    request: Request, body: str, is_comment: Callable[[str], bool], separator: str
) -> tuple[str, list[str]]:
    if not any(mark in body for mark in "#%/`"):
        return body, []
    comments = list(filter(is_comment, _COMMENT_LINE.findall(body)))
    if not separator and (block := next(filter(_BLOCK_TITLE.fullmatch, comments), None)):
        raise ReadError(f"{request.path} has a block of times under {block!r}. Give each unit a row or a column.")
    return _COMMENT_LINE.sub(lambda line: "" if is_comment(line[0]) else line[0], body), comments


def _without_summary(request: Request, body: str, head: Head, separator: str) -> str:
    """Remove a last row of totals or averages."""
    start = body.rfind("\n", 0, len(body.rstrip(' \t,;|"\n'))) + 1
    words = list(filter(_SUMMARY.fullmatch, split_line(body[start:].partition("\n")[0], separator)))
    if not words or body.find(words[0], 0, start) >= 0:
        return body
    firsts = [split_line(line, separator)[0] for line in first_lines(body).values()]
    if 0 in head.word_columns and len(set(firsts)) == len(firsts) and "total" not in words[0].lower():
        return body  # Each row is a unit, and the last one may be called "mean".
    number = head.first_line + body.count("\n", 0, start)
    request.warnings.append(f"Line {number} of {request.path.name} looks like a summary, and was left out.")
    return body[:start]
