"""Tables in text files, as programs, spreadsheets and people write them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from pymor_inhom.io._files import File, FileError, listing, logger
from pymor_inhom.io._headings import NODE, Line, find_heading, is_index_name, is_word
from pymor_inhom.io._rows import BLANKS, Layout, Rows, content_lines, place_of, plain_number, split
from pymor_inhom.io._text import Block, blocks, decode, first_outside
from pymor_inhom.io._variables import Margins

_SAMPLE = 30  # lines from which the layout is told
_RISING = 10  # so many whole numbers that rise are taken for those of nodes, even with gaps
_PLACES = re.compile(r'(?i)dof|dir(ection)?|col(umn)?|.*(location|coord).*')  # headings of further columns of that kind


@dataclass(frozen=True)
class Table:
    """One way to read a file, whose numbers begin in the line `start`.

    `decimal_comma` tells if it takes a comma for the decimal mark, and is `None` if the text does not show.
    It is `doubtful` if each of these commas might also set off thousands.
    """

    file: File
    start: int
    values: np.ndarray
    margins: Margins
    skipped: tuple[int, ...]
    decimal_comma: bool | None
    doubtful: bool

    def place(self, row: int) -> str:
        return place_of(self.file, self.start, row)

    def without_index(self) -> 'Table':
        """Return the table without a column that its header declares to number the rows."""
        names = self.margins.column_names
        at = next((j for j, name in enumerate(names) if is_index_name(name) and (j == 0 or NODE.match(name))), None)
        if at is None or len(names) < 2 or first_outside(self.values[:, at], 0, np.inf) is not None:
            return self
        others = names[:at] + names[at + 1:]
        if places := [name for name in others if _PLACES.fullmatch(name)]:
            raise FileError(f'{self.file.label} has the column {places[0]!r}, which is no part of a matrix. Keep only '
                            f'{names[at]!r} and the values, with one row for each equation.')
        margins = Margins(others, index_name=names[at], row_numbers=self.values[:, at].copy())
        return replace(self, values=np.delete(self.values, at, axis=1), margins=margins)


def read_table(path: Path) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Return the numbers in a file that should have several columns, and their names if it has a header."""
    tables = readings(File.at(path))
    table, = settle([[table for table in tables if table.values.shape[1] > 1] or tables])
    if table.margins.column_names[:1] == ('',) and table.margins.left_counts:  # the index of a data frame
        table = table.without_index()
    return table.values, table.margins.column_names or None


def readings(file: File) -> list[Table]:
    """Return each way to read a file: one, or two if commas may separate either columns or decimals."""
    file.head()
    _, lines = _sample(blocks(file))
    if not lines:
        raise FileError(f'{file.label} holds no numbers.')
    last = next((line for _, line in reversed(lines) if re.search('[0-9]', line)), lines[-1][1])
    tables, errors = [], []
    for separator in _separators(last, lines):
        try:
            tables.append(_read(file, separator))
        except FileError as e:
            errors.append(e)
    if not tables:
        raise errors[-1 if re.search('[0-9][ \t]+[-+0-9]', last) or '\t' in last else 0]
    return [table for i, table in enumerate(tables)
            if not any(np.array_equal(table.values, other.values, equal_nan=True) for other in tables[:i])]


def settle(candidates: list[list[Table]]) -> list[Table]:
    """Return a table for each file of a set. Where a file leaves open what a comma means, the others decide."""
    clear = [tables[0] for tables in candidates if len(tables) == 1 and not tables[0].doubtful]
    marks = {table.decimal_comma for table in clear} - {None}
    chosen = []
    for tables in candidates:
        label = tables[0].file.label
        if len(tables) > 1 or tables[0].doubtful:
            tables = [table for table in tables if {table.decimal_comma} == marks]
        if len(tables) != 1:
            raise FileError(f'{label} is ambiguous: its commas may be decimal marks, or may separate columns or '
                            'thousands. Write the numbers with decimal points, like 1.5 or 1.0.')
        table, = tables
        if not np.isfinite([table.values.min(), table.values.max()]).all():
            row = np.nonzero(~np.isfinite(table.values))[0][0]
            raise FileError(f'{table.place(row)}: a number is NaN or infinite.')
        if table.skipped:
            logger.info(f'{label}: taking line {listing(table.skipped)} for a heading.')
        if table.decimal_comma:
            logger.info(f'{label}: taking the comma for the decimal mark.')
        chosen.append(table)
    return chosen


def _separators(row: str, lines: list[Line]) -> str:
    """Return what may stand between the cells of a row, which is one of these lines."""
    inner = row.rstrip(',;| \t')
    for separator in ';|':
        if separator in inner:
            return separator
    end = row[len(inner):].strip()[:1]  # a single column may still end in its separator
    if ',' not in row or re.search(r'[^,\s]\t+[^,\s]', inner):
        return end + BLANKS
    # A comma between two names, or one at the end of a row, is no decimal mark.
    if any(re.fullmatch(r'\S*[^\W\d]\w*\]?,[^\W\d]\S*|\S*[0-9],', line.strip()) for _, line in lines):
        return ','
    return end.strip(',') + ',' + BLANKS


def _sample(source: Iterator[Block]) -> tuple[list[Block], list[Line]]:
    """Take the first blocks, and return them with their first lines."""
    taken: list[Block] = []
    lines: list[Line] = []
    for first, data in source:
        taken.append((first, data))
        for line in content_lines(first, decode(data)):
            lines.append(line)
            if len(lines) == _SAMPLE:
                return taken, lines
        if len(lines) > 2:  # these lines are long, so they are no titles
            break
    return taken, lines


def _read(file: File, separator: str) -> Table:
    source = blocks(file)
    taken, lines = _sample(source)
    top = b''.join(data for _, data in taken).split(b'\n', lines[-1][0] - 1)
    count, header = find_heading(lines, top, separator)
    start = lines[count][0]
    sample = [split(line, separator) for _, line in lines[count:]]
    mark = '\t' if separator == BLANKS else separator
    in_cells = count > 0 and mark in lines[count - 1][1]  # blanks may also stand within a name
    layout = _layout(sample, separator, count > 0, len(header) * in_cells)
    rows = Rows(layout, file.label)
    values = rows.read(chain([(start, b'\n'.join(top[start - 1:]))], source))

    if in_cells and len(header) > 1:
        _check_headed_cells(header, lines[count][1].count(mark) + 1, layout, rows, f'{file.label}, line {start}')
    columns = slice(layout.before, layout.width - layout.after)
    left_counts = values.shape[1] > 1 and _counts(values[:, 0], [cells[layout.before] for cells in sample])
    if len(header) == layout.width - 1 and (layout.before or left_counts and lines[count][1].count('"') == 2):
        header = ['', *header]  # R leaves out the corner
    names = tuple(header[columns]) if len(header) == layout.width else ()
    top_counts = not names and len(values) > 1 and _counts(values[0], sample[0][columns])
    margins = Margins(names, tuple(rows.names) if all(rows.names) else (), top_counts, left_counts)

    decimal_comma = None
    if rows.comma or rows.point or separator in ',;':
        decimal_comma = rows.comma or (separator == ';' and not rows.point)
    skipped = tuple(number for number, _ in lines[:count])
    doubtful = rows.comma and rows.doubtful and separator != ';'
    return Table(file, start, values, margins, skipped, decimal_comma, doubtful)


def _check_headed_cells(header: list[str], cells: int, layout: Layout, rows: Rows, place: str) -> None:
    """Refuse a column that has a name but no values. The first row has so many `cells`, with the empty ones."""
    if len(header) > layout.width > 1 and cells >= len(header):
        raise FileError(f'{place}: of the cells under {listing(header)}, one is empty. Write 0 where that is meant.')
    if len(header) == layout.width and layout.before and header[layout.before - 1] and not any(rows.names):
        raise FileError(f'{place}: the cell under {header[layout.before - 1]!r} is empty. Write 0 where that is meant.')


def _layout(sample: list[list[str]], separator: str, headed: bool, names: int) -> Layout:
    """Find the columns at either end that hold no numbers: empty ones, the names of the rows, or remarks.

    Remarks need one of the header's `names`.
    """
    def holds(column: int, words: bool) -> bool:
        cells = [row[column] for row in sample if column < len(row)]
        return not any(cells) or words and all(is_word(cell) for cell in cells if cell)

    width, before, after = len(sample[0]), 0, 0
    several = headed or len(sample) > 1
    while before < width - 1 and holds(before, several):
        several &= not sample[0][before]  # only one column names the rows
        before += 1
    if len(sample) > 1 and names == max(map(len, sample)):
        width = names
        while before + after < width - 1 and holds(width - 1 - after, True):
            after += 1
    if not after or not plain_number(sample[0][before], separator):
        width, after = len(sample[0]), 0
    return Layout(separator, width, before, after)


def _counts(values: np.ndarray, cells: list[str]) -> bool:
    """Tell if numbers, of which these are the first cells, look like those of rows, columns or nodes."""
    if not all(map(str.isdigit, cells)):
        return False
    steps = np.diff(values)
    return bool(values[0] <= 1 and (steps == 1).all() or len(values) >= _RISING and (steps > 0).all())
