"""Matrices in text files, as programs and spreadsheets write them."""

import csv
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pymor_inhom._base.logs import get_logger
from pymor_inhom.io._files import File, FileError, check_shape, decode

_NUMBER = re.compile(r'[-+]?(([0-9]+(\.[0-9]*|,[0-9]+)?|\.[0-9]+)([ed][-+]?[0-9]+)?|nan|inf)', re.IGNORECASE)
_THOUSANDS = re.compile(r'[-+]?[1-9][0-9]{0,2},[0-9]{3}')
_MISSING = re.compile(r'#[A-Z/0]+[!?]|#?N/?[AV]\b|(?i:null|none)\b')  # what stands in a cell in place of a number
_WORD = re.compile(r'[\W_]*[^\W\d_]')  # a letter comes before any digit
_TO_PYTHON = str.maketrans(',dD', '.ee')

Row = tuple[int, list[str]]  # the number of a line, and its cells


@dataclass(frozen=True)
class Table:
    """One way to read a text.

    `decimal_comma` tells if it takes a comma for the decimal mark, and is `None` if the text does not show.
    It is `doubtful` if each of these commas might also set off thousands.
    """

    values: np.ndarray
    decimal_comma: bool | None
    skipped: tuple[int, ...]
    doubtful: bool = False
    names: tuple[str, ...] | None = None


def read_table(path: Path) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Return the finite numbers in a text file, and the names of its columns if it has a header."""
    label = str(path)
    tables = readings(decode(File.at(path).read(), label), label)
    tables = [table for table in tables if table.names] or tables
    values = settle({label: tables})[label]
    if not np.isfinite(values).all():
        raise FileError(f'{label} contains NaN or infinite entries.')
    return values, tables[0].names


def readings(text: str, label: str) -> list[Table]:
    """Return each way to read a text: one, or two if commas may separate either columns or decimals."""
    lines = [(number, line.strip()) for number, line in enumerate(text.replace('\u2212', '-').split('\n'), 1)]
    lines = [(number, line) for number, line in lines if line.strip(',;|" \t') and not _is_comment(line)]
    if not lines:
        raise FileError(f'{label} holds no numbers.')
    last = lines[-1][1]
    separators = ';' if ';' in last else '|' if '|' in last else ', ' if ',' in last else ' '
    tables, errors = [], []
    for separator in separators:
        try:
            tables.append(_read(lines, separator, label))
        except FileError as e:
            errors.append(e)
    if not tables:
        raise errors[-1 if re.search('[0-9][ \t]+[-+0-9]', last) else 0]
    if len(tables) == 2 and np.array_equal(tables[0].values, tables[1].values):
        return tables[:1]
    return tables


def settle(candidates: dict[str, list[Table]], square: Collection[str] = ()) -> dict[str, np.ndarray]:
    """Return a matrix for each file of a set. Where a file leaves open what a comma means, the others decide.

    `square` names the files whose matrices must be square.
    """
    clear = [tables[0] for tables in candidates.values() if len(tables) == 1 and not tables[0].doubtful]
    marks = {table.decimal_comma for table in clear} - {None}
    chosen = {}
    for label, tables in candidates.items():
        if len(tables) > 1 or tables[0].doubtful:
            tables = [table for table in tables if {table.decimal_comma} == marks]
        if len(tables) != 1:
            raise FileError(f'{label} is ambiguous: its commas may be decimal marks, or may separate columns or '
                            'thousands. Write the numbers with decimal points, like 1.5 or 1.0.')
        chosen[label] = tables[0]
    # Only a square matrix reveals that its first row numbers the columns. Its fellows were written alike.
    numbered = any(_has_column_numbers(table) and len(table.values) == table.values.shape[1] + 1
                   for label, table in chosen.items() if label in square)
    logger = get_logger('pymor_inhom.read_model')
    for label, table in chosen.items():
        if numbered and _has_column_numbers(table):
            logger.warning(f'{label}: taking the first row, 0, 1, 2, ..., for the numbers of the columns.')
            chosen[label] = replace(table, values=table.values[1:])
        if table.skipped:
            logger.info(f'{label}: taking line {", ".join(map(str, table.skipped))} for a heading.')
        if table.decimal_comma:
            logger.info(f'{label}: taking the comma for the decimal mark.')
    return {label: table.values for label, table in chosen.items()}


def _has_column_numbers(table: Table) -> bool:
    return not table.skipped and np.array_equal(table.values[0], np.arange(table.values.shape[1]))


def _is_comment(line: str) -> bool:
    return line.startswith(('#', '%', '//')) and not _MISSING.match(line)


def _read(lines: list[tuple[int, str]], separator: str, label: str) -> Table:
    everything = [(number, _cells(line, separator, f'{label}, line {number}')) for number, line in lines]
    rows = _without_labels(everything)
    skipped = tuple(number for number, _ in everything[:-len(rows)])
    _check_numbers(rows, label)

    cells = [cell for _, row in rows for cell in row]
    with_comma = [cell for cell in cells if ',' in cell]
    with_point = next((cell for cell in cells if '.' in cell), None)
    if with_comma and with_point:
        raise FileError(f'{label} has both {with_point!r} and {with_comma[0]!r}. Use one decimal mark, and no mark '
                        'for thousands.')
    decimal_comma = None
    if with_comma or with_point or separator in ',;':
        decimal_comma = bool(with_comma) or (separator == ';' and not with_point)
    doubtful = bool(with_comma) and separator != ';' and all(map(_THOUSANDS.fullmatch, with_comma))
    values = np.array([float(cell.translate(_TO_PYTHON)) for cell in cells]).reshape(len(rows), -1)
    headers = [tuple(cells) for _, cells in everything[:-len(rows)] if len(cells) == values.shape[1]]
    return Table(values, decimal_comma, skipped, doubtful, headers[0] if headers else None)


def _cells(line: str, separator: str, place: str) -> list[str]:
    """Split a line, and drop the empty cells at its end."""
    try:
        cells = next(csv.reader([line.replace('\t', ' ')], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell of more than 128 KiB
        raise FileError(f'{place}: {line[:30]!r} is not a row of numbers.') from None
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_word(cell: str) -> bool:
    return bool(_WORD.match(cell)) and not _NUMBER.fullmatch(cell) and not _MISSING.match(cell)


def _is_heading(cells: list[str], width: int) -> bool:
    """Tell a title or the names of the columns from a row of numbers, also from one with a typing error."""
    words = sum(map(_is_word, cells))
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    if not words:
        return len(cells) == 1 and not numbers and bool(re.search(r'[^\W\d_]{3}|^[-=_*]{3,}$', cells[0]))
    if _NUMBER.fullmatch(cells[0]):
        return False
    return numbers == 0 or words > 1 or (len(cells) != width and numbers < width - 1)


def _without_labels(rows: list[Row]) -> list[Row]:
    """Drop the headings, and a first column that names or counts the rows."""
    width = len(rows[-1][1])
    start = next((i for i, (_, cells) in enumerate(rows) if not _is_heading(cells, width)), len(rows) - 1)
    if len(rows) > start + 1 and rows[start][1] == ['', *_counting(0, width - 1)]:  # the header of pandas
        start += 1
    body = rows[start:]
    first = [cells[0] for _, cells in body]
    empty_corner = start > 0 and rows[start - 1][1][0] == ''
    counted = empty_corner and first in (_counting(0, len(body)), _counting(1, len(body)))
    named = len(rows) > 1 and all(map(_is_word, first))
    margin = int(width > 1 and (counted or named))
    while margin < width - 1 and not any(cell for _, cells in body for cell in cells[margin:margin + 1]):
        margin += 1  # a table need not begin in the first column of its sheet
    return [(number, cells[margin:]) for number, cells in body]


def _counting(first: int, length: int) -> list[str]:
    return [str(first + i) for i in range(length)]


def _check_numbers(rows: list[Row], label: str) -> None:
    width = len(rows[0][1])
    check_shape((len(rows), width), label)
    for number, cells in rows:
        for cell in cells:
            if not cell:
                raise FileError(f'{label}, line {number}: a cell is empty. Write 0 where that is meant.')
            if not _NUMBER.fullmatch(cell):
                raise FileError(f'{label}, line {number}: {cell[:30]!r} is not a number. Write numbers like -1.5e-3, '
                                'without units or marks for thousands.')
        if len(cells) != width:
            raise FileError(f'{label}, line {number}: expected {width} numbers, found {len(cells)}.')
