"""Users' text and bounds, as they are printed."""

from decimal import ROUND_CEILING, Context


def plain(text: object) -> str:
    """Return one line without control characters, which could steer a terminal or end a comment."""
    line = str(text).replace('\n', ' ').replace('\t', ' ')
    return ''.join(character if character.isprintable() else ascii(character)[1:-1] for character in line)


def rounded_up(bound: float) -> str:
    """Return three digits of a bound, which must still be one."""
    digits = Context(prec=3, rounding=ROUND_CEILING).create_decimal(repr(float(bound)))
    return f'{float(digits):.3g}'
