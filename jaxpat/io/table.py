"""Tables of numbers in text, as people and spreadsheets save them."""

import codecs
import csv
import re
import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ._common import option, reading
from .memory import require_memory

Row = tuple[int, list[str]]  # A line number, and the cells on that line.

# UTF-32 comes first, because its mark begins with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "．": ".", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\f": " "}
    | dict.fromkeys("\ufeff\u200b\x1a")
)
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NUMERIC = re.compile(r"[+-]?(?:[.,]?\d[\d.,' ]*(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)", re.I)
_MISSING = re.compile(r"#?n/?a|null|none|-+|\?|#[\w/]+[!?]", re.I)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about 1 or about 1000.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    names: list[str]  # One for each column of the values, or none.
    titles: list[str]  # Comments, and whatever else stands above the numbers.
    notes: list[str]

    @property
    def numbered(self) -> bool:
        return counts_up(self.values[:, 0])


def counts_up(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and np.all(np.diff(values) == 1))


def _decode(path: Path) -> str:
    remedy = "save the numbers as .npy, which is read a frame at a time"
    require_memory(20 * path.stat().st_size, f"Parsing {path}", remedy)
    with reading(path, "a text"):
        raw = path.read_bytes()
        encoding = next((name for mark, name in _BOMS.items() if raw.startswith(mark)), None)
        if encoding is None and raw[:200].count(0) > len(raw[:200]) // 3:
            encoding = "utf-16-le" if raw[0] else "utf-16-be"
        text = raw.decode(encoding or "utf-8", errors="replace")
        if encoding is None and "\ufffd" in text:
            text = raw.decode("cp1252", errors="replace")  # Digits are alike in all code pages.
    if re.search(r"[\0-\x08]", text):
        raise ValueError(
            f"{path} is neither a table of numbers nor a known binary format: "
            "give an IPASC or PATATO HDF5 file, or a .mat, .npy, .npz or CSV file."
        )
    return text.translate(_TIDY)


def _find_delimiter(lines: list[str]) -> str:
    # Titles and footers have punctuation of their own, so the lines of numbers decide.
    sample = lines[len(lines) // 2 :][:9]
    sample = [line for line in sample if re.search(r"\d", line)] or sample
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    for mark in ";|\t,":
        if 2 * sum(mark in line for line in sample) > len(sample):
            words = [word for line in sample for word in line.split()]
            if mark == "\t" and all(re.search(r",\t|\t,", line) for line in sample):
                continue
            spaced = len(words) > len(sample) and all(
                re.fullmatch(r"[+-]?\d+,\d+(e[+-]?\d+)?|0|nan", word, re.I) for word in words
            )
            return " " if mark == "," and spaced else mark
    return " "


def _split(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    else:
        line = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            raise ValueError(f"Line {number} of {path} has a stray quote: remove it.") from None
    return [cell.strip().strip("'") for cell in cells]


def _first_data_row(rows: list[Row]) -> int:
    count = lambda cells: sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells)
    usual = statistics.median_high(count(cells) for _, cells in rows[len(rows) // 2 :][:9])
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        if cells[0] == "" and len(filled) > 1 and filled == list(map(str, range(len(filled)))):
            continue  # The header of a data frame with an index.
        # A damaged first row must be reported, not skipped as a title.
        numbers = count(filled) + sum(bool(_MISSING.fullmatch(cell)) for cell in filled)
        if numbers and (numbers == len(filled) or 2 * numbers >= usual):
            if not all(set(cell) == {"-"} for cell in filled):
                return index
    return len(rows)


def _find_decimal(path: Path, rows: list[Row], delimiter: str) -> str:
    doubtful = None
    for number, cells in rows:
        for cell in cells:
            if ("," not in cell and "." not in cell) or not _NUMERIC.fullmatch(cell):
                continue
            mark = "," if cell.rfind(",") > cell.rfind(".") else "."
            if cell.count(mark) > 1:
                return "." if mark == "," else ","
            # A point groups thousands only where spreadsheets write semicolons or tabs.
            if not _EITHER.fullmatch(cell):
                return mark
            if mark == "," or delimiter in ";\t":
                doubtful = doubtful or (number, cell)
    if doubtful:
        raise ValueError(
            f"{doubtful[1]!r} on line {doubtful[0]} of {path} could have a decimal mark or a "
            f"thousands separator: pass {option('decimal', 'comma')} or --decimal point."
        )
    return "."


def _number(path: Path, line: int, column: int, cell: str, decimal: str) -> float:
    other = "," if decimal == "." else "."
    plain = re.sub(f"[{other}' ]", "", cell) if _GROUPED[decimal].fullmatch(cell) else cell
    if other not in plain and _NUMERIC.fullmatch(plain):
        try:
            return float(plain.replace(",", ".").lower().replace("d", "e"))
        except ValueError:
            pass
    where = f"Line {line} of {path} has"
    if not cell:
        raise ValueError(
            f"{where} an empty cell in column {column}: fill it in, with NaN if it is missing."
        )
    raise ValueError(
        f"{where} {cell!r:.40} in column {column}, which is not a number with the decimal mark "
        f"{decimal!r}: correct or remove it (a missing value is NaN), or set "
        f"{option('delimiter')} and {option('decimal')}."
    )


def _numbers(path: Path, row: Row, columns: list[int], decimal: str) -> np.ndarray:
    line, cells = row
    chosen = [cells[i] for i in columns]
    if decimal == "." and "_" not in "".join(chosen):
        try:
            return np.array(chosen, dtype=np.float64)
        except ValueError:
            pass
    return np.array([_number(path, line, i + 1, cells[i], decimal) for i in columns])


def read_table(path: Path, delimiter: str | None, decimal: str | None) -> Table:
    """The numbers in a text file. Marks that are None are found from the file."""
    delimiter = _DELIMITERS.get(str(delimiter).lower(), delimiter)
    decimal = {"point": ".", "dot": ".", "comma": ","}.get(str(decimal).lower(), decimal)
    if delimiter is not None and not re.fullmatch(r'[^\w"\r\n.+-]', str(delimiter)):
        raise ValueError(f"{option('delimiter')} is {delimiter!r}: give one mark, tab or space.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} is {decimal!r}: give point or comma.")

    titles, lines = [], []
    for number, line in enumerate(re.split(r"\r*\n|\r", _decode(path)), start=1):
        if declared := re.fullmatch(r'"?sep=([^\w"])"?\s*', line, re.I):
            delimiter = delimiter or declared[1]
        elif re.match(r"\s*(#(?!N/A|[\w/]+[!?])|%|//|```)", line):
            titles.append(line.strip().lstrip("#%/ "))
        elif line.strip():
            lines.append((number, line))
    delimiter = delimiter or _find_delimiter([line for _, line in lines])
    rows = [(number, _split(path, number, line, delimiter)) for number, line in lines]
    while rows and not any(rows[-1][1]):
        rows.pop()
    start = _first_data_row(rows) if rows else 0
    above, rows = [cells for _, cells in rows[:start] if any(cells)], rows[start:]
    if not rows:
        raise ValueError(
            f"{path} has no rows of numbers: check the file, or set {option('delimiter')}."
        )

    width = statistics.mode(len(cells) for _, cells in rows)
    for number, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"Line {number} of {path} has {len(cells)} cells, but other lines have {width}: "
                "complete or remove it, or export the file again if it was cut short."
            )
    # Margins of the sheet, and columns of labels beside the numbers, are not data.
    is_data = lambda cell: re.match(r"\W*(\d|nan$|inf$)", cell, re.I) or _MISSING.fullmatch(cell)
    used = [i for i in range(width) if any(is_data(cells[i]) for _, cells in rows)]
    if above and len(above[-1]) == width:  # A named column with nothing in it is missing data.
        blank = [i for i in range(width) if above[-1][i] and not any(row[i] for _, row in rows)]
        used = sorted(used + blank) if all(above[-1][i] for i in used) else used
    if not used:
        raise ValueError(f"{path} has no columns of numbers: set {option('delimiter')}.")
    columns = list(range(used[0], used[-1] + 1))
    for number, cells in rows:
        if re.fullmatch(r"(grand )?totals?|sum|mean|average", cells[0], re.I):
            raise ValueError(f"Line {number} of {path} is a summary ({cells[0]}): remove it.")
    decimal = decimal or _find_decimal(path, rows, delimiter)
    values = np.stack([_numbers(path, row, columns, decimal) for row in rows])

    # NumPy's savetxt writes its header as a comment.
    headers = above or [_split(path, 1, title, delimiter) for title in titles[-1:]]
    headers = [cells for cells in headers if columns[-1] < len(cells) <= width][-2:]
    if len(headers) == 2 and not all(headers[0][i] for i in columns):
        headers = headers[1:]
    names = [" ".join(cells[i] for cells in headers).strip() for i in columns] if headers else []
    notes = []
    if above:
        notes.append(f"The text above line {rows[0][0]} of {path.name} is taken as a header.")
    if len(columns) < width:
        notes.append(f"Outer columns of {path.name} that hold no numbers are left out.")
    return Table(values, names, titles + [" ".join(cells) for cells in above], notes)
