"""The lines above the numbers of a table: titles, the names of the columns, and their units.

The *heading* is all of these lines, and the *header* the one with the names. The danger is to take a row with a typing
error for a part of the heading, and so to lose it in silence. Each doubtful line is therefore compared with the last
line of the sample, which is surely a row.
"""

import re
from typing import NamedTuple

from pymor_inhom.io._tables.cells import BLANKS, MISSING, Line, is_number, is_word, split
from pymor_inhom.io._text import decode

NODE = re.compile(r'node|grid|point|knoten|n[oœ]e?ud|nodo|nid', re.IGNORECASE)

_CELLS = 50  # so many cells tell a heading from a row of numbers
_INDEX = re.compile(rf'(?:(?:{NODE.pattern}|dof|eq|eqn|equation|row|state|index|idx|id)s?'
                    r'[ _.-]*(?:number|num|no|nr|nummer|id|label|index|#)?|no|nr|number|n|i|#|unnamed: 0|)\.?',
                    re.IGNORECASE)
_UNIT = re.compile(r'[\[(].*[\])]|\S{0,4}|\S+[/^*]\S+|units?', re.IGNORECASE)
_NO_UNIT = re.compile(r'[\[(]?\s*[-—/]*\s*[\])]?|\[1\]')
_TIME = re.compile(r'(?:t|time|zeit|temps)(?: *[\[(/].*|(?:_| in )\w+)?', re.IGNORECASE)
_TIME_UNIT = re.compile(r'[\[(]?(?:[munµμ]?s|sec|seconds?|min|h)[\])]?')
_REMARK = re.compile(r'(?:remark|note|comment|description|annotation|bemerkung|anmerkung|kommentar|notiz|beschreibung'
                     r'|remarque|commentaire|comentario|nota)(?:s|e|en)?', re.IGNORECASE)
_NAME_WITH_UNIT = re.compile(r'\S+(?: [\[(][^\])]*[\])])?')  # as in 'power [W]'
_THREE_LETTERS = re.compile(r'[^\W\d_]{3}')
_PROSE = re.compile(r'[,;|] +[^\s,;|]+ +[^\s,;|\[(]|^[^\s,;|]+ +[^\s,;|\[(][^,;|]*[,;|] ')  # as in 'Heat sink, run 2'


class Heading(NamedTuple):
    """The `length` lines above the numbers: the `names` of the columns, the `line` that has them, and the `units`."""

    length: int
    names: list[str]
    line: str
    units: list[str]

    def with_corner(self) -> 'Heading':
        """Return it with an empty cell above the names of the rows, which R leaves out."""
        return self._replace(names=['', *self.names], units=['', *self.units])

    def without_corner(self) -> 'Heading':
        return self._replace(names=self.names[1:], units=self.units[1:])


def find_heading(lines: list[Line], all_lines: list[bytes], separator: str) -> Heading:
    """Return what stands above the numbers among a file's first lines.

    `all_lines` has all from the first on, with the blank ones and the comments.
    """
    length = _count_heading_lines(lines, separator)
    if length == 0:
        return _heading_in_comment(lines, all_lines, separator)

    # The header is the last line of the heading, or the one just above its units.
    end, _ = lines[length - 1]
    above = [text for number, text in lines[:length] if number >= end - 1 and not _is_rule(split(text, separator))]
    if len(above) == 2:
        names = _names(above[0], separator)
        units = _units(above[1], separator)
        _, last_row = lines[-1]
        width = len(_number_places(split(last_row, separator), separator))
        if _are_units(units, names) and len(names) >= max(width, len(units)) and all(names[1:]):
            units = ['' if _NO_UNIT.fullmatch(unit) else unit for unit in units]
            return Heading(length, names, above[0], units)
    for text in reversed(above):
        if re.search(r'\w', text):
            return Heading(length, _names(text, separator), text, units=[])
    return Heading(length, names=[], line='', units=[])


def _heading_in_comment(lines: list[Line], all_lines: list[bytes], separator: str) -> Heading:
    """Return the header that NumPy and COMSOL write as a comment, just above the first row."""
    start, _ = lines[0]
    comment = ''
    if start > 1:
        comment = decode(all_lines[start - 2]).lstrip('#% ')
    if comment:
        names = _names(comment, separator)
        # Between blanks, any short remark would pass for a header.
        if all(map(is_word, names)) and (separator != BLANKS or is_index_name(names[0]) or names[0].lower() == 'time'):
            return Heading(length=0, names=names, line=comment, units=[])
    return Heading(length=0, names=[], line='', units=[])


def is_index_name(name: str) -> bool:
    """Tell if a column with this heading numbers the rows."""
    return bool(_INDEX.fullmatch(name))


def is_remark_name(name: str) -> bool:
    """Tell if a column with this heading holds remarks."""
    return bool(_REMARK.fullmatch(name))


def names_each_column(heading: Heading, lines: list[Line], separator: str, width: int) -> bool:
    """Tell a header, which has a cell for each column, from a title that happens to have the separator in it."""
    mark = '\t' if separator == BLANKS else separator
    names = heading.names
    if len(names) < max(width, 2) or mark not in heading.line:
        return False
    start, first_row = lines[heading.length]
    row_has_all_cells = first_row.count(mark) + 1 >= len(names)
    if heading.length > 0 and (len(names) == width or (row_has_all_cells and width > 1)):
        return True

    given = [name for name in names if name]
    if _PROSE.search(heading.line) or not all(is_word(name) or name.isdigit() for name in given):
        return False
    if row_has_all_cells:
        return True
    stands_just_above = heading.length > 0 and lines[heading.length - 1][0] == start - 1
    return stands_just_above and all(map(is_word, given))


def _count_heading_lines(lines: list[Line], separator: str) -> int:
    """Go down the lines until one is surely a row, and count those up to the last that surely is none."""
    numbers = [number for number, _ in lines]
    texts = [text for _, text in lines]
    last = split(texts[-1], separator)
    rows_have_names = len(lines) > 1 and is_word(last[0])
    is_single_spaced = len(lines) < 3 or numbers[-1] == numbers[-2] + 1

    count = 0
    for i, text in enumerate(texts[:-1]):
        cells = split(text, separator)
        first_below = split(texts[i + 1], separator)[0]
        begins_with_word = is_word(cells[0])
        header = []  # the line above, if that is a part of the heading
        if i > 0 and count == i:
            header = _names(texts[i - 1], separator)

        if not rows_have_names and _is_mistyped_row(text, header, texts[i + 1:], separator):
            if begins_with_word:
                continue
            break

        # Where the rows have names, one with a bad cell must not pass for a title.
        is_named_row = rows_have_names and any(_is_value(cell, separator) for cell in cells[:_CELLS])
        is_full_row = is_named_row and len(cells) == len(last) and not any(map(is_word, cells[1:_CELLS]))
        has_gap_below = is_single_spaced and numbers[i + 1] > numbers[i] + 1
        is_title = has_gap_below and begins_with_word and not is_full_row
        is_numbered_header = _numbers_columns(cells) and (first_below.isdigit() or is_word(first_below))
        is_text = not is_named_row and _is_text(cells, len(last), separator)
        if is_title or is_numbered_header or is_text or _is_row_of_units(text, header, separator):
            count = i + 1
        elif not begins_with_word or (is_named_row and (count > 0 or len(cells) == len(last))):
            break
    return count


def _is_value(cell: str, separator: str) -> bool:
    return is_number(cell, separator) or bool(MISSING.match(cell))


def _is_text(cells: list[str], width: int, separator: str) -> bool:
    """Tell a title or the names of the columns from a row of numbers, also from one with a typing error."""
    words = sum(map(is_word, cells[:_CELLS]))
    numbers = len(_number_places(cells[:_CELLS], separator))
    if words == 0:
        if _is_rule(cells):
            return True
        is_one_text = len(cells) == 1 and not _is_value(cells[0], separator)
        return is_one_text and numbers == 0 and bool(_THREE_LETTERS.search(cells[0]))
    if is_number(cells[0], separator):
        return False
    if numbers == 0 or words > 1:
        return True
    return len(cells) != width and numbers < min(width, _CELLS) - 1


def _is_rule(cells: list[str]) -> bool:
    """Tell a line that is drawn across the table."""
    drawn = ''.join(cells)
    return len(drawn) > 2 and bool(re.fullmatch('[-=_*:+]*', drawn))


def _numbers_columns(cells: list[str]) -> bool:
    """Tell a header like that of pandas: a corner, and then 0, 1, 2."""
    if not is_index_name(cells[0]):
        return False
    counting = [str(number) for number in range(len(cells))]
    return cells[1:] in (counting[:-1], counting[1:])


def _is_mistyped_row(line: str, header: list[str], below: list[str], separator: str) -> bool:
    """Tell a row of numbers with a bad cell, which its remark or a second bad cell would let pass for a heading."""
    cells = _first_cells(line, separator)
    is_under_time = _begins_with_time(header)
    if _TIME.fullmatch(cells[0]) or _is_row_of_units(line, header, separator):
        return False
    if not is_under_time and is_index_name(cells[0]):
        return False
    own_places = _number_places(cells, separator)
    usual_places = _number_places(_first_cells(below[-1], separator), separator)
    if own_places.isdisjoint(usual_places):
        return False
    if is_under_time:
        return True

    # Some row below must be like it, with a number first and a remark.
    rows = [_first_cells(text, separator) for text in below]
    return any(len(row) == len(cells) and is_number(row[0], separator) and any(map(is_word, row)) for row in rows)


def _is_row_of_units(line: str, header: list[str], separator: str) -> bool:
    """Tell units under a `header` where they are too few words for a heading, as in `s, 1` or `-, -`."""
    units = _units(line, separator)[:_CELLS]
    if len(header) < max(len(units), 2) or not all(map(is_word, header[1:_CELLS])) or not _are_units(units, header):
        return False
    if _TIME_UNIT.fullmatch(units[0]) and _begins_with_time(header):
        return all(unit == '1' or not is_number(unit, separator) for unit in units)
    return len(units) > 1 and all(map(_NO_UNIT.fullmatch, units))


def _are_units(units: list[str], names: list[str]) -> bool:
    """Tell if cells may be the units of the columns with these names. Remarks have any text in that place."""
    remarks = {j for j, name in enumerate(names) if is_remark_name(name)}
    return all(_UNIT.fullmatch(unit) or _TIME_UNIT.fullmatch(unit) for j, unit in enumerate(units) if j not in remarks)


def _begins_with_time(header: list[str]) -> bool:
    return len(header) > 1 and bool(_TIME.fullmatch(header[0])) and all(map(is_word, header[:_CELLS]))


def _number_places(cells: list[str], separator: str) -> set[int]:
    return {j for j, cell in enumerate(cells) if is_number(cell, separator)}


def _first_cells(line: str, separator: str) -> list[str]:
    """Split a line as a row, in which blanks between tabs separate nothing."""
    if separator != BLANKS or '\t' not in line:
        return split(line, separator)[:_CELLS]
    cells = [cell for cell in split(line, '\t') if cell]
    return cells[:_CELLS] or ['']


def _names(line: str, separator: str) -> list[str]:
    """Split a line as a header. Between blanks, a word with brackets after it is a name with its unit."""
    if separator != BLANKS:
        return split(line, separator)
    if '\t' in line:
        corner, *names = split(line, '\t')
        return [corner, *filter(None, names)]
    if '"' in line:
        return split(line, BLANKS)
    return _NAME_WITH_UNIT.findall(line)


def _units(line: str, separator: str) -> list[str]:
    """Split a line as a row of units. Unless it begins with one, it may have names with their units instead."""
    if separator == BLANKS and '\t' in line:
        return split(line, '\t')
    cells = split(line, separator)
    if _TIME_UNIT.fullmatch(cells[0]) or _NO_UNIT.fullmatch(cells[0]):
        return cells
    return _names(line, separator)
