"""CSV files as spreadsheets save them, with any delimiter, decimal mark and encoding, and with a title or notes."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.errors import TilestreamError, listing
from tilestream.messages.guesses import guess

SUFFIXES = (".csv", ".tsv", ".txt")
DELIMITERS = ",;\t|"
HEAD_ROWS = 50
"""The header is looked for among this many rows."""
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-"})
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBERS = {
    mark: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([{groups} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
    for mark, groups in (".,", ",.")
}
"""By decimal mark. The other mark, a space or an apostrophe may separate thousands."""
_UNIT = re.compile(r"[(\[].*[)\]]|-?|°[NE]?|%|[ckm]?m|ft|utc|deg(rees?)?(_(north|east))?", re.I)
"""A row of such cells beneath the header gives the units."""
_PLAIN = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")


@dataclass(frozen=True)
class Sheet:
    """A table of text, whose columns are read as numbers on demand."""

    name: str
    columns: dict[str, list[str]]
    lines: list[int]
    """Each row's line in the file, for messages."""
    delimiter: str

    def find(self, words: Sequence[str]) -> str | None:
        """The column with the first of these names that is there, whatever its case, punctuation or unit."""
        for word in words:
            if len(found := [name for name in self.columns if _key(name) == word]) > 1:
                raise TilestreamError(f"{self.name} has several columns for {word}: {listing(found)}. Keep one.")
            if found:
                return found[0]
        return None

    def numbers(self, column: str) -> np.ndarray:
        """A column as floats, with NaN for empty cells. Anything else that is no number is refused."""
        cells = self._cells(column)
        if not (marks := _marks_of(cells)):
            mark = max(_NUMBERS, key=lambda mark: sum(bool(_NUMBERS[mark].fullmatch(cell)) for cell in cells))
            row = next(n for n, cell in enumerate(cells) if cell and not _NUMBERS[mark].fullmatch(cell))
            raise TilestreamError(
                f"Line {self.lines[row]} of {self.name} has {self.columns[column][row]!r:.40} for {column}. "
                "Write a plain decimal number there, with the same decimal mark as in the other rows."
            )
        return _parsed(cells, marks[0] if len(marks) == 1 else self._decimal_mark(column, cells))

    def table(self) -> Any:
        """As Arrow's table. A column holds numbers if all its cells are, and text if any is a code such as 007."""
        import pyarrow as pa

        def typed(column: str) -> Any:
            cells = self._cells(column)
            coded = any(re.match(r"\+|-?0\d|\d{16}|\d+[eE]\d+$", cell) for cell in cells)
            if coded or not any(cells) or not _marks_of(cells):
                return pa.array([cell or None for cell in self.columns[column]], pa.string())
            numbers = pa.array(self.numbers(column), from_pandas=True)
            whole = all(re.fullmatch(r"-?\d*", cell) for cell in cells)
            return numbers.cast(pa.int64()) if whole else numbers

        return pa.table({column: typed(column) for column in self.columns})

    def _cells(self, column: str) -> list[str]:
        return ["" if cell.lower() in MISSING else cell.translate(_PLAIN) for cell in self.columns[column]]

    def _decimal_mark(self, column: str, cells: Sequence[str]) -> str:
        """For a column that reads either way, as 1,234 does. The other columns may settle it."""
        doubtful = next((cell for cell in cells if "," in cell or "." in cell), None)
        if doubtful is None:
            return "."
        certain = {marks for other in self.columns if len(marks := _marks_of(self._cells(other))) == 1}
        if len(certain) == 1:
            return certain.pop()
        if self.delimiter == "," and "," in doubtful:
            raise TilestreamError(
                f"{self.name} has {doubtful} for {column}, where the comma may mark decimals or thousands. "
                "Save it with decimal points and no separator of thousands."
            )
        mark = "," if "," in doubtful else "."
        if self.delimiter != ",":
            guess(f"In {self.name}, {doubtful} under {column} is read as a decimal. If it is thousands, drop the mark.")
        return mark


def read_sheet(path: str, name: str, expected: Collection[str] = ()) -> Sheet:
    """Read a local file. `expected` are names, as for `Sheet.find`, by which the header can be told from a title."""
    try:
        text = _decoded(Path(path).read_bytes(), name)
    except OSError as error:
        raise TilestreamError(f"Cannot read {name}: {error.strerror}.") from None
    if stated := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text, re.I):  # Excel's own way to name the delimiter.
        text = text[stated.end() :]
    heads = {one: list(islice(_rows(text, one), HEAD_ROWS)) for one in (stated[1] if stated else DELIMITERS)}
    headers = {one: _header(rows, expected) for one, rows in heads.items() if rows}
    if not headers:
        raise TilestreamError(f"{name} is empty.")
    delimiter = max(headers, key=lambda one: headers[one][0])
    (_, header), *rows = islice(_rows(text, delimiter, name), headers[delimiter][1], None)
    rows = [(line, cells) for line, cells in rows if cells != header and not _is_note(cells, header)]
    rows = rows[1:] if len(rows) > 1 and all(map(_UNIT.fullmatch, rows[0][1])) else rows
    for line, cells in rows:
        if any(cells[len(header) :]):
            advice = " With decimal commas, save it with semicolons between the columns." * (delimiter == ",")
            raise TilestreamError(
                f"Line {line} of {name} has {len(cells)} cells, and its header {len(header)}.{advice}"
            )
    columns: dict[str, list[str]] = {}
    for number, title in enumerate(header):
        cells = [row[number] if number < len(row) else "" for _, row in rows]
        if title or any(cells):
            title = " ".join(title.split()) or f"column_{number + 1}"
            columns[f"{title} ({number + 1})" if title in columns else title] = cells
    return Sheet(name, columns, [line for line, _ in rows], delimiter)


def _decoded(content: bytes, name: str) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TilestreamError(f"{name} is a workbook or an archive, and not text. Save the sheet as CSV.")
    encoding = next((one for mark, one in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise TilestreamError(f"{name} is cut short or damaged: it is not valid {encoding.upper()}.") from None
        guess(f"{name} is not UTF-8, so it is read as Windows-1252. If its text looks wrong, save it as CSV UTF-8.")
        text = content.decode("cp1252", "replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def _rows(text: str, delimiter: str, name: str | None = None) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line. Given the file's name, faults are refused rather than passed over."""
    stream = io.StringIO(text, newline=None)
    end = len(stream.getvalue())
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if name and row and "\n" in row[-1] and stream.tell() == end and not text.rstrip().endswith('"'):
                raise csv.Error("a quote is never closed")
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        if name:
            raise TilestreamError(f"Cannot read {name} as CSV, up to line {reader.line_num}: {error}.") from None


def _header(rows: Sequence[tuple[int, list[str]]], expected: Collection[str]) -> tuple[tuple[int, int], int]:
    """How well the best row serves as a header, and its place: it has the expected names, and is as wide as most."""
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    known = [min(sum(_key(cell) in expected for cell in cells), 2) for _, cells in rows]
    wide = [len(cells) >= usual and 2 * sum(map(bool, cells)) > min(usual, 3) for _, cells in rows]
    place = max(range(len(rows)), key=lambda n: (known[n], wide[n]))
    return (known[place], usual), place


def _is_note(cells: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row is a comment, or a line of prose such as a source beneath the table."""
    return (
        len(header) > 1
        and not any(cells[1:])
        and (cells[0].startswith(("#", "```")) or (len(cells) == 1 and " " in cells[0]))
    )


def _key(title: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*?[)\]]", "", title)).lower()


def _marks_of(cells: Sequence[str]) -> str:
    """The decimal marks under which all the cells are numbers."""
    return "".join(mark for mark, form in _NUMBERS.items() if all(map(form.fullmatch, filter(None, cells))))


def _parsed(cells: Sequence[str], mark: str) -> np.ndarray:
    plain = str.maketrans(mark, ".", ",. '".replace(mark, ""))
    return np.array([float(cell.translate(plain) or "nan") for cell in cells], np.float64)
