"""The lines above the numbers of a table: titles, the names of the columns, and their units."""

import re

from pymor_inhom.io._rows import BLANKS, MISSING, plain_number, split
from pymor_inhom.io._text import decode

Line = tuple[int, str]  # with its number

_CELLS = 50  # so many cells tell a heading from a row of numbers
_WORD = re.compile(r'[\W_]*[^\W\d_]')  # a letter comes before any digit
NODE = re.compile(r'node|grid|point|knoten|n[oœ]e?ud|nodo|nid', re.IGNORECASE)
_INDEX = re.compile(rf'(?:(?:{NODE.pattern}|dof|eq|eqn|equation|row|state|index|idx|id)s?'
                    r'[ _.-]*(?:number|num|no|nr|nummer|id|label|index|#)?|no|nr|number|n|i|#|unnamed: 0|)\.?',
                    re.IGNORECASE)
_UNIT = re.compile(r'[\[(].*[\])]|\S{0,4}|\S+[/^*]\S+|units?', re.IGNORECASE)


def is_word(cell: str) -> bool:
    return bool(_WORD.match(cell)) and not plain_number(cell, BLANKS) and not MISSING.match(cell)


def is_index_name(name: str) -> bool:
    """Tell if a column with this heading numbers the rows."""
    return bool(_INDEX.fullmatch(name))


def find_heading(lines: list[Line], text: list[bytes], separator: str) -> tuple[int, list[str]]:
    """Return how many of a file's first lines stand above its numbers, and the header among them if there is one.

    `text` has all lines from the first on, with the blank ones and the comments.
    """
    count, width = _count_headings(lines, separator), len(split(lines[-1][1], separator))
    above = [_names(line, separator) for number, line in lines[max(count - 2, 0):count]
             if re.search(r'\w', line) and number >= lines[count - 1][0] - 1]
    if len(above) == 2 and all(map(_UNIT.fullmatch, above[1])) and len(above[0]) >= width and all(above[0][1:]):
        return count, above[0]
    if above:
        return count, above[-1]
    # NumPy and COMSOL write the header as a comment. Between blanks, any short remark would pass for one.
    comment = decode(text[lines[0][0] - 2]).lstrip('#% ') if lines[0][0] > 1 and not count else ''
    names = _names(comment, separator) if comment else ['']
    if all(map(is_word, names)) and (separator != BLANKS or is_index_name(names[0]) or names[0].lower() == 'time'):
        return count, names
    return count, []


def _count_headings(lines: list[Line], separator: str) -> int:
    last = split(lines[-1][1], separator)
    single_spaced = len(lines) < 3 or lines[-1][0] == lines[-2][0] + 1
    count = 0
    for i, (number, line) in enumerate(lines[:-1]):
        cells, below = split(line, separator), split(lines[i + 1][1], separator)[0]
        # Where the rows have names, one with a bad cell must not pass for a title.
        named_row = is_word(last[0]) and any(plain_number(cell, separator) or MISSING.match(cell)
                                             for cell in cells[:_CELLS])
        full_row = named_row and len(cells) == len(last) and not any(map(is_word, cells[1:_CELLS]))
        set_apart = single_spaced and lines[i + 1][0] > number + 1 and is_word(cells[0]) and not full_row
        numbered = _numbers_columns(cells) and (below.isdigit() or is_word(below))
        if set_apart or numbered or not named_row and _is_heading(cells, len(last), separator):
            count = i + 1
        elif not is_word(cells[0]) or named_row and (count or len(cells) == len(last)):
            break
    return count


def _names(line: str, separator: str) -> list[str]:
    if separator != BLANKS:
        return split(line, separator)
    if '\t' in line:
        names = split(line, '\t')
        return names[:1] + [name for name in names[1:] if name]
    if '"' in line:
        return split(line, BLANKS)
    return re.findall(r'\S+(?: [\[(][^\])]*[\])])?', line)


def _is_heading(cells: list[str], width: int, separator: str) -> bool:
    """Tell a title or the names of the columns from a row of numbers, also from one with a typing error."""
    words = sum(map(is_word, cells[:_CELLS]))
    numbers = sum(bool(plain_number(cell, separator)) for cell in cells[:_CELLS])
    if not words:
        rule = all(re.fullmatch('[-=_*:+]*', cell) for cell in cells) and len(''.join(cells)) > 2
        return rule or len(cells) == 1 and not numbers and bool(re.search(r'[^\W\d_]{3}', cells[0]))
    if plain_number(cells[0], separator):
        return False
    return numbers == 0 or words > 1 or (len(cells) != width and numbers < min(width, _CELLS) - 1)


def _numbers_columns(cells: list[str]) -> bool:
    """Tell a header like that of pandas: a corner, and then 0, 1, 2."""
    return is_index_name(cells[0]) and any(cells[1:] == [str(first + i) for i in range(len(cells) - 1)]
                                           for first in (0, 1))
