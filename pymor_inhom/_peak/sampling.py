"""Step responses on a graded grid: a quick estimate of a peak, for ranking models. It bounds nothing.

A `Grid` samples the responses of each model, and `sampled_peak` is the worst case of the samples of a difference.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymor_inhom._linalg.dense.doubling import expm1
from pymor_inhom._linalg.dense.hold import with_held_input
from pymor_inhom._peak.responses import StepResponses
from pymor_inhom._peak.ringing import LIFETIME, radians

# The number of points for each doubling of the time lies between these.
_FEWEST = 16
_MOST = 128

_ALIASED = 8 * _MOST  # radians from which a mode turns too far between two points to show its variation
_TINY_POLE = 1e-9  # stands in for a discrete pole at zero, which has no logarithm


@dataclass(frozen=True)
class Grid:
    """`points` multiples of `step` from zero on, then `points / 2` for each of some `doublings` of the time.

    If it is `aliased`, the variation of a response comes from samples of its derivative, which are right on average.
    """

    step: float
    points: int
    doublings: int
    end: float
    aliased: bool

    @classmethod
    def for_poles(cls, poles: np.ndarray, discrete: bool, T: float) -> 'Grid':
        """Return a grid that follows these poles, as far as its size allows, until they fade or the time is `T`."""
        if discrete:
            poles = np.log(np.where(poles == 0, _TINY_POLE, poles).astype(complex))
        angle = float(radians(poles, T).max())
        points = 2 * int(2 ** np.ceil(np.log2(np.clip(angle, _FEWEST, _MOST))))

        last_time = T
        if np.isinf(T):
            lifetimes = LIFETIME / np.maximum(-poles.real, 0.0)
            last_time = float(lifetimes.max())

        # The first, even points cover the fastest time constant. In discrete time they are single steps.
        if discrete:
            doublings = _doublings(points, last_time)
            step = 1.0
        else:
            doublings = 0
            if poles.any():
                doublings = _doublings(1 / np.abs(poles).max(), last_time)
            step = last_time / 2.0 ** doublings / points
        return cls(step, points, doublings, end=T, aliased=angle > _ALIASED)

    @cached_property
    def _times(self) -> np.ndarray:
        """The points up to the `end`, which in discrete time may lie before the last."""
        multiples: list[np.ndarray] = [np.arange(self.points, dtype=float)]
        for k in range(self.doublings):
            multiples.append(np.arange(self.points // 2, self.points) * 2.0 ** (k + 1))
        times = self.step * np.concatenate(multiples)
        return times[times <= self.end]

    def sample(self, responses: StepResponses) -> np.ndarray:
        """Return the responses at the points, with the axes points, columns and outputs."""
        A, B, C = responses.change, responses.B, responses.C
        signals = slice(responses.signals)
        with np.errstate(all='ignore'):
            # The work grows with the number of vectors that go through the steps, so those of the cheaper side do.
            if B.shape[1] <= len(C):
                samples, slopes = self._products(B.T, A.T, C.T, responses.discrete)
            else:
                samples, slopes = (M.swapaxes(1, 2) for M in self._products(C, A, B, responses.discrete))
            if self.aliased:
                widths = np.diff(self._times, prepend=0)[:, None, None]
                slopes_before = np.roll(slopes[:, signals], 1, axis=0)  # at the start of the interval before each point
                samples[:, signals] = np.cumsum(widths * slopes_before, axis=0)
        return samples + responses.D.T

    def _products(self, left: np.ndarray, A: np.ndarray, right: np.ndarray, discrete: bool
                  ) -> tuple[np.ndarray, np.ndarray]:
        """Return the integral of `left e^(At) right` up to each point, and on an aliased grid its values there.

        Each pass advances all rows so far by the time `h` that they cover, and so doubles that time. A row of
        `left e^(At)` gains `row @ change`, with `change = e^(Ah) - I`. Its integral also gains the integral up to `h`.
        """
        count, n = left.shape
        change, integral = (A, left) if discrete else _first_step(left, A, self.step)
        rows = np.zeros((1, count, n))
        if self.aliased:
            rows = np.hstack([rows, left[None]])
        width = rows.shape[1]

        products = [rows @ right]
        for _ in range(int(np.log2(self.points)) + self.doublings):
            if len(rows) == self.points:
                rows = rows[::2]
            later = rows + (rows.reshape(len(rows) * width, n) @ change).reshape(rows.shape)
            later[:, :count] += integral
            flat = later.reshape(len(later) * width, n) @ right
            products.append(flat.reshape(len(later), width, right.shape[1]))
            rows = np.concatenate([rows, later])
            integral = 2 * integral + integral @ change
            change = change @ change + 2 * change
        samples = np.concatenate(products)[:len(self._times)]
        return samples[:, :count], samples[:, count:]


def _first_step(left: np.ndarray, A: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `e^(A step) - I`, and the integral of `left e^(At)` over that step."""
    # The rows act as held inputs of the transposed model, scaled so that they add nothing to the norm.
    scale = float(np.linalg.norm(left)) * step
    if scale == 0:
        scale = 1.0
    n = len(A)
    whole = expm1(with_held_input(A.T, left.T / scale) * step).T
    return np.ascontiguousarray(whole[:n, :n]), scale * whole[n:, :n]


def _doublings(first: float, last: float) -> int:
    """Return how often the time `first` must be doubled to reach `last`."""
    return max(int(np.ceil(np.log2(last / first))), 0)


def sampled_peak(samples: np.ndarray, signals: int) -> np.ndarray:
    """Return the worst case of each output over the points, if the first `signals` inputs switch there."""
    with np.errstate(all='ignore'):
        changes = np.diff(samples[:, :signals], axis=0, prepend=0)
        of_signals = np.cumsum(np.abs(changes).sum(axis=1), axis=0)
        of_constants = np.abs(samples[:, signals:]).sum(axis=1)
        return (of_signals + of_constants).max(axis=0)
