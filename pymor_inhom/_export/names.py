"""Users' text as identifiers that C, FMI and SPICE all accept."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from itertools import count


def identifier(text: str, fallback: str) -> str:
    """Return ASCII letters, digits and single underscores, with a letter first.

    Examples
    --------
    >>> identifier('fin tip', 'y1'), identifier('Δθ (Kühler)', 'y1'), identifier('2nd', 'y1'), identifier('温度', 'y1')
    ('fin_tip', 'Delta_theta_Kuhler', 'y1_2nd', 'y1')
    """
    letters = ''.join(map(_spelt, unicodedata.normalize('NFKD', text)))
    words = re.findall('[A-Za-z0-9]+', letters)
    return '_'.join(words if words and words[0][0].isalpha() else [fallback, *words])


def _spelt(character: str) -> str:
    """Drop an accent, and spell out a Greek letter."""
    if unicodedata.combining(character):
        return ''
    if match := re.fullmatch(r'GREEK (SMALL|CAPITAL) LETTER (\w+)', unicodedata.name(character, '')):
        name = match[2].lower().replace('lamda', 'lambda')
        return f' {name if match[1] == "SMALL" else name.capitalize()} '
    return character.replace('ß', 'ss')


def unique(names: Sequence[str], reserved: Collection[str] = ()) -> list[str]:
    """Number the names that repeat or are reserved, in either case. All others stay as they are.

    Examples
    --------
    >>> unique(['T', 't', 't_2', 'time'], reserved={'time'})
    ['T', 't_3', 't_2', 'time_2']
    """
    wanted, taken, result = {name.lower() for name in names}, set(reserved), []
    for name in names:
        if name.lower() in taken:
            name = next(new for k in count(2) if (new := f'{name}_{k}').lower() not in taken | wanted)
        taken.add(name.lower())
        result.append(name)
    return result
