"""The search for the order of a parametric model, between the fit at some values and the search of the whole box."""

from typing import NamedTuple

import numpy as np

from pymor_inhom._base.logs import get_logger
from pymor_inhom._certificate.peak.over_box import SampledErrors
from pymor_inhom._certificate.peak.ranges import Ranges
from pymor_inhom._problem.symmetric import SymmetricModel
from pymor_inhom.reductors._parts.box_fit import SubspaceFit

_AIM = 0.93  # of a fit, as a share of what is allowed: the error between its values and times is a little larger
_REFITS = 3  # of one order, each with the worst values of the last search added
_RESOLUTION = 25  # orders are told apart if they differ by one part in so many
_logger = get_logger('pymor_inhom.box')


class Candidate(NamedTuple):
    """A reduced model, its basis in the master, and the largest bound of each output that the search has found."""

    model: SymmetricModel
    V: np.ndarray
    bound: np.ndarray


class BoxSearch:
    """Looks for projections whose largest ratio of peak error to `scales`, over outputs and values, is small."""

    def __init__(self, errors: SampledErrors, drives: Ranges, scales: np.ndarray) -> None:
        self._errors, self._scales = errors, scales
        self._fit = SubspaceFit(errors, drives, scales)
        self._order = errors.master.model.order

    def best(self, r: int) -> Candidate:
        """Return the candidate of at most this order with the smallest bound that was found."""
        return self._refitted(self._fit.first(min(r, self._order)), 0.0)

    def smallest(self, largest: int) -> Candidate:
        """Return a candidate of low order whose bounds are within the scales, or else the best of the largest order."""
        fit, largest = self._fit, min(largest, self._order)
        aim = _AIM * (1 - (self._errors.largest_distance / self._scales).max(initial=0))
        high = 1
        while high < largest and fit.error(fit.first(high)) > aim:
            high = min(high + 1 + high // 4, largest)
        low, Z = high // 4, fit.first(high)
        while aim > 0 and high - low > 1 + high // _RESOLUTION:
            middle = (low + high) // 2
            error, fitted = fit.improve(fit.first(middle), aim)
            _logger.info(f'With {middle} states, the error at {len(fit.points)} values is {error:.3g} times tol.')
            low, high, Z = (low, middle, fitted) if error <= aim else (middle, high, Z)
        candidate = self._refitted(Z, aim)
        while self._ratio(candidate) > 1 and high < largest:
            high = min(high + 1 + high // _RESOLUTION, largest)
            candidate = self._refitted(fit.first(high), aim)
        return candidate

    def _ratio(self, candidate: Candidate) -> float:
        return float((candidate.bound / self._scales).max(initial=0))

    def _refitted(self, Z: np.ndarray, aim: float) -> Candidate:
        """Fit and search in turns, until the search finds nothing worse than the fit knew, or the scales are met."""
        fit, candidates = self._fit, []
        for _ in range(_REFITS):
            error, Z = fit.improve(Z, aim * _AIM)
            model, V = fit.projection(Z)
            points = self._errors.worst_points(model)
            candidates.append(Candidate(model, V, self._errors.bound(model, points)))
            ratio = self._ratio(candidates[-1])
            _logger.info(f'With {model.order} states, a search of the box finds {candidates[-1].bound.max():.3g}.')
            fit.add(points)
            if (aim > 0 and ratio <= 1) or _AIM * fit.error(Z) <= error and not 0 < error <= aim:
                break
        return min(candidates, key=self._ratio)
