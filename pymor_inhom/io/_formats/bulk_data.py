"""The syntax of Nastran's bulk data: from a text to the fields of its `DMIG` cards.

A line has a name or a continuation mark, and then eight fields of 8 characters, or four of 16 if there is a `*`. Or it
has commas between its fields. The last field of a line may name its continuation, which can then stand anywhere.

A punch file has millions of lines, so they are held as one array of characters, and cut into fields all at once.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pymor_inhom.io._files import FileError, logger
from pymor_inhom.io._text import decode, first_outside

_NAME_END = 8  # the column up to which a line has its name
_FIELDS_END = 72  # and its fields
_LONGEST = 40  # characters of a field between commas
_NAMED_START = re.compile(rb'\n[+*] {0,%d}[^\s,]' % (_NAME_END - 2))
_NAMED_END = re.compile(rb'[+*] *+[A-Z]\w*+ *+\n')
_TOP = -1  # stands for the line above the first


class FieldRows(NamedTuple):
    """The `fields` of some cards in rows of four, the line of each row, and whether it is the first of its card."""

    fields: np.ndarray
    lines: np.ndarray
    starts_card: np.ndarray


def dmig_fields(text: bytes, label: str) -> FieldRows:
    """Return the fields of all `DMIG` cards in a text of capitals."""
    text = _without_comments(text)
    lines = text.split(b'\n')
    characters = np.array(lines, f'S{_FIELDS_END}').view(np.uint8).reshape(-1, _FIELDS_END)
    used = np.flatnonzero(~are_blank(characters))
    if _names_continuations(text, lines, characters):
        used = _card_order(lines, used.tolist(), label)

    # Tell for each used line if it belongs to a DMIG card, and how it is written.
    marks = characters[used, :_NAME_END]
    opens_card = (marks[:, 0] >= ord('A')) & (marks[:, 0] <= ord('Z'))
    opens_dmig = (marks[:, :4] == np.frombuffer(b'DMIG', np.uint8)).all(axis=1) & (marks[:, 4] < ord('0'))
    in_dmig = np.append(False, opens_dmig[opens_card])[np.cumsum(opens_card)]
    is_large = (marks[:, 0] == ord('*')) | (opens_dmig & (marks == ord('*')).any(axis=1))
    has_commas = np.zeros(len(used), bool)
    if b',' in text:
        has_commas = (characters == ord(',')).any(axis=1)[used]

    # Cut the lines of each kind into rows of four fields, and note the line of each row.
    large = used[in_dmig & ~has_commas & is_large]
    small = used[in_dmig & ~has_commas & ~is_large]
    is_free = in_dmig & has_commas
    parts = [
        (characters[large, _NAME_END:].view('S16'), large),
        (characters[small, _NAME_END:].view('S8').reshape(-1, 4), small.repeat(2)),
        _free_fields(lines, used[is_free], is_large[is_free], label),
    ]
    parts = [(fields, places) for fields, places in parts if len(places)]
    if not parts:
        raise FileError(f'{label} has no DMIG card before ENDDATA.')
    fields = np.concatenate([fields for fields, _ in parts])
    places = np.concatenate([places for _, places in parts])

    if len(parts) > 1:  # Bring the rows back into the order of the cards.
        ranks = np.zeros(len(lines), int)
        ranks[used] = np.arange(len(used))
        order = np.argsort(ranks[places], kind='stable')
        fields, places = fields[order], places[order]
    starts_line = np.diff(places, prepend=-1) != 0
    return FieldRows(fields, lines=places + 1, starts_card=starts_line & (characters[places, 0] == ord('D')))


def _names_continuations(text: bytes, lines: list[bytes], characters: np.ndarray) -> bool:
    """Tell if any line has a continuation mark. A search of the text is slow, so it runs only where one has room."""
    goes_on = (characters[:, 0] == ord('+')) | (characters[:, 0] == ord('*'))
    if not are_blank(characters[goes_on, 1:_NAME_END]).all() and _NAMED_START.search(b'\n' + text):
        return True
    has_last_fields = b',' in text or max(map(len, lines)) > _FIELDS_END
    return has_last_fields and bool(_NAMED_END.search(text))


def _without_comments(text: bytes) -> bytes:
    """Return the text up to `ENDDATA`, without comments and with blanks for tabs."""
    end = text.find(b'\nENDDATA')
    if end >= 0:
        text = text[:end]
    if b'$' in text:
        text = re.sub(rb'\$.*', b'', text)
    if b'\t' in text:
        text = text.expandtabs(_NAME_END)
    return text


def _free_fields(lines: list[bytes], chosen: np.ndarray, is_large: np.ndarray, label: str
                 ) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields of some lines with commas in rows of four, and the line of each row."""
    fields: list[bytes] = []
    row_counts = []
    for i, size in zip(chosen.tolist(), np.where(is_large, 4, 8).tolist(), strict=True):
        words = lines[i].split(b',')[1:]
        if len(words) == size + 1 and words[-1].strip()[:1] in (b'', b'+', b'*'):  # the mark of the next line
            words.pop()
        if len(lines[i]) > _LONGEST:
            words = [word.strip() for word in words]
            if max(map(len, words)) > _LONGEST:
                raise FileError(f'{label}, line {i + 1}: a field is longer than any number.')
        words += [b''] * (-len(words) % size)
        fields += words
        row_counts.append(len(words) // 4)
    return np.array(fields, 'S').reshape(-1, 4), chosen.repeat(row_counts)


def _card_order(lines: list[bytes], used: list[int], label: str) -> np.ndarray:
    """Return the `used` lines so that each continuation follows the line that it continues."""
    start_marks = {i: _first_field(lines[i]) for i in used if not lines[i][:1].isalpha()}
    end_marks = {i: _last_field(lines[i]) for i in used}
    following = _link_continuations(used, start_marks, end_marks, label)

    order: list[int] = []
    card_starts = [i for i in used if i not in start_marks]
    for first in [_TOP, *card_starts]:
        last = first
        order.append(first)
        while last in following:
            last = following.pop(last)
            order.append(last)
        if first != _TOP and lines[first].startswith(b'DMIG'):
            mark = end_marks[last]
            if mark and not mark.isdigit():
                logger.warning(f'{label}, line {last + 1}: the continuation {decode(mark)} is missing.')
    if following:
        raise FileError(f'{label}, line {min(following.values()) + 1}: this continuation belongs to no card.')
    return np.array(order[1:], int)


def _link_continuations(used: list[int], start_marks: dict[int, bytes], end_marks: dict[int, bytes], label: str
                        ) -> dict[int, int]:
    """Return the continuation of each line that has one. One that no line names goes on with the line above it."""
    above = dict(zip(used[1:], used, strict=False))
    following = {}
    for i, mark in start_marks.items():
        if mark and i in above and end_marks[above[i]] == mark:
            following[above[i]] = i

    waiting = defaultdict(list)  # the lines whose continuation does not stand below them, by its mark
    for i, mark in end_marks.items():
        if mark and i not in following:
            waiting[mark].append(i)

    unplaced = start_marks.keys() - set(following.values())
    named_first = sorted(unplaced, key=lambda i: (start_marks[i] not in waiting, i))
    for i in named_first:
        parents = waiting.get(start_marks[i], [above.get(i, _TOP)])
        if len(parents) > 1 or parents[0] in following:
            raise FileError(f'{label}, line {i + 1}: it is unclear which card this line continues. Put it below that '
                            'card, or give it a name that the last field of just one line has.')
        following[parents[0]] = i
    return following


def _first_field(line: bytes) -> bytes:
    if b',' in line[:_FIELDS_END]:
        return _mark(line.partition(b',')[0])
    return _mark(line[:_NAME_END])


def _last_field(line: bytes) -> bytes:
    if b',' not in line[:_FIELDS_END]:
        return _mark(line[_FIELDS_END:_FIELDS_END + _NAME_END])
    first, *fields = line.split(b',')
    size = 4 if b'*' in first else 8
    if len(fields) != size + 1:
        return b''
    return _mark(fields[size])


def _mark(field: bytes) -> bytes:
    """Return a continuation mark without its first sign, which only tells the width of the fields."""
    return field.strip().lstrip(b'+*').strip()


def are_blank(fields: np.ndarray) -> np.ndarray:
    """Tell which rows of an array of bytes hold only spaces."""
    return np.ascontiguousarray(fields).view(np.uint8).max(axis=1, initial=0) <= ord(' ')


def whole_numbers(fields: np.ndarray, lines: np.ndarray, most: int, label: str, least: int = 0) -> np.ndarray:
    """Return the whole number in each field, with 0 for a blank one. All fields are read at once, digit by digit."""
    columns = np.ascontiguousarray(np.ascontiguousarray(fields)[:, None].view(np.uint8).T)
    values = np.zeros(len(fields))
    digit_runs = np.zeros(len(fields), np.uint8)
    was_digit = np.zeros(len(fields), bool)
    for column in columns[~are_blank(columns)]:
        digit = column - ord('0')
        is_digit = digit < 10
        values = np.where(is_digit, 10 * values + digit, values)
        values[~is_digit & (column > ord(' '))] = np.nan
        digit_runs += is_digit & ~was_digit
        was_digit = is_digit
    values[digit_runs > 1] = np.nan

    bad = first_outside(values, least, most)
    if bad is not None:
        raise FileError(f'{label}, line {lines[bad]}: {decode(fields[bad]).strip()!r} is not an integer from {least} '
                        f'to {most}.')
    return values.astype(np.int64)
