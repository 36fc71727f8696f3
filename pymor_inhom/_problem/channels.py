"""The labels of a model's inputs, outputs and initial coefficients."""

import re
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

_LETTERS = {'inputs': 'u', 'outputs': 'y', 'coefficients': 'z'}  # for channels without a label
KINDS = tuple(_LETTERS)

# The space tells a unit from an index, as in `u[0]`. No unit is a mere number, but for 1.
_WITH_UNIT = re.compile(r'(.*\S)(?:\s+\[([^\[\]]*)\]|\[([^\[\]]*[^\[\]\d\s,][^\[\]]*)\])\s*', re.DOTALL)


@dataclass(frozen=True)
class Channels:
    """The labels of a model's `inputs`, `outputs` and `coefficients`. A kind without labels has an empty tuple.

    A label is any text. If it ends in square brackets, as `'power [W]'` does, they hold the unit.

    Examples
    --------
    >>> channels = Channels(inputs=['power [W]'])
    >>> channels.inputs, channels.outputs, channels.labels('outputs', 2)
    (('power [W]',), (), ('y1', 'y2'))
    """

    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    coefficients: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for kind in KINDS:
            object.__setattr__(self, kind, _as_labels(getattr(self, kind), kind))

    def labels(self, kind: str, count: int) -> tuple[str, ...]:
        """Return the labels of one kind, or else `count` numbered ones."""
        return getattr(self, kind) or tuple(f'{_LETTERS[kind]}{j + 1}' for j in range(count))

    def check(self, **counts: int) -> None:
        """Raise a `ValueError` if one of these kinds has labels, but not that many."""
        for kind, count in counts.items():
            if (found := len(getattr(self, kind))) not in (0, count):
                raise ValueError(f'{kind} must have one label per {kind[:-1]}, which makes {count}, got {found}.')

    def fitting(self, **counts: int) -> 'Channels':
        """Return these channels, without the labels of those kinds whose number is another."""
        return Channels(*(labels if counts.get(kind, len(labels)) == len(labels) else ()
                          for kind, labels in vars(self).items()))


def _as_labels(labels: Any, kind: str) -> tuple[str, ...]:
    if isinstance(labels, str):
        labels = [labels]
    if not isinstance(labels, Iterable) or isinstance(labels, Mapping | Set):
        raise TypeError(f"{kind} must be a list of labels such as 'power [W]', got {type(labels).__name__}.")
    labels = tuple(labels)
    for label in labels:
        if not isinstance(label, str):
            raise TypeError(f"Each label in {kind} must be text such as 'power [W]', got {label!r}.")
    return tuple(map(str, labels))


def channels_of(model: Any) -> Channels:
    """Return the channels of any model; without labels if it is one of pyMOR's own."""
    return getattr(model, 'channels', None) or Channels()


def split_label(label: str) -> tuple[str, str]:
    """Return the name and the unit, which is empty if the label has none.

    Examples
    --------
    >>> split_label('fin tip [K]'), split_label('power[W]'), split_label('u[0]')
    (('fin tip', 'K'), ('power', 'W'), ('u[0]', ''))
    """
    match = _WITH_UNIT.fullmatch(label)
    return (match[1].strip(), (match[2] or match[3] or '').strip()) if match else (label.strip(), '')
