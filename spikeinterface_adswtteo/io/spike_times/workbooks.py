"""Converting an Excel workbook to text, so that the text reader can parse it."""

import csv
import io

from ..._core.units import list_ids
from .request import Request

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")


def read_workbook(request: Request) -> str:
    """Return the sheet with the most numbers, with tabs between its cells and a decimal point."""
    from openpyxl import load_workbook

    sheets = {}
    with request.path.open("rb") as file:
        for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Many programs write wrong dimensions.
            sheets[sheet.title] = list(sheet.iter_rows(values_only=True))
    sizes = {name: sum(isinstance(cell, int | float) for row in rows for cell in row) for name, rows in sheets.items()}
    largest = max(sizes, key=sizes.__getitem__)
    if others := [repr(name) for name, size in sizes.items() if size and name != largest]:
        request.note_left_out(f"the sheets {list_ids(others)}. Only {largest!r} was read")
    rows, text = sheets[largest], io.StringIO()
    filled = sorted({index for row in rows for index, cell in enumerate(row) if cell is not None})
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [row[index] if index < len(row) else None for index in filled] for row in rows
    )
    return text.getvalue()
