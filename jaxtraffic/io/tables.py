"""The one reader of tables, as spreadsheets and people save them, and the one writer."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from jaxtraffic.errors import InputError, located
from jaxtraffic.io.numbers import Cell, parse_numbers
from jaxtraffic.io.text import read_text

# A space stands for any run of blanks.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# How far down a header may stand, below titles and notes.
_HEADER_ROWS = 50
_END_MARK = "\uffff"  # not a character, so in no file


class _Row(NamedTuple):
    line: int
    cells: list[str]


class MissingColumnsError(InputError):
    """No row of the table names all the columns that are needed."""

    def __init__(self, names: Sequence[str], found: set[str]) -> None:
        missing = ", ".join(name for name in names if name not in found)
        super().__init__(f"no column is headed {missing}. Start the table with a row that names: {', '.join(names)}.")
        self.found = found


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, as text, and the line of the file that each row came from."""

    path: Path
    delimiter: str
    lines: list[int]
    columns: dict[str, list[str]]

    def numbers(self, *names: str) -> NDArray:
        """Those columns side by side, [row, column]."""
        cells = [Cell(self.columns[name][row], line, name) for row, line in enumerate(self.lines) for name in names]
        with located(self.path):
            return parse_numbers(cells, self.delimiter).reshape(len(self.lines), len(names))


def read_table(path: Path, columns: Mapping[str, Sequence[str]]) -> Table:
    """Read `columns`, each given with its other accepted headers. Order, case and further columns do not matter."""
    text = read_text(path)
    headers = {_plain(header): name for name, others in columns.items() for header in (name, *others)}
    with located(path):
        delimiter, header = _find_header(text, headers, list(columns))
        places: dict[str, int] = {}
        for place, cell in enumerate(header.cells):
            name = headers.get(_plain(cell))
            if name is not None and places.setdefault(name, place) != place:
                raise InputError(
                    f"line {header.line}: the columns {header.cells[places[name]]!r} and {cell!r} could both be the "
                    f"{name}. Rename or remove one."
                )
        rows = [row for row in _rows(text, delimiter) if row.line > header.line and row.cells != header.cells]
        if not rows:
            raise InputError(f"there is nothing below the header on line {header.line}. Add a row of data.")
        for row in rows:
            if any(row.cells[len(header.cells) :]) or len(row.cells) < _width(header):
                raise InputError(
                    f"line {row.line} has {len(row.cells)} cells and the header {len(header.cells)}. Complete or "
                    "remove the line; if numbers have decimal commas, separate the cells with semicolons."
                )
    cells = {name: [row.cells[place] for row in rows] for name, place in places.items()}
    return Table(path, delimiter, [row.line for row in rows], cells)


def read_matrix(path: Path) -> NDArray:
    """A table of numbers with no header, [row, column]."""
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
        cells = [Cell(row.cells[place], row.line, f"column {place + 1}") for row in rows for place in range(width)]
        return parse_numbers(cells, delimiter).reshape(len(rows), width)


def write_table(path: Path, columns: Mapping[str, NDArray]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))


def _find_header(text: str, headers: Mapping[str, str], names: list[str]) -> tuple[str, _Row]:
    most: set[str] = set()
    for delimiter in _DELIMITERS:
        for row in itertools.islice(_rows(text, delimiter, comments=True), _HEADER_ROWS):
            found = {headers[key] for key in map(_plain, row.cells) if key in headers}
            if len(found) == len(names):
                return delimiter, row
            most = max(most, found, key=len)
    raise MissingColumnsError(names, most)


def _rows(text: str, delimiter: str, comments: bool = False) -> Iterator[_Row]:
    """The rows that hold anything. NumPy writes its header behind a #, so the search for one reads `comments` too."""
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
                yield _Row(line, cells)
            line = reader.line_num + 1
    raise InputError(f"line {line} has a cell that does not end. Close or remove its quotation mark.")


def _width(row: _Row) -> int:
    """The number of cells, less any empty ones at the end."""
    return max(place + 1 for place, cell in enumerate(row.cells) if cell)


def _is_title(row: _Row) -> bool:
    return _width(row) == 1 and row.cells[0][0].isalpha()


def _plain(header: str) -> str:
    """A header with its case, spacing and punctuation taken out: "Origin X" is origin_x."""
    return re.sub(r"[\W_]+", "", header.casefold())
