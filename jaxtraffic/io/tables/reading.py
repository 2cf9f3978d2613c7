"""The one reader of tables, as spreadsheets and people save them."""

import contextlib
import csv
import io
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.errors import InputError, located, more_lines, warn
from jaxtraffic.io.tables.numbers import parse_numbers
from jaxtraffic.io.tables.text import read_text

# A space stands for any run of blanks.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A header may stand this many rows down, below titles and notes.
_HEADER_ROWS = 50
# People, R, pandas and databases write an empty cell in these ways.
_BLANKS = {"", "na", "n/a", "nan", "none", "null", "(null)"}
_END_MARK = "\uffff"  # This is not a character of Unicode, and so is in no file.


class Row(NamedTuple):
    """The cells of a row, and the line of the file on which it starts."""

    line: int
    cells: list[str]


class Fallback(str):
    """An accepted header that counts only if the table has none of the column's other headers."""


class MissingColumnsError(InputError):
    """No row of the table names all the columns that are needed."""

    def __init__(self, names: Sequence[str], found: set[str]) -> None:
        missing = ", ".join(name for name in names if name not in found)
        super().__init__(f"no column is headed {missing}. Start the table with a row that names: {', '.join(names)}.")
        self.found = found


@dataclass(frozen=True)
class Table:
    """Columns of text, and the line of the file that each row came from.

    Attributes:
        source: The file; or the key of a scenario, whose entries then count as its lines.
        delimiter: What separates the cells. It decides which decimal mark is the usual one.
        lines: The line of each row.
        columns: The cells, by the names that were asked for, or else by their headers in lower case with underscores.
    """

    source: Path | str
    delimiter: str
    lines: list[int]
    columns: dict[str, list[str]]

    @classmethod
    def of_entries(cls, key: str, entries: Sequence[Mapping[str, Any]]) -> "Table":
        """Return the table of a list of entries in a scenario. What an entry leaves out is an empty cell."""
        names = dict.fromkeys(name for entry in entries for name in entry)
        columns = {name: [str(entry.get(name, "")) for entry in entries] for name in names}
        return cls(key, ",", list(range(1, len(entries) + 1)), columns)

    def place(self, row: int) -> str:
        """Return the file and the line of a row, for a message."""
        return f"{self.source}: {'line' if isinstance(self.source, Path) else 'entry'} {self.lines[row]}"

    def refuse(self, is_wrong: ArrayLike, complaint: Callable[[int], str]) -> None:
        """Raise an `InputError` if any row is wrong, with the `complaint` of the first and a count of the others."""
        rows = np.flatnonzero(is_wrong).tolist()
        if rows:
            others = more_lines([self.lines[row] for row in rows], "line" if isinstance(self.source, Path) else "entry")
            raise InputError(f"{self.place(rows[0])}{complaint(rows[0])}{others}")

    def warn_of(self, rows: NDArray, noun: str, what: str) -> None:
        """Warn if any row of a mask has `what`, with their number and the place of the first."""
        if rows.any():
            which = f"{rows.sum():,} {noun}s, from this one on, have" if rows.sum() > 1 else f"this {noun} has"
            warn(f"{self.place(int(rows.argmax()))}: {which} {what}.")

    def texts(self, name: str) -> list[str]:
        """Return a column that may be missing, with "" for each blank cell."""
        return ["" if text.lower() in _BLANKS else text for text in self.columns.get(name, [""] * len(self.lines))]

    def numbers(self, *names: str, blanks: bool = False) -> NDArray:
        """Return those columns as an array [row, column]. With `blanks`, an empty cell is NaN and not an error."""
        texts = [text for row in zip(*(self.columns[name] for name in names), strict=True) for text in row]
        if blanks:
            texts = ["nan" if text.lower() in _BLANKS else text for text in texts]
        with located(self.source):
            values = parse_numbers(
                texts, self.delimiter, lambda k: (self.lines[k // len(names)], names[k % len(names)])
            )
        return values.reshape(len(self.lines), len(names))

    def amounts(self, *names: str, blanks: bool = False) -> dict[str, NDArray]:
        """Return those of the columns that the table has, and refuse any negative number in them."""
        present = [name for name in names if name in self.columns]
        values = self.numbers(*present, blanks=blanks)
        is_wrong = (values < 0) | (np.isnan(values) & (not blanks))
        column = is_wrong.argmax(axis=1) if present else []
        self.refuse(
            is_wrong.any(axis=1),
            lambda row: f": the {present[column[row]]} is {values[row, column[row]]:g}. Give 0 or more.",
        )
        return dict(zip(present, values.T, strict=True))

    def others(self, known: Collection[str]) -> dict[str, NDArray]:
        """Return the columns beyond the `known` ones that hold anything, as numbers if they can be, else as text."""
        found = {}
        for name, cells in self.columns.items():
            if name not in known and any(self.texts(name)):
                try:
                    found[name] = self.numbers(name, blanks=True)[:, 0]
                except InputError:
                    found[name] = np.array(cells, object)
        return found


def read_table(
    path: Path, columns: Mapping[str, Sequence[str]], optional: Mapping[str, Sequence[str]] | None = None
) -> Table:
    """Read a table that has the `columns`, each given with its other accepted headers. Order and case do not matter."""
    text = read_text(path)
    with located(path):
        delimiter, header = _find_header(text, columns)
        places = column_places(header.cells, header.line, {**columns, **(optional or {})})
        rows = [row for row in _rows(text, delimiter) if row.line > header.line and row.cells != header.cells]
        if not rows:
            raise InputError(f"there is nothing below the header on line {header.line}. Add a row of data.")
    width = _width(header)
    table = Table(path, delimiter, [row.line for row in rows], {})
    table.refuse(
        [any(row.cells[len(header.cells) :]) or len(row.cells) < width for row in rows],
        lambda row: (
            f" has {len(rows[row].cells)} cells and the header {len(header.cells)}. Complete or remove the "
            "line; if numbers have decimal commas, separate the cells with semicolons."
        ),
    )
    return replace(table, columns={name: [row.cells[place] for row in rows] for name, place in places.items()})


def column_places(header: Sequence[str], line: int, known: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Return where each column of a header stands, by its name among the `known` ones or else by its header.

    If two cells could be the same column, one that is spelt exactly as an accepted header beats one that is similar.
    """
    accepted = {_normalise(own): (name, own) for name, others in known.items() for own in (name, *others)}
    candidates = defaultdict(list)
    for place, cell in enumerate(header):
        if _normalise(cell) in accepted:
            name, own = accepted[_normalise(cell)]
            candidates[name].append(((isinstance(own, Fallback), cell.casefold() != own), place))
    places: dict[str, int] = {}
    for name, found in candidates.items():
        (rank, places[name]), *others = sorted(found)
        if others and others[0][0] == rank:
            raise InputError(
                f"line {line}: the columns {header[places[name]]!r} and {header[others[0][1]]!r} could both be the "
                f"{name}. Rename or remove one."
            )
    for place, cell in enumerate(header):
        if place not in places.values() and (other := re.sub(r"\W+", "_", cell.casefold()).strip("_")):
            places.setdefault(other, place)
    return dict(sorted(places.items(), key=lambda item: item[1]))


def rows_by_delimiter(path: Path) -> Iterator[tuple[str, list[Row]]]:
    """Yield each delimiter that divides a file's last row, with all the rows that hold anything when it is used."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        with located(path):
            rows = list(_rows(text, delimiter))
        if rows and len(rows[-1].cells) > 1:
            yield delimiter, rows


def read_matrix(path: Path) -> NDArray:
    """Read a table of numbers with no header, as an array [row, column]."""
    text = read_text(path)
    with located(path):
        lines = [line.strip() for line in text.split("\n") if re.match(r"\s*[^#\s]", line)]
        delimiter = next((delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in lines[-1:])), ",")
        rows = list(itertools.dropwhile(_is_title, _rows(text, delimiter)))
        if not rows:
            raise InputError("the file holds no numbers. Give rows of them.")
        width = _width(rows[0])
        if width > 2 and rows[0].cells == [str(k) for k in range(width)] and rows[-1].cells != rows[0].cells:
            raise InputError(
                f"line {rows[0].line} looks like the column numbers that pandas writes. "
                "Save the matrix with header=False; if they are values, write the first as 0.0."
            )
        for row in rows:
            if len(row.cells) < width or any(row.cells[width:]):
                raise InputError(
                    f"line {row.line} does not have {width} cells, as line {rows[0].line} has. Make the rows alike."
                )
        texts = [text for row in rows for text in row.cells[:width]]
        values = parse_numbers(texts, delimiter, lambda k: (rows[k // width].line, f"column {k % width + 1}"))
        return values.reshape(len(rows), width)


def _find_header(text: str, columns: Mapping[str, Sequence[str]]) -> tuple[str, Row]:
    headers = {_normalise(header): name for name, others in columns.items() for header in (name, *others)}
    names = list(columns)
    most: set[str] = set()
    for delimiter in _DELIMITERS:
        for row in itertools.islice(_rows(text, delimiter, comments=True), _HEADER_ROWS):
            found = {headers[key] for key in map(_normalise, row.cells) if key in headers}
            if len(found) == len(names):
                return delimiter, row
            most = max(most, found, key=len)
    raise MissingColumnsError(names, most)


def _rows(text: str, delimiter: str, comments: bool = False) -> Iterator[Row]:
    """Yield the rows that hold anything. NumPy writes its header behind a #, so a search for one reads `comments`."""
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (" ".join(line.lstrip("#" if comments else "").split()) for line in lines)
    # The mark comes out as a row of its own, unless an open quotation mark has swallowed the rest of the file.
    reader = csv.reader(itertools.chain(lines, [_END_MARK]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    with contextlib.suppress(csv.Error):
        for raw in reader:
            if raw == [_END_MARK]:
                return
            if raw and raw[-1].endswith(_END_MARK):
                break
            cells = [cell.strip() for cell in raw]
            if any(cells) and (comments or not re.match(r"#(\s|#|$)", cells[0])):
                yield Row(line, cells)
            line = reader.line_num + 1
    raise InputError(f"line {line} has a cell that does not end. Close or remove its quotation mark.")


def _width(row: Row) -> int:
    """Return the number of cells, less any empty ones at the end."""
    return max(place + 1 for place, cell in enumerate(row.cells) if cell)


def _is_title(row: Row) -> bool:
    return _width(row) == 1 and row.cells[0][0].isalpha() and row.cells[0].lower() not in ("nan", "inf", "infinity")


def _normalise(header: str) -> str:
    """Return a header without its case, spacing, punctuation and unit, so that "Origin X (km)" matches origin_x."""
    return re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]$|[\W_]", "", header.casefold())
