"""Reading text files, and the one reader of the tables in text files and Excel workbooks.

charset_normalizer decodes the bytes, CleverCSV finds the separator, and pandas parses the cells. This module adds only
what they leave open: which line is the header, and which mark is the decimal one.
"""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice, takewhile, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.wording import list_ids, option
from .errors import ReadError

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
TIME_WORDS = "t|ts|tvec|times?|timestamps?|spiketimes?"
TRIAL_WORDS = "sweeps?|trials?|episodes?"
SUMMARY_WORDS = "(grand )?totals?|sum|mean|average"
_TIME_UNIT_WORDS = {
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[uμ]s|[uμ]secs?|microseconds?",
    "s": "s|secs?|seconds?",
    "samples": "samples?|frames?",
    "ns": "ns|nsecs?|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
}
_UNIT_WORDS = "(unit|cluster|neuron)(.?id)?"
_SETTING_WORDS = "fs|sr|dt|s?rate|freq(uency)?|interval|period|gain|offset|scale|date|duration|channels"
_NO_SEPARATOR = "\x1f"  # No text has this character, so each line is one cell.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_MISSING = ("", "nan", "na", "n/a", "#n/a", "none", "null", "-")
# The format is found from the start of the first lines. Instruments write up to a few dozen lines of settings.
_HEAD_LINES, _HEAD_CHARACTERS, _SNIFFED_LINES = 400, 2000, 10
_NUMBER = re.compile(r"'?[-+\u2212]?(\d[\d.,]*([ '\u2019]\d{3}[\d.,]*)*|[.,]\d+|inf)(e[-+]?\d+)?", re.I)
_DECIMAL_COMMA = r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?"
_FILLED_LINE = re.compile(r'^[ \t\xa0,;|"]*[^ \t\xa0,;|"\n].*|^""$', re.MULTILINE)
# A spreadsheet's #N/A or #DIV/0! is a cell, and does not start a comment.
_COMMENT = r"^ *(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```)"
_NO_LABEL = r'(?![^\s,;]+[,;\t ] ?"?\d)'
_NOT_A_NAME = re.compile(r"-?(\d*[.,]\d+(e[-+]?\d+)?|\d{4,}|(?<=-)\d+)\S{0,2}$|^(nan|#?n/?a|inf|#\S+[!?])$", re.I)
_RATE_LINE = re.compile(r"([fF]s|(?i:sampl\w*.?(rate|freq\w*)))\b\D*\d{4,}[.,]?\d*\D*")
_UNIT_SYMBOL = re.compile(rf"[(\[]?([munpμ]?V|[munpμ]A|{'|'.join(_TIME_UNIT_WORDS.values())})[)\]]?")


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and convert all line endings to line feeds."""
    from charset_normalizer import from_bytes

    # The default threshold rejects text that is mostly digits and punctuation.
    match = from_bytes(path.read_bytes(), cp_isolation=_ENCODINGS, threshold=10.0, preemptive_behaviour=False).best()
    text = "\0" if match is None else str(match).rstrip("\0\x1a")
    if "\0" in text or re.search("[\x01-\x08]", text[:_HEAD_CHARACTERS]):
        raise ReadError(f"{path} contains bytes that are not text. If it comes from a spreadsheet, save it as CSV.")
    if not text.isascii():
        text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text)  # These characters are invisible.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def words_of(name: str) -> list[str]:
    """Split "spikeTime_ms" or "Time (ms)" into lower-case words. Letters before a digit, as in "S1", are dropped."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name)).lower()
    return re.findall(r"[^\W\d_]+", re.sub(r"['\u2019]s\b|(?<=[a-z])\(s\)(?=\s+\w)|\b[a-z]{1,2}(?=\d)", "", spaced))


def has_word(name: str, pattern: str) -> bool:
    """Return whether one of the words of ``name`` matches ``pattern``."""
    return any(re.fullmatch(pattern, word) for word in words_of(name))


@lru_cache(maxsize=4096)
def time_unit_of(name: str) -> str | None:
    """Return the unit of time that a name states: "samples" or a key of `PER_SECOND`."""
    return next((unit for unit, pattern in _TIME_UNIT_WORDS.items() if has_word(name, pattern)), None)


class Column(NamedTuple):
    """A column or a row of a table, or a vector of a MATLAB or NumPy file."""

    name: str
    values: np.ndarray  # A value is NaN where the cell is empty or is not a number.
    cells: Any = None  # A column that was read as text has its cells here, as a pandas Categorical.
    error: str | None = None  # This message names the first cell that is not a number.

    @property
    def is_empty(self) -> bool:
        """Whether there is no number."""
        return bool(np.isnan(self.values[:1]).all() and np.isnan(self.values).all())


class TextTable:
    """A table in a text file or a workbook. ``titles`` are the lines above it, and ``names`` is its header or empty.

    ``time_unit`` tells how to read a number such as "1,234". With ``has_labels``, a line such as "#3,0.5" is a row and
    not a comment. ``spell`` words an option for the caller's messages.
    """

    def __init__(
        self,
        path: Path,
        decimal: str | None = None,
        skip_rows: int = 0,
        time_unit: str | None = None,
        has_labels: bool = False,
        spell: Callable[[str, str], str] = option,
    ) -> None:
        self.path = path
        self._decimal_advice = f"Specify the decimal mark with {spell('decimal', ',')} or {spell('decimal', '.')}."
        is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
        text = _workbook_as_text(path) if is_workbook else read_text(path)
        text = "\n" * skip_rows + text.split("\n", skip_rows)[-1]
        # Axion's spike lists end with a second table, which describes the wells of the plate.
        text = re.split(r'\n"?Well Information', text)[0] if "W" in text else text

        head, number, position = {}, 1, 0  # The head has the first lines that are not blank, by their number.
        for match in islice(_FILLED_LINE.finditer(text), _HEAD_LINES):
            number += text.count("\n", position, match.start())
            head[number], position = match[0], match.end()
        comment = re.compile(_COMMENT + (_NO_LABEL if has_labels else "") + ".*", re.MULTILINE)
        lines = {number: line[:_HEAD_CHARACTERS] for number, line in head.items() if not comment.match(line)}

        self.separator = "\t" if is_workbook else self._find_separator(head, lines, decimal)
        rows = {number: self._split(line) for number, line in lines.items()}
        if not any(_is_number(cell) for row in rows.values() for cell in row):
            raise ReadError(f"{path} has no row of numbers near its start. Is it a table, saved as text or CSV?")
        first, self.text_columns = _find_first_row(rows, may_be_ragged=has_labels)
        # Labels beside traces have a name of their own, as in "condition,1,2,3". Before spike times, they are units.
        top = [cell for index, cell in enumerate(rows[first]) if has_labels or index not in self.text_columns]
        if top and _counts_columns(top) and first < max(rows):
            self.names = self._split(head.pop(first))
            first = min(number for number in rows if number > first)
        else:
            self.names = self._pop_header(head, first)
        self.width = max(len(self._split(head[first])), len(self.names))
        self.titles = [line for number, line in head.items() if number < first]
        self.first_rows = [row for number, row in rows.items() if number >= first]
        self.decimal = decimal or self._find_decimal(time_unit or time_unit_of(" ".join(self.names)))

        body = text.split("\n", first - 1)[-1]
        del text  # A long table is kept only once, as the bytes that pandas reads.
        self.comments = comment.findall(body) if any(mark in body for mark in "#%/`") else []
        body = comment.sub("", body) if self.comments else body
        end = body.find("\n", len(body.rstrip(' \t,;|"\n')))  # Rows of bare separators may follow the table.
        self._body, self._first_line = (body if end < 0 else body[:end]).encode(), first
        longest = max((head[number] for number in rows if number >= first), key=len)
        self.is_wide = len(self._split(longest)) > max(2, self._body.count(b"\n") + 1)

    def columns(self, labels: Collection[int] = (), *, allow_short_rows: bool = False) -> list[Column]:
        """Return the columns, up to the last that has a name or a cell. In ``labels``, 1.10 differs from 1.1."""
        frame = self._read_csv(self.text_columns)
        as_text = {index for index in frame if frame[index].dtype.kind not in "iuf"}
        as_text |= {index for index in set(labels) - as_text if frame[index].dtype.kind == "f"}
        if as_text - self.text_columns:
            frame = self._read_csv(as_text)
        columns = []
        for index, name in zip_longest(range(self.width + 1), self.names, fillvalue=""):
            cells = frame[index]
            if cells.dtype.kind not in "iuf":
                columns.append(self._text_column(name, cells))
            else:
                columns.append(Column(name, cells.to_numpy(np.float64)))

        last = max((index for index, column in enumerate(columns) if not column.is_empty), default=0)
        if last == self.width:
            self._check_lines(lambda cells: any(map(_is_number, cells[last:])))
        # If spaces separate the cells, a short row does not show which of its cells is empty.
        if (self.separator == " " or not allow_short_rows) and np.isnan(columns[last].values).any():
            self._check_lines(lambda cells: any(cells) and len(cells) <= last)
        filled = (index for row in (self.names, *self.first_rows) for index, cell in enumerate(row) if cell)
        return columns[: max(last, *filled) + 1]

    def rows(self, *, has_names: bool = False) -> list[Column]:
        """Return the rows. If their first cells are words or an index, or with ``has_names``, those are their names.

        pandas is not used, because it would pad every row to the longest, and is slow for a million columns.
        """
        lines = _FILLED_LINE.findall(self._body.decode())
        firsts = [self._split(line[:_HEAD_CHARACTERS])[0] for line in lines]
        has_heading = len(self.names) > 2 and all(map(_is_word, self.names)) and not re.search(r"\d", self.names[0])
        has_index = has_heading or self.names[:1] == [""] or not any(firsts) or _counts_columns(firsts)
        has_names = has_names or has_index or any(_is_word(cell) or cell.endswith(",") for cell in firsts)
        rows = []
        for line in lines:
            cells = self._split(line.rstrip(f"{self.separator} "))
            if not any(firsts) and _is_word(cells[1]):  # The table starts in the second column.
                del cells[0]
            name = cells.pop(0).rstrip(":,;") if has_names else ""
            if cells and _UNIT_SYMBOL.fullmatch(cells[0]):
                name += f" ({cells.pop(0).strip('()[]')})"
            rows.append(self._parse(name, cells))
        return rows

    def _split(self, line: str) -> list[str]:
        line = line if line.isascii() else unicodedata.normalize("NFKC", line)
        if self.separator == " ":  # A unit in brackets belongs to the name before it.
            cells = re.findall(r'(?:"[^"]*")+|\S+(?: [(\[]\S*[)\]])?', line) or [""]
            return [cell.strip('"').replace('""', '"') for cell in cells]
        if '"' in line:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))]
        cells = line.split(self.separator)
        return [cell.strip() for cell in cells] if " " in line or ("\t" in line and self.separator != "\t") else cells

    def _find_separator(self, head: dict[int, str], lines: dict[int, str], decimal: str | None) -> str:
        numeric = [number for number, line in lines.items() if re.search(r"\d", line)]
        plain = [number for number in numeric if re.fullmatch(r"[-+\d.,;|eE\s]+", lines[number])]
        # The second half is certain to lie below the titles, but a ragged table may have only one column left there.
        lower = numeric[len(numeric) // 2 :]
        sample = [lines[number].strip(" ") for number in (plain if set(lower) <= set(plain) else lower)]
        text = "\n".join(sample)
        if "," not in text or not all(re.fullmatch(_DECIMAL_COMMA, line) for line in sample):
            return _sniff(
                [line[:300] for line in sample[:_SNIFFED_LINES]],
                any(re.search(r"[^\W\d],[^\W\d]", line[:200]) for line in head.values()),
            )

        # A line such as "12,5" is one number or two. No integer starts with 0, and no column starts below a gap.
        above = head.get(plain[0] - 1, "")
        is_one_name = "," not in above and len(words_of(above)) <= 3 and has_word(above, "time|timestamp")
        if decimal == "," or is_one_name or re.search(r",0\d|^[^,\n]+\n.*,", text, re.MULTILINE):
            return _NO_SEPARATOR
        if decimal == "." or above.count(",") == 1 or sample[0] == "0,1":
            return ","
        raise ReadError(f"Cannot tell whether {sample[0]} in {self.path} is one number or two. {self._decimal_advice}")

    def _pop_header(self, head: dict[int, str], first: int) -> list[str]:
        """Take the header from above line ``first``. It is the last line with known names, or else the last of all."""
        num_cells = len(self._split(head[first].rstrip(f"{self.separator} ")))
        candidates = {}
        for number in (number for number in head if number < first):
            names = self._split(re.sub(r"^ *[#%/]+(?!\d) *", "", head[number]))
            # "unit,times" may stand above rows of any length. Between spaces, any sentence has many cells.
            fits = len(names) >= num_cells or (len(names) == 2 and has_word(names[0], _UNIT_WORDS))
            is_remark = re.fullmatch(r"[#%][a-zA-Z ]+", head[number]) and not _is_surely_header(names)
            is_too_long = len(names) > num_cells and not re.search(r"[(\[]\w+[)\]]$", names[0])
            is_sentence = self.separator == " " and (is_too_long or is_remark)
            stands_apart = number + 1 not in head and first + 1 in head and not _is_surely_header(names)
            if fits and any(names) and not (is_sentence or stands_apart or _is_setting(names)):
                candidates[number] = names
        units = candidates.get(first - 1, []) if len(candidates) > 1 else []
        is_symbol = [_UNIT_SYMBOL.fullmatch(cell) is not None for cell in units if len(cell) > 1 or cell.isalpha()]
        units = candidates.pop(first - 1) if 2 * sum(is_symbol) >= len(is_symbol) > 0 else []
        if not candidates:
            return []
        number = max(candidates, key=lambda number: (_is_surely_header(candidates[number]), number))
        del head[number]
        pairs = zip_longest(candidates[number], units, fillvalue="")
        return [name if unit in _MISSING else f"{name} ({unit.strip('()[]')})" for name, unit in pairs]

    def _find_decimal(self, time_unit: str | None) -> str | None:
        """Return the decimal mark of most numbers, or None if no number near the start shows one."""
        cells = [cell for row in self.first_rows for cell in row if "," in cell or "." in cell]
        cells = list(islice(filter(_is_number, cells), 1000))
        marks = []
        for cell in cells:
            last, other = ",." if cell.rfind(",") > cell.rfind(".") else ".,"
            if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                marks.append(other if cell.count(last) > 1 else last)
        doubtful = next((cell for cell in cells if "," in cell), None)
        if marks or doubtful is None:
            return max(",.", key=marks.count) if marks else None
        if time_unit in ("s", "samples"):  # Sample indices are whole, and seconds are not.
            return "," if time_unit == "s" else "."
        raise ReadError(f"The comma in {doubtful} of {self.path} marks decimals or thousands. {self._decimal_advice}")

    def _read_csv(self, as_text: set[int]) -> Any:
        import pandas as pd

        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(
                    io.BytesIO(self._body),
                    sep=r"\s+" if self.separator == " " else self.separator,
                    names=range(self.width + 1),  # pandas does not report every row that is too long.
                    dtype=dict.fromkeys(as_text, object),
                    decimal=self.decimal or ".",
                    na_values=["NaN", *_MISSING, *map(str.upper, _MISSING), *map(str.title, _MISSING)],
                    keep_default_na=False,
                    skipinitialspace=True,
                )
        except pd.errors.ParserError as error:
            self._check_lines(lambda cells: len(cells) > self.width + 1)
            raise ReadError(f"A quotation mark in {self.path} is never closed.") from error

    def _text_column(self, name: str, spellings: Any) -> Column:
        """Trim and parse the cells of a pandas Series. Each distinct cell is parsed once."""
        import pandas as pd

        codes, spellings = pd.factorize(spellings)
        trimmed = [unicodedata.normalize("NFKC", cell).strip() for cell in spellings.tolist()]
        filled = [None if cell.lower() in _MISSING else cell for cell in trimmed]
        indices, distinct = pd.factorize(np.array([*filled, None], object))
        if unclosed := [cell for cell in distinct if "\n" in cell and re.search(r"\n.*\d[,;\t|]", cell)]:
            raise ReadError(f"The quotation mark before {unclosed[0][:30]!r} in {self.path} is not closed on its line.")
        cells, parsed = pd.Categorical.from_codes(indices[codes], distinct), self._parse(name, distinct.tolist())
        return Column(name, np.append(parsed.values, np.nan)[cells.codes], cells, parsed.error)

    def _parse(self, name: str, cells: Sequence[str]) -> Column:
        """Parse cells that may be empty, or have thousands separators, a typographic minus or full-width digits."""
        joined = "\n".join(cells)
        if "_" not in joined and not (self.decimal == "," and "." in joined):  # Python reads 1_2 as twelve.
            with suppress(ValueError):
                plain = joined.replace(",", ".").split("\n") if self.decimal == "," and cells else cells
                return Column(name, np.array(plain, np.float64).reshape(len(cells)))
        mark, group = self.decimal or ".", {",": ".", ".": ",", None: ""}[self.decimal] + " '\u2019"
        spelling = re.compile(rf"[-+]?(([1-9]\d{{0,2}}([{group}]\d{{3}})+|\d+|(?=.\d))(\{mark}\d*)?(e[-+]?\d+)?|inf)")
        to_plain = str.maketrans(mark, ".", group)
        values, error = np.full(len(cells), np.nan), None
        for index, cell in enumerate(cells):
            text = cell.lower().replace("\u2212", "-").removeprefix("'")
            if spelling.fullmatch(text):
                values[index] = float(text.translate(to_plain))
            elif text not in _MISSING and error is None:
                found = re.search(rb'(?<![^\s,;|"])%b(?![^\s,;|"])' % re.escape(cell.encode()), self._body)
                number = self._first_line + self._body.count(b"\n", 0, found.start() if found else 0)
                error = f"{cell[:40]!r} on line {number} of {self.path} is not a number like the others. Correct it."
        return Column(name, values, error=error)

    def _check_lines(self, has_wrong_length: Callable[[list[str]], bool]) -> None:
        for number, line in enumerate(self._body.decode().split("\n"), self._first_line):
            if has_wrong_length(cells := self._split(line)):
                raise ReadError(
                    f"Line {number} of {self.path} has {len(cells)} cells, and others have {self.width}: "
                    f"{line[:60]!r}. Correct it, and write NaN for each empty cell."
                )


def _sniff(lines: list[str], has_comma_between_names: bool) -> str:
    """Find the separator. Beside another separator a comma is a decimal mark, so CleverCSV is not offered it."""
    from clevercsv import Sniffer

    text, delimiters = "\n".join(lines), ";\t| ,"
    others = [line for line in lines if re.search(r"(?<!,)\t|[;|]", line)]
    are_decimal = all(re.fullmatch(_DECIMAL_COMMA, cell) for cell in text.split() if "," in cell)
    has_label = re.match(r"[^\s,]+, [-+\d.eE]+ +\d", text)  # This is a row such as "1, 0.5 0.7".
    if others and '"' not in text and all(line in others or _is_number(line) for line in lines):
        delimiters = ";\t|"
    elif (are_decimal or has_label) and all(" " in line for line in lines) and not has_comma_between_names:
        delimiters = ";\t| "
    dialect = Sniffer().sniff(text, delimiters=list(delimiters))
    return "," if dialect is None else dialect.delimiter or _NO_SEPARATOR


def _find_first_row(rows: dict[int, list[str]], *, may_be_ragged: bool) -> tuple[int, set[int]]:
    """Return the number of the first line of data, and the indices of the columns that have words."""
    numeric = [number for number, row in rows.items() if any(map(_is_number, row))]
    lower = numeric[len(numeric) // 2 :]
    text_columns = {index for number in lower for index, cell in enumerate(rows[number]) if _is_word(cell)}
    width = max(index + 1 for index, cell in enumerate(rows[lower[0]]) if cell)
    # A line above a header such as "unit,time" is a title, even if it looks like a spike, as "rat,12" does.
    headers = (number for number, row in rows.items() if len(row) >= min(width, 2) and _is_surely_header(row))
    header = next((number for number in headers if number < lower[0]), 0)
    if header > numeric[0] and 2 * sum(map(bool, rows[header])) < sum(map(_is_number, rows[numeric[0]])):
        header = 0  # This is the row of an empty channel, such as "Ch 2 (mV),,,", below that of another.
    labels = Counter(row[0] for row in rows.values())

    def is_data(row: list[str]) -> bool:
        is_rate = _RATE_LINE.fullmatch(" ".join(row)) and labels[row[0]] == 1  # A unit may be called fs, too.
        is_title = is_rate or (len(row) == 2 < width and _is_word(row[0]) and not may_be_ragged)
        return not is_title and all(index in text_columns for index, cell in enumerate(row) if _is_word(cell))

    first = next((number for number in numeric if number > header and is_data(rows[number])), lower[0])
    # The rows above it that cannot be names are data as well. If they have a faulty cell, an error will name it.
    for number in reversed([number for number in rows if header < number < first]):
        row = rows[number]
        if any(has_word(cell, TIME_WORDS) for cell in row):  # Its integers are the names of channels.
            row = ["name" if cell.isdecimal() else cell for cell in row]
        if header:
            is_row = any(_is_number(cell) or _NOT_A_NAME.search(cell) for cell in row)
        else:
            is_row = any(map(_NOT_A_NAME.match, row)) and sum(map(_is_word, row)) <= max(1, len(row) // 4)
        if not (is_row or row == [""]) or len(row) < min(width, 3) or _is_setting(row):
            break
        first = number
    return first, text_columns


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_word(cell: str) -> bool:
    return not _is_number(cell) and cell.lower() not in _MISSING


def _is_surely_header(row: list[str]) -> bool:
    """Return whether a row has no number, but a name such as "time" or "Vm (mV)"."""
    if any(re.match(r"[-+.]?\d", cell) for cell in row):
        return False
    return any(
        has_word(cell, f"{TIME_WORDS}|samples?|frames?") or re.search(r".[(\[]\w\w?[)\]]$", cell) for cell in row
    )


def _is_setting(row: list[str]) -> bool:
    """Recognise "Interval=,0.05 ms" and "gain,1000"."""
    name, *values = list(filter(None, row)) or [""]
    is_pair = 0 < len(values) < 3 and _is_number(values[0]) and has_word(name, _SETTING_WORDS)
    return "=" in name[1:] or name.endswith(":") or is_pair


def _counts_columns(row: list[str]) -> bool:
    """Recognise the header 0, 1, 2 or 1, 2, 3 of pandas and spreadsheets, which may follow the name of an index."""
    has_index = re.fullmatch(f"({_UNIT_WORDS})?", row[0].lower()) is not None
    names = list(takewhile(_is_number, row[has_index:100]))
    is_counting = any(names == [str(first + step) for step in range(len(names))] for first in (0, 1))
    return is_counting and len(names) > (2 if row[0] else 0)


def _workbook_as_text(path: Path) -> str:
    """Return the sheet that has the numbers, with tabs between its cells."""
    import pandas as pd

    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False, na_values=[""])
    sizes = {name: int(sheet.astype(str).map(_is_number, "ignore").sum().sum()) for name, sheet in sheets.items()}
    # A sheet of notes may have a few numbers, such as a date and a weight, but they do not fill a table.
    tables = [name for name, size in sizes.items() if size > 2 and 3 * size >= sheets[name].count().sum()]
    if len(tables) > 1:
        raise ReadError(f"{path} has tables on several sheets: {list_ids(tables)}. Save the one to read as CSV.")
    sheet = sheets[max(sizes, key=sizes.__getitem__)].dropna(axis="columns", how="all")
    return sheet.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
