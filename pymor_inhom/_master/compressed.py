"""The master of a large system, from a compressor's projection.

Its distance from the model as the user gave it has three parts: what preparing the model changed, what the projection
left out, and the compressor's rounding. The last is an estimate. Where that is more than a caller can tolerate, the
master is compared with the full system at some frequencies.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.operators.constructions import IdentityOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import combine, inner, spectral_norm, wrap
from pymor_inhom._base.caches import ByVectors
from pymor_inhom._base.distance import Distance
from pymor_inhom._base.progress import task
from pymor_inhom._compressors.any_output import Outputs
from pymor_inhom._compressors.projection import DistanceFunction, Projection
from pymor_inhom._gramians.accuracy import (
    FINEST,
    NEGLIGIBLE,
    Allowance,
    mass_cancellation,
    rounding_error,
    samples_see_all,
    settle,
)
from pymor_inhom._gramians.gramians import Gramians, input_matrix
from pymor_inhom._gramians.realization import idle_matrix
from pymor_inhom._linalg.dense.schur import SchurForm
from pymor_inhom._linalg.dense.stability import decay
from pymor_inhom._linalg.pencil.coordinates import Coordinates
from pymor_inhom._linalg.pencil.pencil import MatrixPencil
from pymor_inhom._master.maps import UNREACHED, ProjectionMaps, StartMaps
from pymor_inhom._master.master import Master
from pymor_inhom._problem.system import System
from pymor_inhom.solvers.lyapunov import SchurLyapunovSolverLR


class OtherOutputs(NamedTuple):
    """Their matrix, and the `peak` of a :class:`Projection`. If it has none, the `distance` holds."""

    C: np.ndarray
    peak: Callable[[VectorArray | None], np.ndarray | float] | None
    distance: DistanceFunction


class CompressedMaster(Master):
    """A dense model of some hundred states. If it has no test basis, the master `for_any_state` lends it one."""

    maps: ProjectionMaps

    def __init__(self, full: System, projection: Projection, accuracy: float, for_any_state: Callable[[], Master]
                 ) -> None:
        if len(projection.A) == 0:  # a state that does nothing stands in for no state
            zero = full.pencil.space.zeros(1)
            projection = replace(projection, A=idle_matrix(full.discrete), B=np.zeros((1, len(full.B))),
                                 C=np.zeros((len(full.C), 1)), test_basis=lambda: zero, trial_basis=lambda: zero,
                                 starts=None)
        gramians = dense_gramians(full, projection.A, projection.B, projection.C, accuracy)
        trial_basis = cache(projection.trial_basis) if projection.trial_basis else None
        if projection.test_basis:
            maps = ProjectionMaps(full, cache(projection.test_basis), trial_basis)
        else:
            assert trial_basis and projection.starts
            test_basis = cache(partial(_fitted_test_basis, full, projection, for_any_state))
            maps = StartMaps(full, test_basis, trial_basis, projection.starts)
        super().__init__(full, gramians, maps)
        self.accuracy = accuracy
        self._projection = projection
        self._measurements: ByVectors[dict[int, Distance] | None] = ByVectors()

    @property
    def rates(self) -> tuple[float, float]:
        return self._projection.rates

    @property
    def any_state(self) -> float:
        probe = self.full.pencil.probe()
        of_probe = self._rounding(self._projection, probe, power=0).distance
        rounding = np.linalg.norm(of_probe.energy) / probe.norm()[0]
        return super().any_state + self._projection.state_distance + float(rounding)

    def distance(self, states: VectorArray | None, power: int = 0, tolerable: float | np.ndarray = np.inf
                 ) -> Distance:
        prepared = self.full.distance(states, power)
        left_out = self._projection.distance(states, power)
        rounding = self._rounding(self._projection, states, power).distance

        measurement = None
        if self.full.measurable and (np.linalg.norm(rounding.energy, axis=0) > tolerable).any():
            measurement = self._measurements.get(states, lambda: self._measure(states))
        if measurement is None:
            return prepared + left_out + rounding

        estimated = left_out + rounding
        measured = measurement[power]
        if not samples_see_all(self.full):
            measured = measured + left_out
        return prepared + Distance(gain=settle(0.0, estimated.gain, measured.gain),
                                   energy=settle(0.0, estimated.energy, measured.energy))

    def peak_distance(self, states: VectorArray | None) -> np.ndarray | float:
        if self._projection.peak is None or self.full.comparison is not None:
            return np.inf
        return self._projection.peak(states)

    @property
    def modal_peak(self) -> Callable[[VectorArray | None], np.ndarray] | None:
        """That of the projection. It is the distance from the working system, for the inputs or for the own starts."""
        return self._projection.modal_peak

    def allowance(self, states: VectorArray | None, power: int) -> Allowance:
        prepared = spectral_norm(self.full.distance(states, power).gain)
        left_out = spectral_norm(self._projection.distance(states, power).gain)
        estimate = self._rounding(self._projection, states, power)
        rounding = spectral_norm(estimate.distance.gain)

        # All that a measurement can replace counts as rounding, and the rest as distance.
        if not self.full.measurable:
            return Allowance(distance=prepared + left_out + rounding)
        is_worth_measuring = rounding > NEGLIGIBLE * estimate.response
        if samples_see_all(self.full) and is_worth_measuring and self.accuracy <= FINEST:
            return Allowance(distance=prepared, rounding=left_out + rounding)
        return Allowance(distance=prepared + left_out, rounding=rounding)

    def for_outputs(self, outputs: Outputs) -> OtherOutputs:
        """Return these outputs of a master for any output, with their distance from the working system."""
        assert self._projection.for_outputs is not None
        projection = self._projection.for_outputs(outputs)
        if len(projection.A) == 0:  # the master has a state that does nothing
            projection = replace(projection, A=self._projection.A, C=np.zeros((len(projection.C), 1)))

        def distance(states: VectorArray | None, power: int = 0) -> Distance:
            # Rounding acts like a small change of `A`, whose effect builds up over the slowest time constant.
            slowest, _ = projection.rates
            rounding = self._rounding(projection, states, power=0).distance * slowest ** power
            return projection.distance(states, power) + rounding

        return OtherOutputs(projection.C, projection.peak, distance)

    def _rounding(self, projection: Projection, states: VectorArray | None, power: int) -> '_RoundingEstimate':
        """Estimate what the compressor's rounding adds to the distance of the outputs of this `projection`."""
        system = self.system
        sources = system.B if states is None else self.maps.states(states)
        B = sources.to_numpy()
        if power:
            B = projection.A @ B

        # Each mode has the gain |c| |b| / rate, and the norms of the Gramians' factors follow likewise.
        schur = system.pencil.schur
        times = 1 / (2 * decay(schur.poles, system.discrete))
        c = np.abs(projection.C @ schur.Q)
        b = np.abs(schur.Q.conj().T @ B)
        responses = c * times @ b
        if projection.sides:
            sides = projection.sides(states, power)
        else:
            norms_of_L = np.sqrt(c ** 2 @ times)
            norms_of_R = np.sqrt(times @ b ** 2)
            sides = Distance(gain=np.outer(norms_of_L, norms_of_R),
                             energy=np.outer(norms_of_L, np.linalg.norm(b, axis=0)))

        gain = rounding_error(self.full, projection.rounding, responses, sides.gain, sides.gain)
        energy = projection.rounding * sides.energy
        return _RoundingEstimate(Distance(gain, energy) * self._mass_cancellation, spectral_norm(responses))

    @cached_property
    def _mass_cancellation(self) -> float:
        pencil = self.full.pencil
        if not pencil.has_mass:
            return 1.0
        if self._projection.test_basis is None:
            assert self._projection.trial_basis and self._projection.starts
            sources = np.hstack([self._projection.B, self._projection.starts.states])
            return mass_cancellation(pencil, combine(self._projection.trial_basis(), sources), trans=False)
        return mass_cancellation(pencil, self.maps.test(self.system.C), trans=True)

    def _measure(self, states: VectorArray | None) -> dict[int, Distance] | None:
        """Compare with the full system at frequencies that resolve the poles, for the responses and their slopes."""
        full = self.full
        own_states = None
        error_at_zero = np.zeros(())
        if states is not None:
            own_states = self.maps.states(states)
            error_at_zero = inner(full.C, states) - inner(self.system.C, own_states)
        sampler = self.gramians.sampler(own_states)
        return sampler.distances(full.samples(input_matrix(full, states), full.C), error_at_zero)


class _RoundingEstimate(NamedTuple):
    distance: Distance
    response: float  # the norm of the response itself, to compare with


@task('Finding the map of full states')
def _fitted_test_basis(full: System, projection: Projection, for_any_state: Callable[[], Master]) -> VectorArray:
    """Return the `W` that maps a full state to the projection's state with the closest free response.

    No bound rests on the fit, as the error of a reduced model from such a state is measured.
    """
    other = for_any_state()
    A, _, C = other.system.dense('The map of full states')
    # Both responses in one orthonormal basis of signals. A fit of the states would magnify the projection's distance.
    both = SchurForm(spla.block_diag(projection.A, A), full.discrete)
    own, others = np.split(both.factor(np.hstack([projection.C, C]).T, trans=True), [len(projection.A)])
    rows = other.maps.rows(wrap(others @ spla.pinv(own, rtol=UNREACHED)))
    return full.pencil.solve_E(rows, trans=True)


def dense_gramians(like: System, A: np.ndarray, B: np.ndarray, C: np.ndarray, accuracy: float = 0.0) -> Gramians:
    """Return the Gramians of the system with these matrices, and the feedthrough and the time domain of another."""
    pencil = MatrixPencil(A, None, like.discrete)
    operator, _ = pencil.operators()
    system = System(pencil=pencil, coordinates=Coordinates(pencil.space, flat=True), B=wrap(B), C=wrap(C.T), D=like.D,
                    sampling_time=like.sampling_time, A=operator, E=IdentityOperator(pencil.space),
                    solver=SchurLyapunovSolverLR(), presets={})
    if like.is_structure:  # its best master may be rough at high frequencies, yet right in many small singular values
        accuracy = min(accuracy, FINEST)
    is_block_triangular = not np.tril(A, -2).any()
    return Gramians(system, cascade=is_block_triangular, master_accuracy=accuracy)
