"""The master for errors in the outputs' units, cut from an ordinary one. See docs/methods/peak.md.

A master is a projection of the full model that stands in for it. A peak error needs the L1 norm of the impulse response
of their difference, where a master knows its H-infinity and L2 norms. For a balanced truncation to order `n`, the first
is at most `4 n + 1` times the bound of the second. So the master is truncated to the order at which that product is
least, and two distances add up: that of the truncation from the master, and that of the master from the full model.
The latter gets the same factor, which for it is an estimate: that difference has the order of the full model.

On a window, the master's signals carry the weight `exp(-rate t)`. All distances here are those of weighted signals, and
`PeakMaster.distance` multiplies them by `exp(rate T)`. They have a row for each output and a column for each input or
start.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import combine, inner, spectral_norm
from pymor_inhom._base.distance import largest_value
from pymor_inhom._base.progress import task
from pymor_inhom._compressors.projection import DistanceFunction
from pymor_inhom._gramians.accuracy import settle
from pymor_inhom._gramians.balancing import Balancing
from pymor_inhom._gramians.columns import block
from pymor_inhom._gramians.measurement import ErrorSampler, resolved_poles
from pymor_inhom._gramians.realization import Realization, idle_state
from pymor_inhom._linalg.pencil.pencil import Pencil
from pymor_inhom._master.master import Master
from pymor_inhom._problem.dense_model import PeakMaster
from pymor_inhom._problem.system import System

_WORTH_MEASURING = 1e-5  # an estimated distance below this share of the responses is not worth a measurement's time


@task('Preparing the master for peak errors')
def peak_master(master: Master, X0: VectorArray) -> tuple[PeakMaster, Realization]:
    """Return the truncated master for the full system's initial states `X0`, with the weight undone.

    The first result has the distances from the full model. The second is the same model with its bases, which are in
    the master's coordinates.
    """
    minimal, part = _MinimalTruncation(master, master.maps.states(X0)).result()
    gain_to_peak = _gain_to_peak(part.order)
    input_distance = minimal.input_distance + _input_distance(master, gain_to_peak)
    initial_distance = minimal.initial_distance + _initial_distance(master, X0, gain_to_peak)

    A, B = master.weight.undone(part.A, part.B)
    model = replace(minimal, A=A, B=B, input_distance=input_distance, initial_distance=initial_distance,
                    growth=master.weight.rate)
    return model, replace(part, A=A, B=B)


def _gain_to_peak(order: int) -> int:
    """Return the factor from `2 tau`, the H-infinity bound of a balanced truncation, to a bound of its L1 error.

    `tau` is the sum of the truncated Hankel singular values. The L1 norm is at most twice the sum of those of the
    error. Of these, the first `2 order` are at most `2 tau` each, and the others sum to at most `tau`.
    """
    return 4 * order + 1


class PeakDistances(NamedTuple):
    """Bounds at any time: for `inputs` of modulus one, and for `starts` whose outputs agree at time zero."""

    inputs: np.ndarray
    starts: np.ndarray


def peak_distances(distance: DistanceFunction, X0: VectorArray, order: int, discrete: bool) -> PeakDistances:
    """Return what follows at any time from the norms of a distance, for a master of this order."""
    of_starts = distance(X0).energy
    if not discrete and of_starts.any():
        of_starts = largest_value(of_starts, distance(X0, 1).energy)
    return PeakDistances(_gain_to_peak(order) * distance(None).gain, of_starts)


def _input_distance(master: Master, gain_to_peak: int) -> np.ndarray:
    """Bound the master's distance from the full model at any time, for inputs of modulus one."""
    tolerable = _WORTH_MEASURING / gain_to_peak * _response_norms(master, master.system.B)
    distance = master.distance(None, tolerable=tolerable)
    # `gain` is the H-infinity norm and `energy` the L2 norm. `peak_distance` is infinite unless the compressor has one.
    bound = np.minimum(gain_to_peak * distance.gain, master.peak_distance(None))
    rate = master.weight.rate
    if rate <= 0:
        return bound
    # By the Cauchy-Schwarz inequality, the L1 norm without the weight is at most `energy` times the L2 norm of
    # `exp(rate t)` on the window. That is below `exp(rate T) / sqrt(inverse_square)`.
    inverse_square = -np.expm1(-2 * rate) if master.system.discrete else 2 * rate
    return np.minimum(bound, distance.energy / np.sqrt(inverse_square))


def _initial_distance(master: Master, X0: VectorArray, gain_to_peak: int) -> np.ndarray:
    """Bound the distance of the master's free responses from the full model's at any time."""
    own_X0 = master.maps.states(X0)
    tolerable = _WORTH_MEASURING / gain_to_peak * _response_norms(master, master.system.pencil.apply_E(own_X0))
    bound = master.distance(X0, tolerable=tolerable).energy  # no term of a sequence exceeds its L2 norm
    if not master.system.discrete:
        first = inner(master.full.C, X0) - inner(master.system.C, own_X0)
        of_slopes = np.zeros_like(bound)
        if bound.any():
            _, fastest = master.rates
            of_slopes = master.distance(X0, power=1, tolerable=tolerable * fastest).energy
        bound = np.hypot(first, largest_value(bound, of_slopes))
    return np.minimum(bound, master.peak_distance(X0))


def _response_norms(master: Master, sources: VectorArray) -> np.ndarray:
    """Return the L2 norm of the master's impulse response to each source."""
    return np.linalg.norm(inner(master.gramians.observation.factor.Z, sources), axis=0)


class _Normalised(NamedTuple):
    """Vectors whose steady states have norm one, or zero, and the `norms` that they were divided by."""

    vectors: VectorArray
    norms: np.ndarray


def _normalised(pencil: Pencil, U: VectorArray, trans: bool = False) -> _Normalised:
    """Scale the columns `U` of an input matrix, or with `trans` the rows of `C`, by the norms of their steady states.

    Their own norms would not do: a point sensor has a far larger one than a mean, though they read alike.
    """
    if len(U) == 0:
        return _Normalised(U, np.zeros(0))
    norms = pencil.shifted(pencil.origin).solve(U, trans).norm()
    return _Normalised(combine(U, np.diag(_reciprocal(norms))), norms)


def _reciprocal(norms: np.ndarray) -> np.ndarray:
    return 1 / np.where(norms > 0, norms, 1)


def _change(system: System, V: VectorArray, trans: bool = False) -> VectorArray:
    """Return `A V`, or `(A - E) V` in discrete time."""
    if len(V) == 0:
        return V
    if system.discrete:
        return system.pencil.apply_A(V, trans) - system.pencil.apply_E(V, trans)
    return system.pencil.apply_A(V, trans)


class _MinimalTruncation:
    """Truncates a master to the order with the least bound in L1, for the states `X0` in its own coordinates.

    A free response is its first value plus the step response to the slope `A x0`. So the input matrix is `[B, A X0]`.
    All columns and outputs are normalised, as each is to be right in its own units.
    """

    def __init__(self, master: Master, X0: VectorArray) -> None:
        self._system = system = master.system
        self._X0 = X0
        self._outputs = _normalised(system.pencil, system.C, trans=True)
        self._inputs = _normalised(system.pencil, system.B)
        self._slopes = _normalised(system.pencil, _change(system, X0))

        self._gramians = master.gramians.with_channels(self._inputs.vectors, self._outputs.vectors)
        L = self._gramians.observation.factor
        self._factors = [self._gramians.factor(self._inputs.vectors), self._gramians.factor(self._slopes.vectors)]
        inputs, slopes = (block(system, L, R) for R in self._factors)
        # A block is the Hankel matrix `L^T E R` of the inputs or of the slopes, and its allowance is how far it may be
        # off. Each is divided by its allowance, so that the errors of one do not hide the singular values of the other.
        self._input_unit = inputs.allowance.total or 1.0
        self._slope_unit = slopes.allowance.total or 1.0
        self._balancing = Balancing(system, L, [inputs / self._input_unit, slopes / self._slope_unit])

    def result(self) -> tuple[PeakMaster, Realization]:
        """Return the truncation with its distance from the master, and its bases."""
        system, balancing = self._system, self._balancing
        best_order = min(range(balancing.rank + 1), key=lambda r: _gain_to_peak(r) * balancing.expected_bound(r))
        part = balancing.truncate(best_order)
        order = part.order
        if order == 0:  # pyMOR needs one state, so `part.order` is then one
            part = replace(idle_state(system), D=system.D)
        reduced_slopes = inner(part.W, self._slopes.vectors)
        gain_to_peak = _gain_to_peak(order)
        # This is one L1 bound for each output, in its own units, for a normalised column.
        distances = gain_to_peak * self._gain(part, order, reduced_slopes) * self._outputs.norms

        # The reduced start is the one whose slope is the projection of the master's. So `x0` maps to `rows^T x0`, with
        # `rows^T = A_r^-1 W^T A`. A free response is minus the integral of the slope's impulse response from `t` on,
        # so the L1 bound holds for its error too.
        change = part.A - np.eye(part.order) if system.discrete else part.A
        rows = combine(_change(system, part.W, trans=True), np.linalg.inv(change).T)
        X0 = np.linalg.solve(change, reduced_slopes * self._slopes.norms)
        first_error = np.abs(inner(system.C, self._X0) - part.C @ X0)  # shows the rounding of `A X0`

        input_distance = np.outer(distances, self._input_unit * self._inputs.norms)
        initial_distance = np.outer(distances, self._slope_unit * self._slopes.norms) + gain_to_peak * first_error
        model = PeakMaster(part.A, part.B, part.C, part.D, X0, system.discrete, input_distance, initial_distance,
                           growth=0.0)
        return model, replace(part, rows=rows)

    def _gain(self, part: Realization, order: int, reduced_slopes: np.ndarray) -> float:
        """Bound the H-infinity error of the normalised system. It is measured if the estimate of rounding is large."""
        balancing = self._balancing
        estimated = balancing.bound(order)
        if order == 0 or not balancing.needs_measuring(order):
            return estimated
        smallest_response = min(spectral_norm(b.matrix) for b in balancing.blocks if b.matrix.any())
        if _gain_to_peak(order) * estimated <= _WORTH_MEASURING * smallest_response:
            return estimated

        outputs = self._outputs.vectors
        sources = cat_arrays([self._inputs.vectors * (1 / self._input_unit),
                              self._slopes.vectors * (1 / self._slope_unit)])
        B = np.hstack([part.B * _reciprocal(self._inputs.norms) / self._input_unit, reduced_slopes / self._slope_unit])
        C = part.C * _reciprocal(self._outputs.norms)[:, None]
        D = np.zeros((len(outputs), len(sources)))
        poles = resolved_poles(self._gramians.system, balancing.L, *self._factors)
        sampler = ErrorSampler(self._system.samples(sources, outputs), D, poles, self._system.discrete)
        measured = sampler.gain_bound(replace(part, B=B, C=C, D=D))
        return settle(balancing.bound_without_rounding(order), estimated, measured)
