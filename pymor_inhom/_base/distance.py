"""How far the responses of two models are apart."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class SampledError(NamedTuple):
    """Bounds of the modulus of a transform at ascending frequencies, which are the first axis of `errors`."""

    frequencies: np.ndarray
    errors: np.ndarray

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the larger of the two neighbouring samples. Beyond either end, the last one holds."""
        index = np.searchsorted(self.frequencies, frequencies)
        below = self.errors.take(index - 1, axis=0, mode='clip')
        above = self.errors.take(index, axis=0, mode='clip')
        return np.maximum(below, above)


@dataclass(frozen=True, eq=False)
class Distance:
    """Bounds of the difference of two responses, with a row for each output and a column for each input or state.

    Whoever returns one takes a `power` of `s`. With the power one, the responses are replaced by their time
    derivatives, or in discrete time by themselves from step one on. Higher powers have no useful bound over all
    frequencies, but :meth:`at` gives one at each.

    Attributes
    ----------
    gain
        The H-infinity norm: the largest modulus of the difference of their transforms.
    energy
        The L2 norm of the difference of the impulse responses, or of the free ones.
    samples
        Terms whose sum bounds that modulus at each frequency. There are none if only `gain` is known.
    """

    gain: np.ndarray
    energy: np.ndarray
    samples: tuple[SampledError, ...] = ()

    @staticmethod
    def zero(outputs: int, columns: int) -> 'Distance':
        return Distance(np.zeros((outputs, columns)), np.zeros((outputs, columns)))

    @staticmethod
    def of_samples(frequencies: np.ndarray, errors: np.ndarray, power: int = 0) -> 'Distance':
        """Return the norms of a difference times `s^power`.

        Each of the `errors` bounds the difference down to the frequency before, or to zero.
        """
        if power:
            errors = errors * frequencies[:, None, None] ** power
        widths = np.diff(frequencies, prepend=0)
        energy = np.sqrt(np.tensordot(widths, errors ** 2, 1) / np.pi)
        return Distance(errors.max(axis=0), energy, (SampledError(frequencies, errors),))

    def at(self, frequencies: np.ndarray, power: int = 0) -> np.ndarray:
        """Bound the modulus of the difference times `s^power` at these angular frequencies, along a new first axis.

        Estimates of rounding are made for the two norms. Where rounding is all that is left, they may be too small at
        a single frequency.
        """
        errors = np.sum([term.at(frequencies) for term in self._terms], axis=0)
        return np.minimum(errors, self.gain) * frequencies[:, None, None] ** power

    @property
    def _terms(self) -> tuple[SampledError, ...]:
        """The samples, or else the gain as one that holds at all frequencies."""
        if self.samples:
            return self.samples
        return (SampledError(np.zeros(1), self.gain[None]),)

    def __add__(self, other: 'Distance') -> 'Distance':
        return Distance(self.gain + other.gain, self.energy + other.energy, self._terms + other._terms)

    def __mul__(self, factors: float | np.ndarray) -> 'Distance':
        samples = tuple(term._replace(errors=term.errors * factors) for term in self.samples)
        return Distance(self.gain * factors, self.energy * factors, samples)


def largest_value(energy: np.ndarray, energy_of_slope: np.ndarray) -> np.ndarray:
    """Bound a function that starts at zero by the L2 norms of itself and its derivative: `e(t)^2 <= 2 |e| |e'|`."""
    return np.sqrt(2 * energy) * np.sqrt(energy_of_slope)
