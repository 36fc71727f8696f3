r"""The compressor for any stable model: ADI for one side alone, the outputs or else the inputs and starts.

The factor `L` and the residual factor `R` of the outputs' equation come with small `S` and `G`; see `Cascade`. By its
relations, `z = L^T E x` obeys

    z' = S z + L^T B u - G^T R^T x,    z(0) = L^T E x0,    y = G z + R^T x.

Without the terms in `R`, this is the master. As `S + S^T + G^T G = 0`, it is stable, and its error is `R^T x` through
the all-pass filter `I - G (s I - S)^-1 G^T`. It needs no solve with `B` or `X0`, so it serves any initial state.

In discrete time the relations hold for `(A - E, A + E)` and `sqrt(2) C`. They give the matrices
`(I + S) (I - S)^-1` and `sqrt(2) G (I - S)^-1`, and the error is `R^T x / sqrt(2)` through an all-pass filter.

The columns of `[B, E X0]` are the outputs of the dual system. The transpose of its master has the transposed error, so
it serves any output, but no start outside the span of `X0`. Its factor is a trial basis.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import combine, frobenius, inner, right_svd, spectral_norm, stack, wrap
from pymor_inhom._base.distance import Distance
from pymor_inhom._compressors.any_output import Outputs
from pymor_inhom._compressors.projection import Projection, Stage, decay_rates
from pymor_inhom._compressors.starts import KnownStarts
from pymor_inhom._linalg.dense.schur import random_share
from pymor_inhom._linalg.pencil.pencil import MatrixPencil, Pencil
from pymor_inhom._problem.system import System
from pymor_inhom.solvers._lyapunov.adi import adi
from pymor_inhom.solvers._lyapunov.adi_iteration import Iterate, spectrum_of
from pymor_inhom.solvers._lyapunov.stopping import Limits

_LOSS = 300  # how far the distance may exceed the tolerance, as it does for any resonance or distant sensor
_ONE_SIDE = 16  # the residual must be so much smaller, as there is no second one to multiply it
_ANY_OUTPUT = 100  # and so much smaller again for a field, as one node may hold all of an error's norm
_CHEAP_ORDER = 6  # while its order squared is below this multiple of the full one, a master costs less than a sweep
_RESONANCE_MARGIN = 2.0  # the shifts only come near the poles, so they may show too much damping
_NORM_SAMPLES = 4  # random combinations of the columns of L, which tell its Frobenius norm
_CLEARLY_FEWER = 3  # outputs for each input and start; whoever asks about other states later pays for both sides
_STIFFEST = 1e8  # on the inputs' side, balancing A X0 leaves an error of about EPS times this ratio of the poles
_MOST_CANCELLATION = 1e3  # by which E may magnify the error of y(0) there; the mass matrix of a mesh stays far below


class _Norms(NamedTuple):
    """Those of some states. If they are `E^-1 B`, the norms of the steady states under `B` are known too."""

    states: np.ndarray
    steady: np.ndarray | None = None


def compress(system: System, X0: VectorArray | None, limits: Limits) -> Iterator[Stage]:
    """Yield the masters after each sweep of shifts. They do not depend on `X0`."""
    scales = _output_scales(system)
    # Large masters are skipped, but for the last one.
    skipped = None
    for accuracy, iterate in _sweeps(system, scales, limits):
        stage = Stage(accuracy, partial(_project, system, iterate, scales))
        if len(iterate.cascade) ** 2 < _CHEAP_ORDER * system.pencil.dim:
            skipped = None
            yield stage
        else:
            skipped = stage
    if skipped:
        yield skipped


def _sweeps(system: System, scales: np.ndarray, limits: Limits) -> Iterator[tuple[float, Iterate]]:
    """Yield about the relative distance and the iterate after each sweep, for the outputs divided by the `scales`."""
    pencil = system.pencil
    C = combine(system.C, np.diag(1 / scales))

    # The residual is to be small beside the steady states, even if it ends up in the slowest mode.
    amplification = max(1.0, _norm(C) / spectrum_of(pencil).low * (2 * _RESONANCE_MARGIN / _LOSS))
    finer = replace(limits, tol=limits.tol / (_ONE_SIDE * amplification),
                    acceptable=max(limits.acceptable, limits.tol))

    def excess(iterate: Iterate) -> float:
        return _relative_distance(system, iterate) / (_LOSS * limits.tol)

    for iterate in adi(pencil, C, trans=True, limits=finer, excess=excess):
        yield amplification * iterate.size, iterate


def compress_inputs(system: System, X0: VectorArray | None, limits: Limits) -> Iterator[Stage]:
    """Yield the masters for the inputs and these starts alone, if they are clearly fewer than the outputs."""
    if X0 is None or not isinstance(system.pencil, MatrixPencil):
        return
    count = len(system.B) + len(X0)
    if not 0 < _CLEARLY_FEWER * count <= len(system.C):
        return
    dual = _dual(system, X0)
    outputs = dual.pencil.solve_E(dual.B)  # the dual's starts whose free responses are those to its inputs
    if len(X0) and not _keeps_digits_of_starts(dual, outputs, X0):
        return
    stages = compress(dual, None, limits)
    # The master holds the starts only up to its residual. So it must be the best, as some methods promise y(0).
    for stage in deque(stages, maxlen=1) if len(X0) else stages:
        yield Stage(stage.accuracy, partial(_transpose, stage.project, dual, outputs, X0.copy()))


def compress_any_output(system: System, X0: VectorArray | None, limits: Limits) -> Iterator[Stage]:
    """Yield the masters for the inputs and these starts alone, with their distances for any output."""
    if X0 is None:
        yield from compress(system, None, limits)
        return
    pencil = system.pencil
    dual = _dual(system, X0)
    scales = _output_scales(dual)
    own_outputs = dual.pencil.solve_E(dual.B)

    @cache  # as all stages are asked about the same outputs
    def dual_norms(outputs: Outputs) -> _Norms:
        return _Norms(states=outputs.norms(lambda G: pencil.solve_E(wrap(G)).to_numpy()),
                      steady=outputs.norms(lambda G: _steady_states(pencil, wrap(G)).to_numpy()))

    def project(iterate: Iterate) -> Projection:
        of_dual, bounds = _project_with_bounds(dual, iterate, scales)
        projection = _transpose(lambda: of_dual, dual, own_outputs, X0.copy())
        return replace(projection, for_outputs=partial(_with_outputs, projection, bounds, dual_norms))

    finer = replace(limits, tol=limits.tol / _ANY_OUTPUT, acceptable=max(limits.acceptable, limits.tol))
    for accuracy, iterate in _sweeps(dual, scales, finer):
        yield Stage(accuracy, partial(project, iterate))


def _dual(system: System, X0: VectorArray) -> System:
    """Return the transposed system whose outputs are the columns of `[B, E X0]`."""
    sources = stack([system.B, system.pencil.apply_E(X0)]) if len(X0) else system.B
    return replace(system, B=sources, D=np.zeros((len(system.C), len(sources)))).transposed()


def _with_outputs(projection: Projection, bounds: '_ResidualBounds', dual_norms: Callable[[Outputs], _Norms],
                  outputs: Outputs) -> Projection:
    """Return a transposed projection with these outputs. They are the inputs of the dual, which has the `bounds`."""
    inputs = projection.B.shape[1]
    norms = dual_norms(outputs)

    def transposed(whole: Distance, states: VectorArray | None) -> Distance:
        sources = slice(inputs) if states is None else slice(inputs, None)
        return Distance(whole.gain[sources].T, whole.energy[sources].T)

    def distance(states: VectorArray | None, power: int = 0) -> Distance:
        return transposed(bounds.distance_for(norms, power), states)

    def sides(states: VectorArray | None, power: int) -> Distance:
        return transposed(bounds.sides_for(norms), states)

    assert projection.trial_basis is not None
    return replace(projection, C=outputs.read(projection.trial_basis().to_numpy()), distance=distance, sides=sides)


def _keeps_digits_of_starts(dual: System, outputs: VectorArray, X0: VectorArray) -> bool:
    """Tell if the starts lose little by entering as the inputs `E X0`, whose first outputs are `outputs^T E X0`."""
    ends = spectrum_of(dual.pencil)
    if ends.high > _STIFFEST * ends.low:
        return False
    uncancelled = np.outer(_norms(outputs), _norms(dual.C[-len(X0):]))
    return bool((uncancelled <= _MOST_CANCELLATION * np.outer(_norms(dual.B), _norms(X0))).all())


def _transpose(project: Callable[[], Projection], dual: System, outputs: VectorArray, X0: VectorArray) -> Projection:
    """Transpose a projection of the `dual` system, whose last outputs are `E X0`. `outputs` is `E^-T C^T`."""
    projection = project()
    inputs = len(dual.C) - len(X0)
    # In reverse order, the states form an upper triangular cascade again.
    A, sources, C = projection.A.T[::-1, ::-1].copy(), projection.C.T[::-1].copy(), projection.B[::-1].T.copy()
    starts = KnownStarts(X0, sources[:, inputs:])

    def transposed(of_dual: Callable[[VectorArray | None, int], Distance], states: VectorArray | None, power: int = 0
                   ) -> Distance:
        whole = of_dual(outputs if power else None, power)
        gain, energy = whole.gain.T, whole.energy.T
        if states is None:
            return Distance(gain[:, :inputs], energy[:, :inputs])
        coefficients = starts.coefficients(states)
        if coefficients is None:
            unknown = np.full((len(C), len(states)), np.inf)
            return Distance(unknown, unknown)
        return Distance(gain[:, inputs:] @ np.abs(coefficients), energy[:, inputs:] @ np.abs(coefficients))

    def trial_basis() -> VectorArray:
        assert projection.test_basis is not None
        return projection.test_basis()[::-1]

    assert projection.sides is not None
    return Projection(A, sources[:, :inputs], C, test_basis=None, trial_basis=trial_basis,
                      distance=partial(transposed, projection.distance), state_distance=np.inf,
                      rounding=projection.rounding, rates=projection.rates,
                      sides=partial(transposed, projection.sides), starts=starts)


def _output_scales(system: System) -> np.ndarray:
    """Return the size of each output's steady state, so that all get the same digits whatever their units.

    Their own norms would not do: a point sensor has a far larger one than a mean, though they read alike.
    """
    dual = system.transposed()
    try:
        norms = _norms(_steady_states(dual.pencil, dual.B))
    except InversionError:  # the iteration will say which pole is unstable
        norms = system.C.norm()
    usable = (norms > 0) & np.isfinite(norms)
    return np.exp2(np.round(np.log2(np.where(usable, norms, 1))))


def _relative_distance(system: System, iterate: Iterate) -> float:
    """Return the distance beside the response, from the inputs' steady states. Transients show only here."""
    pencil = system.pencil.continuous()
    slowest = spectrum_of(pencil).low
    states = _steady_states(pencil, system.B)
    sources = pencil.apply_E(states)
    squared_energies = sum((inner(block, sources) ** 2).sum(axis=0) for block in iterate.cascade.blocks)
    responses = np.sqrt(squared_energies) / np.sqrt(slowest)
    if not responses.any():
        return 0.0
    distances = _resonance(iterate) * _norm(iterate.residual) / slowest * _norms(states)
    return float(np.linalg.norm(distances) / np.linalg.norm(responses))


def _project(system: System, iterate: Iterate, scales: np.ndarray) -> Projection:
    projection, _ = _project_with_bounds(system, iterate, scales)
    return projection


def _project_with_bounds(system: System, iterate: Iterate, scales: np.ndarray) -> tuple[Projection, '_ResidualBounds']:
    L = iterate.cascade.factor()
    S, G = iterate.cascade.matrices(system.discrete)
    bounds = _ResidualBounds(system, iterate, L, spectral_norm(G), scales)
    projection = Projection(S, inner(L, system.B), scales[:, None] * G, test_basis=lambda: L, trial_basis=None,
                            distance=bounds.distance, state_distance=bounds.state_distance, rounding=iterate.rounding,
                            rates=decay_rates(system.pencil), sides=bounds.sides)
    return projection, bounds


class _ResidualBounds:
    """Bounds of `R^T x` for the state `x` of the full model, from what the iteration has seen of the resolvent.

    The state's L2 norm is at most `gain |x0|`, and its transform at most `resonance` times the steady state.
    """

    def __init__(self, system: System, iterate: Iterate, L: VectorArray, norm_G: float, scales: np.ndarray) -> None:
        self._system = system
        self._L = L
        self._norm_G = norm_G
        self._scales = scales
        self._gain = iterate.gain
        self._overshoot = _overshoot(iterate)
        self._resonance = _resonance(iterate)

        # The norms of three maps from the initial state: to R^T x, to its first value, and to its integral.
        R = iterate.residual
        dual = system.transposed().pencil
        self._residual = _norm(R)
        self._fast = self._residual
        if system.discrete:
            self._fast = _norm(dual.apply_E(dual.continuous().solve_E(R)))
        self._slow = _norm(dual.apply_E(_steady_states(dual, R)))
        self.state_distance = float(scales.max(initial=0) * self._gain * self._fast)

    def distance(self, states: VectorArray | None, power: int = 0) -> Distance:
        return self.distance_for(self._input_norms if states is None else _Norms(_norms(states)), power)

    def distance_for(self, norms: _Norms, power: int) -> Distance:
        """Return the distance for any states with these norms."""
        sizes, steady = norms
        gain = self._resonance * self._slow * sizes
        if steady is not None:  # a point load has a large norm, but a small steady state
            gain = np.minimum(gain, self._resonance * self._residual * steady)
        energy = self._gain * self._fast * sizes

        if self._system.discrete:
            gain = gain + (1 + self._resonance) * self._fast * sizes + power * energy
        elif power:  # the filter also acts on the jump of the error at time zero
            fastest = spectrum_of(self._system.pencil).high
            gain = (self._resonance + 2) * self._residual * sizes
            energy = (np.sqrt(self._resonance * fastest) + self._norm_G) * self._residual * sizes
        return Distance(np.outer(self._scales, gain), np.outer(self._scales, energy))

    def sides(self, states: VectorArray | None, power: int) -> Distance:
        """Return the sizes of the responses without any cancellation; see :class:`Projection`."""
        pencil = self._system.pencil
        if states is None:
            return self.sides_for(self._input_norms)
        if power:
            slopes = pencil.solve_E(pencil.apply_A(states))
            return self.sides_for(_Norms(_norms(slopes), steady=_norms(states)))
        return self.sides_for(_Norms(_norms(states)))

    def sides_for(self, norms: _Norms) -> Distance:
        """Return the same for any states with these norms."""
        pencil = self._system.pencil
        sizes, steady = norms
        responses = self._gain * sizes
        if steady is not None and not pencil.discrete:
            responses = np.minimum(responses, np.sqrt(self._resonance / 2 * steady) * np.sqrt(sizes))
        # A response may exceed what the poles say, but few rounding errors point in that direction.
        overshoot = max(1.0, self._overshoot * random_share(pencil.dim))
        return Distance(np.outer(self._observation, responses), np.outer(self._observation, overshoot * sizes))

    @cached_property
    def _input_norms(self) -> _Norms:
        pencil = self._system.pencil
        B = self._system.B
        return _Norms(_norms(pencil.solve_E(B)), steady=_norms(_steady_states(pencil, B)))

    @cached_property
    def _observation(self) -> np.ndarray:
        """Each output's share in the norm of `E^T L`."""
        mixing = np.random.default_rng(0).standard_normal((len(self._L), _NORM_SAMPLES)) / np.sqrt(_NORM_SAMPLES)
        norm = frobenius(self._system.pencil.apply_E(combine(self._L, mixing), trans=True))
        return self._scales * norm / np.sqrt(max(len(self._scales), 1))


def _overshoot(iterate: Iterate) -> float:
    """Return by how much a response can exceed what the poles say."""
    slowest = float(-iterate.poles.real.max())
    return 2 * slowest * iterate.gain ** 2


def _resonance(iterate: Iterate) -> float:
    """Estimate the largest norm of `M (s - M)^-1` on the imaginary axis, for `M = E^-1 A`."""
    sharpest = float((np.abs(iterate.poles) / -iterate.poles.real).max())
    return _RESONANCE_MARGIN * max(sharpest, _overshoot(iterate))


def _steady_states(pencil: Pencil, loads: VectorArray) -> VectorArray:
    """Return the states at which these constant loads come to rest, up to their sign."""
    if len(loads) == 0:
        return loads
    continuous = pencil.continuous()
    return continuous.shifted(continuous.origin).solve(loads, trans=False)


def _norm(V: VectorArray) -> float:
    singular_values, _ = right_svd(V)
    return float(singular_values.max(initial=0))


def _norms(V: VectorArray) -> np.ndarray:
    if len(V) == 0:
        return np.zeros(0)
    return V.norm()
