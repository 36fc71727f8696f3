"""The ranking of balanced truncations of a peak master. See docs/methods/peak.md.

They differ in the weight of the starts and in a shift. Samples of their step responses rank them, and only the most
promising ones get a bound. A symmetric model of higher order also gets fitted Galerkin projections.
"""

from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymor_inhom._base.arrays import EPS, svd
from pymor_inhom._gramians.balancing import is_stable
from pymor_inhom._linalg.dense.doubling import Doubling, levels_for
from pymor_inhom._linalg.dense.schur import SchurForm, row_space
from pymor_inhom._peak.field.nodes import watched_rows
from pymor_inhom._peak.reference import MinimalMaster
from pymor_inhom._peak.responses import responses
from pymor_inhom._peak.sampling import Grid, sampled_peak
from pymor_inhom._problem.dense_model import DenseModel
from pymor_inhom.reductors._peak.galerkin import GalerkinBases, has_modes
from pymor_inhom.reductors._peak.ranking import Ranking, Truncation
from pymor_inhom.reductors._peak.request import PeakRequest, Tolerances, order_step

_START_WEIGHTS = (0.1, 0.3, 1.0, 3.0)  # beside the inputs
_SHIFT_POSITIONS = (0.0, 0.25, 0.5)  # between the slowest (0) and the fastest (1) pole, on a logarithmic scale
_SMALLEST_SHIFT = 1e-3  # on a window, times 1 / T: as good as none, but allows for integrators
_LOWER_ORDERS = 3  # are tried after the last success, since the error does not fall monotonically
_LOW_ORDER = 31  # up to here a trial takes milliseconds, and a fit would save a state or two at most
_FEWEST_BALANCINGS = 4  # above that order, each doubling of it drops the worse half of them, down to so many
_FIT_GAIN = 0.2  # a fit is looked for among the orders that are lower than a truncation's by up to this share
_FINALISTS = 3  # truncations of one order that get a bound, after all were sampled


class _Estimated(NamedTuple):
    """A truncation with its sampled error, as the largest ratio to the scales. That bounds nothing."""

    error: float
    truncation: Truncation


class _ShiftedBalancing:
    """The balanced truncations for the Gramian factors `L` and `R`, in which starts enter by `(A - shift I) X0`."""

    def __init__(self, master: DenseModel, L: np.ndarray, R: np.ndarray, shift: float) -> None:
        n = master.order
        U, values, Vt = svd(L.T @ R)
        above_rounding = values > n * EPS * values.max(initial=0)
        self.rank = min(int(np.count_nonzero(above_rounding)), n)
        scale = 1 / np.sqrt(values[:self.rank])
        self._V = R @ Vt[:self.rank].T * scale
        self._W = L @ U[:, :self.rank] * scale
        self._master = master
        self._shifted = master.change - shift * np.eye(n)

    def truncate(self, r: int) -> Truncation:
        V, W = self._V[:, :r], self._W[:, :r]
        W = np.linalg.solve(W.T @ V, W.T).T
        # The reduced start is the one that acts on the shifted system as the projection of the master's start does.
        forcing = W.T @ self._shifted
        initial_map = np.linalg.solve(forcing @ V, forcing)
        return Truncation(self._master.project(V, W, initial_map), V, W, initial_map)


class BalancedRanking(Ranking):
    """Of more outputs than the master has states, as of a field, its estimates watch only some."""

    def __init__(self, master: MinimalMaster, request: PeakRequest, tolerances: Tolerances) -> None:
        super().__init__(master, request, tolerances)
        self._master = master.with_all_outputs(of_origin=False)
        self._schur = SchurForm(self._master.A, self._master.discrete)

        scales = tolerances.with_nodes(len(self._master.C) - len(tolerances.outputs))
        self._rows = rows = self._watched_rows(scales, len(tolerances.outputs))
        self._master = self._master.with_outputs(self._master.C[rows], self._master.D[rows])
        self._scales = scales[rows]

        self._grid = Grid.for_poles(self._schur.poles, self._master.discrete, self._T)
        self._master_samples = self._grid.sample(responses(self._master, self._inputs, self._coefficients))
        self._make_galerkin = partial(GalerkinBases, master, request, tolerances)
        self._estimates: dict[int, dict[_ShiftedBalancing, _Estimated]] = {}

    def _watched_rows(self, scales: np.ndarray, outputs: int) -> np.ndarray:
        """Return the rows for estimates. The first so many are the model's outputs, which all count if few."""
        master = self._master
        if len(master.C) <= master.order:
            return np.arange(len(master.C))
        of_inputs, of_starts = self._reachable
        shifted = master.change - self._shifts[0] * np.eye(master.order)
        directions, _, _ = svd(np.hstack([of_inputs, shifted @ of_starts]))
        rows = watched_rows(master.C / scales[:, None], directions)
        if outputs <= master.order:
            return np.union1d(np.arange(outputs), rows)
        return rows

    def best(self, largest: int) -> Truncation:
        top = min(largest, self._highest_order)
        estimated: list[_Estimated] = []
        for r in range(top, -1, -1):
            estimated += self._finalists_of(r)
            if estimated and r <= max(top - _LOWER_ORDERS, 1):
                break
        if top > _LOW_ORDER and self._galerkin:
            estimated.append(self._fitted(self._galerkin, top, target=0.0))
        finalists = [truncation for _, truncation in _most_promising(estimated)]
        if largest >= self._master.order:
            identity = np.eye(self._master.order)
            finalists.append(Truncation(self._master, identity, identity, identity))
        return min(finalists, key=self._scaled_bound)

    def smallest(self, largest: int) -> Truncation | None:
        target = self._share_left()
        top = min(largest, self._highest_order)
        failed = 0
        while target > 0:
            r = self._lowest_order(target, failed, top)
            if r is None:
                break
            fitted = self._fitted_below(r, target) if failed == 0 else []
            for error, truncation in fitted + self._finalists_of(r):
                if error <= target and self._scaled_bound(truncation) <= 1:
                    return truncation
            # The grid misses something here, and probably as much at the next orders.
            error, truncation = self._finalists_of(r)[0]
            seen_share = error / self._scaled_bound(truncation)
            target = min(target, max(seen_share, target / 2))
            failed = r
        return None

    def _lowest_order(self, target: float, failed: int, top: int) -> int | None:
        """Return an order in `(failed, top]` whose estimate meets the target, while those just below it do not."""
        def meets(r: int) -> bool:
            return any(error <= target for error, _ in self._finalists_of(r))

        def success_below(r: int) -> int | None:
            step = order_step(r)
            lowest = max(r - max(_LOWER_ORDERS, step), failed + 1)
            for order in range(r - step, lowest - 1, -step):
                if meets(order):
                    return order
            return None

        # Double the stride until an order meets the target, and then bisect.
        low = high = failed
        stride = 1
        while high == failed or not meets(high):
            if high == top:
                return success_below(top)
            low = high
            high = min(high + stride, top)
            stride *= 2
        while high - low > order_step(high):
            middle = (low + high) // 2
            if meets(middle):
                high = middle
            else:
                low = middle
        while (lower := success_below(high)) is not None:
            high = lower
        return high

    def _fitted_below(self, r: int, target: float) -> list[_Estimated]:
        """Return the Galerkin projections below the order `r` that bisection finds within the target, lowest first."""
        if r <= _LOW_ORDER or self._galerkin is None:
            return []
        found: list[_Estimated] = []
        low, high = int((1 - _FIT_GAIN) * r), r
        while high - low > order_step(high):
            middle = (low + high) // 2
            fitted = self._fitted(self._galerkin, middle, target)
            if fitted.error <= target:
                found.insert(0, fitted)
                high = middle
            else:
                low = middle
        return found

    def _fitted(self, galerkin: GalerkinBases, r: int, target: float) -> _Estimated:
        truncation = galerkin.fitted(r, target)
        whole = truncation.with_all_outputs(self._minimal)
        return _Estimated(self._estimate(whole.with_outputs(whole.C[self._rows], whole.D[self._rows])), truncation)

    @cached_property
    def _galerkin(self) -> GalerkinBases | None:
        return self._make_galerkin() if has_modes(self._minimal) else None

    def _finalists_of(self, r: int) -> list[_Estimated]:
        """Return the most promising truncations of order `r`."""
        return _most_promising(list(self._estimates_of(r).values()))

    def _estimates_of(self, r: int) -> dict[_ShiftedBalancing, _Estimated]:
        if r not in self._estimates:
            estimates = {}
            for balancing in self._balancings_for(r):
                with suppress(np.linalg.LinAlgError):  # a pole of the truncation lies on the shift
                    truncation = balancing.truncate(r)
                    estimates[balancing] = _Estimated(self._estimate(truncation.model), truncation)
            self._estimates[r] = estimates
        return self._estimates[r]

    def _balancings_for(self, r: int) -> list[_ShiftedBalancing]:
        """Return the balancings that are tried at this order: above a low one, those that did best at a lower one.

        That is the last order of the form `2^k - 1`, which the search has tried on its way up.
        """
        if r <= _LOW_ORDER:
            return self._balancings
        earlier = self._estimates_of(2 ** (r.bit_length() - 1) - 1)
        ranked = sorted(earlier, key=lambda balancing: earlier[balancing].error)
        return ranked[:max(len(ranked) // 2, _FEWEST_BALANCINGS)]

    def _estimate(self, model: DenseModel) -> float:
        if np.isinf(self._T) and not is_stable(model.A, model.discrete):
            return np.inf
        steps = responses(model, self._inputs, self._coefficients)
        errors = sampled_peak(self._master_samples - self._grid.sample(steps), steps.signals)
        ratios = np.nan_to_num(errors / self._scales, nan=np.inf, posinf=np.inf)
        return float(ratios.max(initial=0))

    @cached_property
    def _highest_order(self) -> int:
        return max(1, *(balancing.rank for balancing in self._balancings))

    @cached_property
    def _reachable(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gramians' factors for the ranges of the inputs, and for those of the starts."""
        master, inputs, coefficients = self._master, self._inputs, self._coefficients
        # The centres of the inputs only move the equilibrium, so the distance from it is one more start.
        shifted = master.change - self._shifts[0] * np.eye(master.order)
        equilibrium = -np.linalg.solve(shifted, master.B @ inputs.centre)
        starts = np.column_stack([master.X0 * coefficients.radius, master.X0 @ coefficients.centre - equilibrium])
        return self._gramian_factor(master.B * inputs.radius), self._gramian_factor(starts)

    @cached_property
    def _balancings(self) -> list[_ShiftedBalancing]:
        master = self._master
        identity = np.eye(master.order)
        L = self._gramian_factor(master.C.T / self._scales, trans=True)
        R_inputs, R_starts = self._reachable

        weights = _START_WEIGHTS if R_inputs.any() and R_starts.any() else (1.0,)
        balancings = []
        for shift in self._shifts:
            shifted = master.change - shift * identity
            for weight in weights:
                R = np.hstack([R_inputs, weight * shifted @ R_starts])
                balancings.append(_ShiftedBalancing(master, L, R, shift))
        return balancings

    @cached_property
    def _shifts(self) -> list[float]:
        # The master's poles may lie beyond the full model's, as its last states are rough.
        slowest, fastest = self._minimal.origin.rates
        if self._master.discrete:
            rates = np.maximum(np.abs(self._schur.poles - 1), slowest)
        else:
            rates = np.clip(np.abs(self._schur.poles), slowest, fastest)
        rates = np.maximum(rates, 1 / self._T)
        spread = rates.max() / rates.min()
        return [_SMALLEST_SHIFT / self._T, *(rates.min() * spread ** np.array(_SHIFT_POSITIONS))]

    def _gramian_factor(self, B: np.ndarray, trans: bool = False) -> np.ndarray:
        """Return a factor of the master's Gramian on the window."""
        if np.isinf(self._T):
            factor = self._schur.factor(B, trans)
            return factor @ row_space(factor)
        A = self._master.A.T if trans else self._master.A
        levels = None if self._master.discrete else levels_for(A, self._T)
        return Doubling(A, B, self._T, levels).Z


def _most_promising(estimated: list[_Estimated]) -> list[_Estimated]:
    finite = [entry for entry in estimated if np.isfinite(entry.error)]
    return sorted(finite, key=lambda entry: entry.error)[:_FINALISTS]
