"""The cells of an Excel workbook, .xlsx or .xls, as text."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from sleepzoo.domain.errors import SleepzooError, require_extra
from sleepzoo.domain.limits import MAX_TEXT_BYTES
from sleepzoo.io.hypnograms.rows import MAX_CELLS
from sleepzoo.io.text import Row, read_bytes

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_UNPACKED_BYTES = 4 * MAX_TEXT_BYTES
LAST_ROW = 2**20
# A formula that no spreadsheet has worked out has no value in the file. It must not pass for an empty cell.
NO_VALUE = "#UNCALCULATED!"

Sheets = Iterator[tuple[str, Iterable[Iterable[Any]]]]


def is_workbook(head: bytes) -> bool:
    return head.startswith((XLSX, XLS))


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """Read each sheet's rows that are not empty, with their numbers. Times become hh:mm:ss."""
    content = read_bytes(path)
    if content.startswith(XLS):
        require_extra("excel", f"Reading {path}", "xlrd")
    sheets: dict[str, list[Row]] = {}
    cells = 0
    try:
        # openpyxl warns of every style and extension that it does not know.
        with warnings.catch_warnings(action="ignore"):
            for name, rows in _xls(content) if content.startswith(XLS) else _xlsx(path, content):
                sheets[name] = []
                for line, values in enumerate(rows, 1):
                    texts = [_text(value) for value in values]
                    cells += len(texts)
                    if cells > MAX_CELLS or line > LAST_ROW:
                        raise SleepzooError(f"{path} holds more than the limit of {MAX_CELLS:,} cells.")
                    if any(texts):
                        sheets[name].append((line, texts))
    except SleepzooError:
        raise
    except Exception as error:  # Both libraries raise many kinds for a damaged file.
        raise SleepzooError(f"{path} is not a usable workbook: it is damaged or has a password ({error}).") from error
    return sheets


def _xlsx(path: Path, content: bytes) -> Sheets:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise SleepzooError(f"{path} is an archive, but not an Excel workbook. Save it as .xlsx or CSV.")
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise SleepzooError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB.")
    require_extra("excel", f"Reading {path}", "openpyxl")
    import openpyxl

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    for sheet, written in zip(values.worksheets, formulas.worksheets, strict=True):
        # Some programs state a sheet's size wrongly, which would cut it short.
        sheet.reset_dimensions()
        written.reset_dimensions()
        yield sheet.title, (map(_xlsx_value, *pair) for pair in zip(sheet.rows, written.rows, strict=True))


def _xlsx_value(cell: Any, written: Any) -> Any:
    # A formula that gave an empty text has the type "str".
    return NO_VALUE if cell.value is None and written.data_type == "f" and cell.data_type != "str" else cell.value


def _xls(content: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for sheet in book.sheets():
        yield sheet.name, (map(value, row) for row in sheet.get_rows())


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = round(value.total_seconds(), 3)
    if isinstance(value, float):
        return f"{value:.15g}"
    # A time with no date lies on a spreadsheet's first days.
    if isinstance(value, datetime) and value.year <= 1904:
        value = value.time()
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
