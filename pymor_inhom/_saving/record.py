"""The entries of a saved model, which are checked as they are read."""

from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

# For a file the values are arrays, numbers and text. For a pickle a few are other objects.
Entries: TypeAlias = dict[str, Any]

_LARGEST_INTEGER = 2**53  # up to which doubles hold every whole number


def prefixed(prefix: str, entries: Entries) -> Entries:
    return {f'{prefix}_{name}': value for name, value in entries.items()}


class ModelSizes(NamedTuple):
    """What the arrays of a file must fit. `starts` counts the columns of `X0`, and `field` the entries of a field."""

    order: int
    inputs: int
    outputs: int
    starts: int
    discrete: bool
    field: int | None = None


class Record:
    """The content of a file. What is missing, or of another kind or shape than asked for, raises a `ValueError`.

    Numbers must be finite. Those that are asked for as a `bound` may be infinite, but not negative.

    Parameters
    ----------
    values
        The entries by their names.
    label
        What messages call the file.
    prefix
        The record shows the entries whose names begin so, without that beginning.
    """

    pickled = False

    def __init__(self, values: Mapping[str, Any], label: str, prefix: str = '') -> None:
        self.label = label
        self._values = values
        self._prefix = prefix

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._values

    def names(self) -> list[str]:
        return [name.removeprefix(self._prefix) for name in self._values if name.startswith(self._prefix)]

    def part(self, prefix: str) -> 'Record | None':
        """Return the entries that were `prefixed` so, or `None` if there are none."""
        beginning = f'{self._prefix}{prefix}_'
        if not any(name.startswith(beginning) for name in self._values):
            return None
        return type(self)(self._values, self.label, beginning)

    def required_part(self, prefix: str) -> 'Record':
        part = self.part(prefix)
        if part is None:
            self.refuse(f'{prefix}_*', 'is missing')
        return part

    def refuse(self, name: str, problem: str) -> NoReturn:
        raise ValueError(f'{self.label} is damaged: {self._prefix}{name} {problem}.')

    def matrix(self, name: str, rows: int | None = None, columns: int | None = None, *, bound: bool = False
               ) -> np.ndarray:
        values = self._numbers(name, bound)
        if values.ndim != 2 or rows not in (None, values.shape[0]) or columns not in (None, values.shape[1]):
            self._refuse_shape(name, values)
        return np.ascontiguousarray(values)

    def vector(self, name: str, length: int | None = None, *, bound: bool = False) -> np.ndarray:
        values = self._numbers(name, bound)
        is_matrix = values.size > 0 and values.squeeze().ndim > 1
        if is_matrix or length not in (None, values.size):
            self._refuse_shape(name, values)
        return values.ravel()

    def number(self, name: str, *, bound: bool = False) -> float:
        return float(self.vector(name, 1, bound=bound)[0])

    def count(self, name: str) -> int:
        value = self.number(name)
        if value < 1 or value != int(value):
            self.refuse(name, 'is not a whole number of at least 1')
        return int(value)

    def integers(self, name: str, length: int | None = None) -> np.ndarray:
        values = self.vector(name, length)
        if (values != np.round(values)).any() or (abs(values) > _LARGEST_INTEGER).any():
            self.refuse(name, 'is not a list of whole numbers')
        return values.astype(np.int64)

    def indices(self, name: str, size: int, length: int | None = None) -> np.ndarray:
        """Return positions, counted from 0, in something of this size."""
        values = self.integers(name, length)
        if ((values < 0) | (values >= size)).any():
            self.refuse(name, f'is not between 0 and {size - 1}')
        return values

    def text(self, name: str) -> str:
        value = self._array(name, 'U', 'text')
        if value.size > 1:
            self.refuse(name, 'is not one text')
        return str(value.item()) if value.size else ''

    def content(self, name: str) -> str | np.ndarray:
        """Return text or numbers, with no check of their values."""
        value = self._array(name, 'Ubiuf', 'text or an array of real numbers')
        if value.dtype.kind == 'U':
            return self.text(name)
        return value.astype(float)

    def extra(self, name: str, default: Any = None) -> Any:
        """Return an entry that only a pickle holds. For a file the result is `default`."""
        return default

    def _array(self, name: str, kinds: str, expected: str) -> np.ndarray:
        """Return an entry whose `dtype.kind` is one of `kinds`."""
        if name not in self:
            self.refuse(name, 'is missing')
        value = self._values[self._prefix + name]
        if not isinstance(value, np.ndarray) or value.dtype.kind not in kinds:
            self.refuse(name, f'is not {expected}')
        return value

    def _numbers(self, name: str, bound: bool) -> np.ndarray:
        values = self._array(name, 'biuf', 'an array of real numbers').astype(float)
        if bound and not (values >= 0).all():
            self.refuse(name, 'is negative or NaN')
        if not bound and not np.isfinite(values).all():
            self.refuse(name, 'is not finite')
        return values

    def _refuse_shape(self, name: str, values: np.ndarray) -> NoReturn:
        self.refuse(name, f'has the shape {values.shape}, which does not fit the model')


class PickledRecord(Record):
    """The entries in a pickle. They are neither checked nor copied, so that the model comes back exactly as it was."""

    pickled = True

    def matrix(self, name: str, rows: int | None = None, columns: int | None = None, *, bound: bool = False
               ) -> np.ndarray:
        return self._values[self._prefix + name]

    def vector(self, name: str, length: int | None = None, *, bound: bool = False) -> np.ndarray:
        return np.ravel(self._values[self._prefix + name])

    def text(self, name: str) -> str:
        return self._values[self._prefix + name]

    def extra(self, name: str, default: Any = None) -> Any:
        return self._values.get(self._prefix + name, default)
