"""A short list of a model's outputs, whose largest is close to the largest of all, for everything within ranges.

An output is dropped if it never exceeds some convex combination of the listed ones by more than its allowance, since no
such combination exceeds the largest of them. That is proved by `ReachableSet.support`. All else here only proposes
combinations, so it decides how short the list is, and not whether it holds.

The search follows Clarkson's method for redundant constraints. For one output after the other, cutting planes either
find a combination, or a reachable point at which the list is too low. Then the list gains the largest output there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from scipy.optimize import nnls

from pymor_inhom._base.arrays import OUTPUT_ROUNDING
from pymor_inhom._base.progress import task
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._peak.field.reachable import ReachableSet
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._peak.responses import responses
from pymor_inhom._problem.dense_model import DenseModel

_DISTANCE_SHARE = 0.05  # of the smallest allowance, which the outer bound of the reachable set may use up
_LACKING = 0.8  # the list grows once it is this share of an allowance too low, as the rest takes long to decide
_CLOSENESS = 0.1  # the weight of a combination's distance from the output, without which cutting planes oscillate
_AXES = 32  # of the reachable set, along which that distance is measured; more slow the fits and shorten no list
_FIRST_CUTS = 12  # of the known points, at which an output comes closest to the list's largest
_NEIGHBOURS = 32  # of the listed outputs, which may enter a combination; distant ones would cost time and not help
_MOST_ROUNDS = 100  # of cutting planes; an output that is still undecided then is listed
_FIRST_BATCH = 8  # the first outputs fill the list, so few of them are tried at once
_BATCH_ENTRIES = 2**20  # of the polygons of a batch of outputs: 8 MiB
_LARGEST_BATCH = 256  # beyond this, products of matrices get no faster
_REMEMBERED = 2048  # dropped outputs, whose combinations are the first guess for their neighbours


class ShortList(NamedTuple):
    """The indices of the listed outputs. No output exceeds their largest by more than its nonnegative `excess`."""

    kept: np.ndarray
    excess: np.ndarray

    @staticmethod
    def of_all(count: int) -> 'ShortList':
        return ShortList(np.arange(count), np.zeros(count))


@task('Choosing the nodes that can be the hottest')
def short_list(model: DenseModel, inputs: Ranges, coefficients: Ranges, T: float, allowances: np.ndarray) -> ShortList:
    """Return a list for `[0, T]` on which the excess of each output is at most its allowance."""
    count = len(model.C)
    if not (np.isfinite(allowances).all() and allowances.min() > 0):
        return ShortList.of_all(count)

    with serial_blas():
        # All outputs are mixed of as many as the model has states and inputs.
        mixing, R = spla.qr(np.hstack([model.C, model.D]), mode='economic')
        few_outputs = model.with_outputs(R[:, :model.order], R[:, model.order:])
        longest_difference = 2 * np.linalg.norm(mixing, axis=1).max()
        accuracy = _DISTANCE_SHARE * allowances.min() / longest_difference
        reachable = ReachableSet.of(responses(few_outputs, inputs, coefficients), T, accuracy)
        if np.isinf(reachable.distance):
            return ShortList.of_all(count)

        # The mixing and the combinations are rounded, relative to the outputs without any cancellation.
        rounding = OUTPUT_ROUNDING * len(R) * reachable.radius
        if rounding > _DISTANCE_SHARE * allowances.min():
            return ShortList.of_all(count)
        kept, excess = _Search(mixing, reachable, allowances - rounding).run()
    return ShortList(kept, excess + rounding)


@dataclass
class _Undecided:
    """An output with the best `combination` so far, its `excess` over that, and the points that refuted any."""

    index: int
    combination: np.ndarray
    excess: float
    cuts: np.ndarray


class _Search:
    """Output `j` is `rows[j] @ y` for a point `y` of the reachable set. A combination is such a row too."""

    def __init__(self, rows: np.ndarray, reachable: ReachableSet, allowances: np.ndarray) -> None:
        self._rows = rows
        self._reachable = reachable
        self._allowances = allowances
        self._positions = rows @ reachable.axes()[:, :_AXES]  # outputs that are close here have like responses
        self._excess = np.zeros(len(rows))

        # Each of these points has put an output on the list.
        _, self._points = reachable.support(rows[:1])
        first = int(np.argmax(rows @ self._points[0]))
        self._kept = [first]
        self._combinations = {first: rows[first]}

    def run(self) -> ShortList:
        # In a random order, the first outputs come from everywhere, and the later ones have decided neighbours.
        waiting = np.random.default_rng(0).permutation(len(self._rows))
        largest = int(np.clip(_BATCH_ENTRIES // self._reachable.size, _FIRST_BATCH, _LARGEST_BATCH))
        size = _FIRST_BATCH
        while len(waiting):
            self._decide(waiting[:size])
            waiting = waiting[size:]
            size = min(2 * size, largest)
        kept = np.unique(self._kept)
        self._excess[kept] = 0
        return ShortList(kept, self._excess)

    def _decide(self, batch: np.ndarray) -> None:
        """Drop or list each of these outputs."""
        shortfalls = (self._rows[self._kept] @ self._points.T).max(axis=0) - self._rows[batch] @ self._points.T
        closest = np.argsort(shortfalls, axis=1)[:, :_FIRST_CUTS]
        proposals = self._first_guesses(batch)
        undecided = [_Undecided(j, proposal, np.inf, self._points[cuts])
                     for j, proposal, cuts in zip(batch.tolist(), proposals, closest, strict=True)]

        for _ in range(_MOST_ROUNDS):
            undecided = self._refuted(undecided, proposals)
            # Going half the way from the best combination damps the oscillation of cutting planes.
            halfway = {output.index: (output.combination + self._fit(output)) / 2 for output in undecided}
            listed = set(self._kept)
            undecided = [output for output in undecided if output.index not in listed]
            if not undecided:
                return
            proposals = np.array([halfway[output.index] for output in undecided])
        self._kept += [output.index for output in undecided]

    def _first_guesses(self, batch: np.ndarray) -> np.ndarray:
        """Return for each output the combination of the nearest one that is known to have any."""
        known = list(self._combinations)
        positions = self._positions[known]
        distances = (positions ** 2).sum(axis=1) - 2 * self._positions[batch] @ positions.T  # but for a constant
        return np.array([self._combinations[known[k]] for k in distances.argmin(axis=1)])

    def _refuted(self, outputs: list[_Undecided], proposals: np.ndarray) -> list[_Undecided]:
        """Drop the outputs whose proposed combination is proved to do. Return the others, each with a further cut."""
        indices = [output.index for output in outputs]
        excesses, worst_points = self._reachable.support(self._rows[indices] - proposals)
        remaining = []
        for output, proposal, excess, point in zip(outputs, proposals, excesses, worst_points, strict=True):
            allowance = self._allowances[output.index]
            if excess <= allowance:
                self._excess[output.index] = max(excess, 0.0)
                if len(self._combinations) < _REMEMBERED:
                    self._combinations[output.index] = proposal
                continue
            is_first_guess = np.isinf(output.excess)
            if not is_first_guess and (self._rows[output.index] - proposal) @ point <= _LACKING * allowance:
                # The bound fails by the distance of the reachable set alone, which no cut can lower.
                self._kept.append(output.index)
                continue
            if excess < output.excess:
                output.combination, output.excess = proposal, excess
            output.cuts = np.vstack([output.cuts, point])
            remaining.append(output)
        return remaining

    def _fit(self, output: _Undecided) -> np.ndarray:
        """Return a combination that suits the cuts. The list first gains what these show that it lacks."""
        while True:
            combination, shortfalls = self._least_squares(output)
            if not shortfalls.any():
                return combination
            # By duality, a combination can do only if the list is high enough at this mean of the cuts.
            point = shortfalls @ output.cuts / shortfalls.sum()
            largest_listed = (self._rows[self._kept] @ point).max()
            if self._rows[output.index] @ point - _LACKING * self._allowances[output.index] <= largest_listed:
                return combination
            missing = int(np.argmax(self._rows @ point - _LACKING * self._allowances))
            self._kept.append(missing)
            self._points = np.vstack([self._points, point])

    def _least_squares(self, output: _Undecided) -> tuple[np.ndarray, np.ndarray]:
        """Return a combination that is close to the output and hardly below it at the cuts, and by how much it is."""
        allowance = self._allowances[output.index]
        listed = self._rows[self._kept]
        offsets = (self._positions[self._kept] - self._positions[output.index]) / allowance
        margins = output.cuts @ (listed - self._rows[output.index]).T / allowance
        nearest = np.argsort((offsets ** 2).sum(axis=1))[:_NEIGHBOURS]
        used = np.union1d(nearest, margins.argmax(axis=1))

        # The unknowns are the weights, and the surplus at each cut. All rows but the last are homogeneous, so that one
        # need only keep the weights from zero.
        cuts = len(margins)
        of_weights = np.vstack([margins[:, used], _CLOSENESS * offsets[used].T, np.ones(len(used))])
        matrix = np.hstack([of_weights, -np.eye(len(of_weights), cuts)])
        target = np.zeros(len(matrix))
        target[-1] = 1
        try:
            weights = nnls(matrix, target)[0][:len(used)]
        except (RuntimeError, np.linalg.LinAlgError):  # It has not converged, which costs no more than this round.
            return output.combination, np.zeros(cuts)
        if not weights.any():
            return output.combination, np.zeros(cuts)
        weights /= weights.sum()
        return weights @ listed[used], np.maximum(-margins[:, used] @ weights, 0)
