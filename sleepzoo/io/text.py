"""The one place where users' text files are decoded and split into cells."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_ROWS, MAX_TEXT_BYTES

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DELIMITERS = "\t;,|"
# A spreadsheet that expects another separator starts a new cell after these, even inside quotation marks.
FORMULA_START = r'(?:^|(?<=[;\t\r\n{}]))(?=[ "]*[=+\-@＝＋－＠])|^(?=[\t\r])'
NUMBER = re.compile(r"'?[+\-−]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")

Row = tuple[int, list[str]]


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise SleepzooError(f"{path} is not a file.")
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise SleepzooError(
                f"{path} is {size / 2**20:,.0f} MiB; the limit for such a file is {MAX_TEXT_BYTES >> 20} MiB."
            )
        return path.read_bytes()
    except OSError as error:
        raise SleepzooError(f"Cannot read {path}: {error.strerror}.") from error


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def encoding_of(content: bytes) -> str:
    """Find the encoding from the byte-order mark. Without one, UTF-16 is recognised by its zero bytes."""
    if marked := next((name for mark, name in MARKS if content.startswith(mark)), None):
        return marked
    head = content[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode(content: bytes) -> str:
    encoding = encoding_of(content)
    # Whatever is not UTF-8 is taken byte by byte as Windows-1252, so a file that mixes the two is read too.
    text = content.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "replace")
    text = re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")


def fold(text: str) -> str:
    """Reduce a name to lower case, without accents or unusual spaces, for comparison."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = "".join(char for char in letters if unicodedata.category(char) not in ("Mn", "Cf"))
    return " ".join(text.casefold().split())


def split_rows(text: str, delimiter: str | None = None) -> list[Row]:
    """Split a text into its rows that are not empty, each with its line number. Cells are trimmed."""
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text):
        text = text[declared.end() :]
    check_rows(max(text.count("\n"), sum(map(text.count, DELIMITERS + " ")) // 25))
    delimiter = delimiter or (declared[1] if declared and declared[1] in DELIMITERS else _delimiter(text))
    reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip().strip("\u200b") for cell in row]) for row in reader]
    except csv.Error as error:
        raise SleepzooError(f"line {reader.line_num} is not a row of a table ({error}).") from error
    return [(line, cells) for line, cells in rows if any(cells)]


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise SleepzooError(f"it holds more than the limit of {MAX_ROWS:,} rows.")


def number(cell: str) -> float | None:
    """Parse a finite number, written with a decimal point or a decimal comma."""
    if not NUMBER.fullmatch(cell):
        return None
    value = float(cell.lstrip("'").replace(",", ".").replace("−", "-"))
    return value if math.isfinite(value) else None


def write_rows(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    """Format a table so that a spreadsheet takes no text for a formula. Use `table_bytes` for a file."""
    formula_start = re.compile(FORMULA_START.format("" if delimiter == "," else ","))
    lines = []
    for row in rows:
        line = io.StringIO()
        # With this ending, a cell that holds either of its characters is quoted.
        csv.writer(line, delimiter=delimiter, lineterminator="\r\n").writerow(
            formula_start.sub("'", cell) if isinstance(cell, str) and number(cell) is None else cell for cell in row
        )
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def table_bytes(text: str) -> bytes:
    """Encode a table as UTF-8. Excel needs a byte-order mark to read accents, so a table that has any gets one."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")


def _delimiter(text: str) -> str:
    """Choose the first delimiter that most lines hold. Commas come late, since they may be decimal."""
    lines = [re.sub(r'"[^"]*"', "x", line) for line in text[:200_000].split("\n") if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    lines = [re.sub(r"(?<=\d),(?=\d)", ".", line) if re.search(r"\d[;\t]", line) else line for line in lines]
    counts = Counter(char for line in lines for char in DELIMITERS if char in line.strip(" "))
    best = max(counts.values(), default=0)
    if best * 2 < len(lines) and best < 3:
        return "\t"
    return next((char for char in DELIMITERS if counts[char] >= 0.8 * best), "\t")
