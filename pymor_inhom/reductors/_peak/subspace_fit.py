"""The subspace of a parametric master whose Galerkin projection has the smallest peak error at some values.

The master is `E x' = -K x + B u`, `y = C x`, a projection of the full model that is accurate on the box of parameters.
The proper orthogonal decomposition (POD) of its solutions gives the first subspace. L-BFGS then lowers
a smooth maximum of the sampled peak errors, with the gradient from differentiation in reverse mode. A name that starts
with `d_` is the derivative of that objective by what the rest of the name stands for.

A point is a parameter value in the coordinates of the `StretchedBox`. A peak error is made up of step responses, the
columns: one for each signal (an input that varies in time), one for each coefficient of the start, and one for the
centres of all their ranges. See "The worst case" in docs/methods/peak.md.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.parameters.base import Mu
from scipy.optimize import minimize

from pymor_inhom._base.arrays import EPS
from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.progress import task
from pymor_inhom._compressors.box.modes import SymmetricMaster, SymmetricModes
from pymor_inhom._peak.box import RATE_OFFSET, column_weights, modal_sum, sampled_outputs, step_responses, time_grid
from pymor_inhom._peak.field.nodes import watched_for
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._problem.parametric.affine import Affine
from pymor_inhom._problem.parametric.symmetric import SymmetricModel
from pymor_inhom.reductors._peak import pod
from pymor_inhom.reductors._peak.request import order_step

_TIME_STRIDE = 3  # a fit takes one in so many of the times that the search of the box does
_POWER = 16  # of the norm that stands for the maximum over values, times and outputs
_EVALUATIONS = 150  # of one fit; as many again would lower the error by about a tenth
_COSTLY_ORDER = 64  # above it, their number falls like the square of the order, as their cost grows
_FEWEST_EVALUATIONS = 12  # these still gain about half as much
_SMALL_FIT = 128  # states times outputs, up to which all evaluations together take a fraction of a second
_FIRST_EVALUATIONS = 30  # bring most of what a fit gains
_LATER_GAIN = 1.25  # all further ones seldom lower its error by a larger factor
_CONVERGENCE = 4  # a fitted error seldom falls faster than this power of the order
_logger = get_logger('pymor_inhom.fit')


class _AimReached(Exception):
    """Ends a fit."""


class _Targets(NamedTuple):
    """What the fit knows at one point, or at all of them along a first axis.

    Attributes
    ----------
    K_weights, E_weights
        The coefficients of the affine terms of `K` and `E`.
    B, C
        The master's, in the POD basis. `B` is combined into the columns, and is zero in those of the starts. The rows
        of `C` are divided by the scales.
    outputs
        The master's responses by time, column and output, divided by the scales. They include the start's `C x0`, but
        not the feedthrough, which a projection keeps exactly.
    """

    K_weights: np.ndarray
    E_weights: np.ndarray
    B: np.ndarray
    C: np.ndarray
    outputs: np.ndarray


class _Objective(NamedTuple):
    """The `largest` sampled error, the logarithm of its `smooth` counterpart, and the `gradient` of that."""

    largest: float
    smooth: float
    gradient: np.ndarray


def fitted_times(master: SymmetricMaster, T: float) -> np.ndarray:
    from_the_end = time_grid(master, T)[:0:-_TIME_STRIDE]
    return np.append(0, from_the_end[::-1])


class SubspaceFit:
    """Fits subspaces to some parameter values, its points.

    A subspace of dimension `r` is the span of `basis @ vstack([I, Z])`. For a master of order `n`, `Z` has the shape
    `(n - r, r)`, and `Z = 0` is the truncated POD.

    Parameters
    ----------
    master, T
        The model to be projected, and the end of the window.
    values, centre
        The first points, and the value at which the mass defines what is orthogonal.
    coefficients
        The ranges of the coefficients of the start.
    drives
        The ranges of the inputs, and then of the states of the Dirichlet nodes (see `Boundary`). The fit treats those
        states as further inputs, so all of these are signals.
    scales
        The unit in which the error of each output counts.
    nodes
        So many of the last outputs are nodes of a field, in the order of :func:`watched_rows`. A subspace is fitted to
        the first of them alone.
    decomposition
        The POD, if it is known. With nodes it is that of the responses, and else that of both sides.

    Attributes
    ----------
    basis
        All `n` POD vectors in the master's coordinates, the most important first.
    """

    def __init__(self, master: SymmetricMaster, T: float, values: list[Mu], centre: Mu, coefficients: Ranges,
                 drives: Ranges, scales: np.ndarray, nodes: int = 0, decomposition: pod.POD | None = None) -> None:
        self._master = master
        self._centre = centre
        self._scales = scales
        self._times = fitted_times(master, T)
        self._own_outputs = len(scales) - nodes
        # It has a row for each signal and then each start, and a column for each step response.
        self._weights = column_weights(drives, coefficients)
        self._signals = len(drives.low)

        if decomposition is None and nodes:
            decomposition = pod.of_responses(master, values, centre, self._weights, self._times)
        elif decomposition is None:
            decomposition = pod.of_both_sides(master, values, centre, self._weights, scales)
        self.basis, self._importance = decomposition

        # From here on, the master is in the coordinates of the decomposition.
        model = self._master.model
        self._model = model.project(self.basis, np.linalg.solve(self.basis, model.X0))
        self._K_terms = np.array(self._model.K.terms)
        self._E_terms = np.array(self._model.E.terms)
        self._mass = self._model.E.at(self._centre)
        self._at_points: list[_Targets] = []
        self.add(values)

    def add(self, values: list[Mu]) -> None:
        """Fit to these points too."""
        self._at_points += [self._targets_at(mu) for mu in values]
        self._targets = _Targets(*map(np.array, zip(*self._at_points, strict=True)))

    def _targets_at(self, mu: Mu) -> _Targets:
        model = self._model
        signal_weights = self._weights[:self._signals]
        outputs = sampled_outputs(self._times, self._master.modes(mu), self._weights)
        feedthrough = model.D.at(mu) @ signal_weights
        return _Targets(K_weights=model.K.weights(mu),
                        E_weights=model.E.weights(mu),
                        B=model.B.at(mu) @ signal_weights,
                        C=model.C.at(mu) / self._scales[:, None],
                        outputs=(outputs - feedthrough.T) / self._scales)

    def first(self, r: int) -> np.ndarray:
        """Return `Z` for the first `r` directions of the decomposition."""
        return np.zeros((len(self.basis) - r, r))

    @staticmethod
    def widened(Z: np.ndarray, error: float, aim: float, largest: int) -> np.ndarray:
        """Return `Z` with the next directions of the POD, after its fit has missed the aim with this error."""
        r = Z.shape[1]
        order = r + order_step(r)
        if aim > 0:
            order = max(order, int(r * (error / aim) ** (1 / _CONVERGENCE)))
        added = min(order, largest) - r
        return np.pad(Z[added:], ((0, 0), (0, added)))

    def order_without_fit(self, aim: float, largest: int) -> int:
        """Return about the order at which the first subspace meets the aim."""
        r = 1
        while r < largest and self.error(self.first(r)) > aim:
            r = min(r + 1 + r // 4, largest)
        return r

    def lowest(self, aim: float, largest: int) -> np.ndarray:
        """Return the fit of about the lowest order that meets the aim, by bisection."""
        high = self.order_without_fit(aim, largest)
        low = high // 4 if high <= _COSTLY_ORDER else 2 * high // 3  # a short fit gains less
        Z = self.first(high)
        while aim > 0 and high - low > order_step(high):
            middle = (low + high) // 2
            error, improved = self.attempt(self.first(middle), aim)
            _logger.info(f'With {middle} states, the sampled error is {error:.3g} times the tolerance.')
            if error <= aim:
                high, Z = middle, improved
            else:
                low = middle
        return Z

    def attempt(self, Z: np.ndarray, aim: float) -> tuple[float, np.ndarray]:
        """Like :meth:`improve`, but a costly fit gives up early if there is little hope to reach the aim."""
        r = Z.shape[1]
        if r <= _COSTLY_ORDER and r * self._used_outputs(r) <= _SMALL_FIT:
            return self.improve(Z, aim)
        share = min(_COSTLY_ORDER / r, 1) ** 2
        evaluations = max(int(share * _EVALUATIONS), _FEWEST_EVALUATIONS)
        error, Z = self.improve(Z, aim, min(evaluations, _FIRST_EVALUATIONS))
        if error > _LATER_GAIN * aim or evaluations <= _FIRST_EVALUATIONS:
            return error, Z
        return self.improve(Z, aim, evaluations)

    def error(self, Z: np.ndarray) -> float:
        """Return the largest sampled peak error."""
        return self.evaluate(_spanning(Z), with_gradient=False).largest

    @task('Fitting a reduced model to its peak errors')
    def improve(self, Z: np.ndarray, enough: float, evaluations: int = _EVALUATIONS) -> tuple[float, np.ndarray]:
        """Return the least error found from `Z` on, and its `Z`. The fit ends early at an error of `enough`."""
        r = Z.shape[1]
        best_error, best_Z = self.error(Z), Z
        if best_error <= enough or not Z.size:
            return best_error, best_Z
        # L-BFGS works on `Z / units`, a heuristic diagonal preconditioner: the further apart the singular values of
        # two directions are, the less they mix at the optimum.
        units = np.sqrt(self._importance[r:, None] * self._importance[r]) / self._importance[:r]

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best_error, best_Z
            Z = units * z.reshape(units.shape)
            error, smooth, gradient = self.evaluate(_spanning(Z))
            if error < best_error:
                best_error, best_Z = error, Z
            if error <= enough:
                raise _AimReached
            return smooth, (units * gradient[r:]).ravel()

        with suppress(_AimReached, np.linalg.LinAlgError):  # a long trial step may make the basis dependent
            minimize(objective, (Z / units).ravel(), jac=True, method='L-BFGS-B', options={'maxfun': evaluations})
        return best_error, best_Z

    def projection(self, Z: np.ndarray) -> tuple[SymmetricModel, np.ndarray]:
        """Return the reduced model, in the coordinates of its modes at the centre, and its basis in the master."""
        V = _spanning(Z)
        at_rest = self._model.project(V, np.zeros((V.shape[1], 0)))
        slowest_first = SymmetricModes.of(at_rest, self._centre, self._master.growth).shapes[:, ::-1]
        V = V @ slowest_first
        # Rounding spoils the orthogonality of the fastest modes. In this order, restoring it leaves the slow ones.
        mass_factor = spla.cholesky(V.T @ self._mass @ V)
        V = spla.solve_triangular(mass_factor, V.T, trans='T').T
        reduced = self._model.project(V, V.T @ self._mass @ self._model.X0)
        if not reduced.E.parametric:
            reduced = replace(reduced, E=Affine.constant(np.eye(reduced.order)))
        return reduced, self.basis @ V

    def _used_outputs(self, r: int) -> int:
        return min(self._own_outputs + watched_for(r), len(self._scales))

    def evaluate(self, V: np.ndarray, with_gradient: bool = True) -> _Objective:
        """Return the objective for the projection onto `V`, of shape `(n, r)` in the POD basis, with its gradient.

        The first axis of a stack of matrices counts the points.
        """
        used = slice(self._used_outputs(V.shape[1]))
        targets = self._targets._replace(C=self._targets.C[:, used], outputs=self._targets.outputs[..., used])

        # Project the terms, and the starts orthogonally in the mass matrix at the centre of the box.
        KV, EV, MV = self._K_terms @ V, self._E_terms @ V, self._mass @ V
        K = np.tensordot(targets.K_weights, V.T @ KV, 1)
        E = np.tensordot(targets.E_weights, V.T @ EV, 1)
        C = targets.C @ V
        mass = V.T @ MV
        starts = -self._model.X0 @ self._weights[self._signals:]  # undoes the sign that `column_weights` gives them
        x0 = np.linalg.solve(mass, MV.T @ starts)
        # The state minus its start is at rest, with this load.
        loads = V.T @ targets.B - K @ x0

        responses = _ModalResponses(K, E, loads, C, self._times, self._master.growth)
        errors = responses.outputs() + _transposed(C @ x0)[:, None] - targets.outputs
        largest, smooth, d_errors = _smooth_peak(errors, self._signals)
        if not with_gradient:
            return _Objective(largest, smooth, np.zeros(0))

        # Go back through the same steps.
        d_K, d_E, d_loads, d_C_transposed = responses.derivatives(d_errors)
        d_Cx0 = d_errors.sum(axis=1)  # by point, column and output; `C x0` enters at every time
        d_K = d_K - d_loads @ x0.T
        d_C_transposed = d_C_transposed + x0 @ d_Cx0
        d_x0 = (_transposed(C) @ _transposed(d_Cx0) - K @ d_loads).sum(axis=0)
        d_projected_starts = np.linalg.solve(mass, d_x0)

        d_V = (targets.B @ _transposed(d_loads) + _transposed(targets.C) @ _transposed(d_C_transposed)).sum(axis=0)
        d_V += self._mass @ (starts - V @ x0) @ d_projected_starts.T - MV @ d_projected_starts @ x0.T
        d_V += _through_terms(KV, targets.K_weights, d_K)
        d_V += _through_terms(EV, targets.E_weights, d_E)
        return _Objective(largest, smooth, d_V)


def _spanning(Z: np.ndarray) -> np.ndarray:
    """Return the basis of the subspace that `Z` stands for."""
    return np.vstack([np.eye(Z.shape[1]), Z])


def _through_terms(products: np.ndarray, weights: np.ndarray, d_M: np.ndarray) -> np.ndarray:
    """Return the derivative by `V`, given that by `M = sum(weight V^T term V)` and the terms' products with `V`."""
    d_projected_terms = np.tensordot(weights.T, d_M + _transposed(d_M), 1)
    return (products @ d_projected_terms).sum(axis=0)


class _ModalResponses:
    """The responses of `E x' = -K x + loads`, `y = C x` from rest, for a stack of small models, and their derivatives.

    In the coordinates of the modes, with their step responses `f(rate)`, the derivative of an output by the stiffness
    is a divided difference of `f` (the formula of Daleckii and Krein). One of its two rates is offset a little, so that
    equal rates need no case of their own. `growth` lies to the right of all poles, so `K + growth E` is definite.
    """

    def __init__(self, K: np.ndarray, E: np.ndarray, loads: np.ndarray, C: np.ndarray, times: np.ndarray,
                 growth: float) -> None:
        # This is `SymmetricModes.of` for a stack, for which SciPy has no generalised solver.
        inverse_factor = np.linalg.inv(np.linalg.cholesky(K + growth * E))
        time_constants, vectors = np.linalg.eigh(inverse_factor @ E @ _transposed(inverse_factor))
        time_constants = np.maximum(time_constants, EPS * time_constants[:, -1:])
        self._shapes = _transposed(inverse_factor) @ vectors / np.sqrt(time_constants)[:, None]
        self._rates = 1 / time_constants - growth
        self._offset_rates = self._rates + RATE_OFFSET / time_constants

        self._b = _transposed(self._shapes) @ loads  # by point, mode and column
        self._c = _transposed(C @ self._shapes)  # by point, mode and output
        self._steps = step_responses(times, self._rates)  # by point, time and mode
        self._offset_steps = step_responses(times, self._offset_rates)

    def outputs(self) -> np.ndarray:
        """Return the responses by point, time, column and output."""
        return modal_sum(self._steps, self._b, self._c)

    def derivatives(self, d_outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the derivatives by `K`, `E`, the loads and the transpose of `C`, given that by the `outputs`."""
        shapes, b, c = self._shapes, self._b, self._c
        d_b, d_c = self._by_factors(d_outputs)

        # Entry (k, l) of both products pairs the output of one mode with the load of the other.
        at_rates = d_b @ _transposed(b)
        at_offset_rates = c @ _transposed(d_c)
        gaps = self._rates[:, :, None] - self._offset_rates[:, None, :]
        d_modal_K = (at_rates - at_offset_rates) / np.where(gaps, gaps, np.inf)
        # A change of `E` acts like one of `K` times `s`, which gives the divided difference of `-rate f(rate)`.
        d_modal_E = -at_rates - self._offset_rates[:, None, :] * d_modal_K

        d_K = shapes @ d_modal_K @ _transposed(shapes)
        d_E = shapes @ d_modal_E @ _transposed(shapes)
        return d_K, d_E, shapes @ d_b, shapes @ d_c

    def _by_factors(self, d_outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives by `b`, and by `c` at the offset rates. The order of products is as in `modal_sum`."""
        b, c = self._b, self._c
        points, times, columns, outputs = d_outputs.shape
        # The indices are the point `n`, the time `t`, the mode `k`, the column `j` and the output `i`.
        if outputs <= times:
            by_time = d_outputs.reshape(points, times, -1)
            d_residues = (_transposed(self._steps) @ by_time).reshape(*b.shape, -1)
            d_offset_residues = (_transposed(self._offset_steps) @ by_time).reshape(*b.shape, -1)
            return np.einsum('nkji,nki->nkj', d_residues, c), np.einsum('nkji,nkj->nki', d_offset_residues, b)
        by_output = d_outputs.reshape(points, -1, outputs)
        d_states = (by_output @ _transposed(c)).reshape(points, times, columns, -1)
        offset_states = self._offset_steps[:, :, None, :] * _transposed(b)[:, None]
        d_c = _transposed(offset_states.reshape(points, times * columns, -1)) @ by_output
        return np.einsum('ntjk,ntk->nkj', d_states, self._steps), d_c


def _smooth_peak(errors: np.ndarray, signals: int) -> _Objective:
    """Return the largest `sampled_peak` of errors by point, time, column and output, with the gradient by them.

    The first `signals` columns may switch at any time, so their variation up to each time counts. The others are
    constants, whose modulus counts. The smooth maximum is the `_POWER`-norm over points, times and outputs.
    """
    changes = np.diff(errors[:, :, :signals], axis=1, prepend=0)
    constants = errors[:, :, signals:]
    variation = np.cumsum(np.abs(changes).sum(axis=2), axis=1)
    worst = variation + np.abs(constants).sum(axis=2) + pod.TINY
    largest = float(worst.max())
    powers = (worst / largest) ** _POWER
    smooth = np.log(largest) + np.log(powers.sum()) / _POWER

    d_worst = (powers / powers.sum() / worst)[:, :, None]
    from_then_on = np.cumsum(d_worst[:, ::-1], axis=1)[:, ::-1]
    d_changes = np.sign(changes) * from_then_on
    d_signals = -np.diff(d_changes, axis=1, append=0)
    d_constants = np.sign(constants) * d_worst
    return _Objective(largest, smooth, np.concatenate([d_signals, d_constants], axis=2))


def _transposed(M: np.ndarray) -> np.ndarray:
    """Transpose each matrix of a stack."""
    return M.swapaxes(-1, -2)
