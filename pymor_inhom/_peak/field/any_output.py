"""The reference for outputs that are too many to be solved for: a field, or every node as an output.

Its master is made from the inputs and the starts alone, and its outputs are read from its trial basis afterwards. The
compressor bounds their distance from the working system. What the preparation of that system has changed is bounded
through *probes*, random combinations of the outputs: the largest error of one output is no larger than their typical
one. A small system is its own master, and simply gets all those outputs. See docs/methods/field.md.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import as_divisors, wrap
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._base.progress import task
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._compressors.any_output import SAMPLE_MARGIN, SAMPLES, Outputs
from pymor_inhom._linalg.dense.schur import SMALL
from pymor_inhom._linalg.pencil.coordinates import Coordinates
from pymor_inhom._linalg.pencil.matrices import as_array
from pymor_inhom._linalg.size_limit import check_dense
from pymor_inhom._master.compressed import CompressedMaster
from pymor_inhom._master.master import Master
from pymor_inhom._master.masters import Masters
from pymor_inhom._peak.master import PeakDistances, peak_distances, peak_master
from pymor_inhom._peak.reference import FullModelReference, MinimalMaster, StableMasters
from pymor_inhom._peak.staged import AllowedDistance, StagedReference, with_all_states
from pymor_inhom._problem.constraints.algebraic import ImproperModelError
from pymor_inhom._problem.constraints.settling import Settling
from pymor_inhom._problem.dense_model import PeakMaster
from pymor_inhom._problem.field import Readout, idle_unknowns, input_columns
from pymor_inhom._problem.problem import Problem
from pymor_inhom._problem.system import System, build_system
from pymor_inhom.solvers.lyapunov import SchurLyapunovSolverLR


class ProbedReadout:
    """A readout, and the few `probes` that stand for it in a system. A short one is its own probes."""

    def __init__(self, readout: Readout, is_idle: np.ndarray) -> None:
        self.readout = readout
        self._is_short = len(readout) <= SAMPLES
        self._norms = spsla.norm(readout.C, axis=1)
        self.probes = readout
        if not self._is_short:
            # Probes that read a support would keep a structure from its compressor, and equal weights spare a penalty.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (SAMPLES, len(readout)))
            rows = (signs / as_divisors(self._norms)) @ readout.C * ~is_idle
            self.probes = Readout(sps.csr_array(rows), np.zeros((SAMPLES, readout.D.shape[1])))

    def distances(self, of_probes: np.ndarray) -> np.ndarray:
        """Bound the distances of all outputs, given those of the probes."""
        if self._is_short:
            return of_probes
        typical = np.sqrt(np.mean(of_probes ** 2, axis=0))
        return np.outer(self._norms, SAMPLE_MARGIN * typical)

    def settling(self, of_probes: Settling) -> Settling:
        """Return the transient of all outputs, given that of the probes. Many outputs share one row."""
        if self._is_short:
            return of_probes
        terms, _, _ = of_probes.inputs.shape
        factor = SAMPLE_MARGIN * self._norms.max()
        return replace(of_probes, inputs=factor * of_probes.inputs.reshape(terms * SAMPLES, 1, -1),
                       starts=factor * of_probes.starts.reshape(terms * SAMPLES, 1, -1))


class ProbedModel:
    """A problem with the initial states `X0`, prepared for its outputs and, if it is asked for, its field.

    `slowest` is the lowest rate that matters. The `masters` are for any output, and those of their system are the
    probes.
    """

    def __init__(self, problem: Problem, X0: VectorArray, with_field: bool, slowest: float) -> None:
        self.X0 = X0
        self._problem = replace(problem, X0=X0)
        self._slowest = slowest
        self._fingerprint = problem.fingerprint()

        readouts = [Readout.of_outputs(problem)]
        if with_field:
            readouts.append(Readout.of_field(problem))
        is_idle = idle_unknowns(problem, as_array(X0))
        self._parts = [ProbedReadout(readout, is_idle) for readout in readouts]
        self._rows = _slices([len(readout) for readout in readouts])
        self._probe_rows = _slices([len(part.probes) for part in self._parts])
        self.masters = _masters_for_any_output(self._problem, self._parts, slowest)

        system = self.masters.system
        whole = Readout.stacked(readouts)
        self._C = whole.C
        self._D = whole.D + whole.C @ system.coordinates.jump(input_columns(problem))
        self._outputs = Outputs(partial(_read, whole.C, system.coordinates), system.pencil.dim)

    def extended(self, states: VectorArray) -> 'ProbedModel':
        if self._problem.fingerprint() != self._fingerprint:
            raise ValueError("The full model's matrices, or pyMOR's defaults, were changed after it was reduced. "
                             'Reduce it again.')
        return ProbedModel(self._problem, cat_arrays([self.X0, states]), len(self._parts) > 1, self._slowest)

    @cached_property
    def settlings(self) -> list[Settling | None]:
        """The transient of a penalty, for the outputs and for the field."""
        whole = self.masters.system.settling(self.X0)
        if whole is None:
            return [None] * len(self._parts)
        return [part.settling(whole.of_outputs(rows)) for part, rows in zip(self._parts, self._probe_rows, strict=True)]

    @task('Preparing the master for peak errors')
    def minimal_master(self, master: Master) -> MinimalMaster:
        """Return the peak master for one of the :attr:`masters`, with the outputs and the field."""
        full = master.full
        X0 = full.coordinates.inward(self.X0, 'state')
        origin, bases = master, None
        if isinstance(master, CompressedMaster):
            whole = self._with_all_states(master, X0)
        else:
            origin = Master(self._with_all_outputs(full))
            with serial_blas(full.pencil.dim < SMALL):
                whole, bases = peak_master(origin, X0)

        # So far the distances are from the working system.
        of_probes = peak_distances(full.distance, X0, whole.order, full.discrete)
        models = []
        for part, rows, probes, settling in zip(self._parts, self._rows, self._probe_rows, self.settlings, strict=True):
            model = whole.of_outputs(rows)
            models.append(replace(model, settling=settling,
                                  input_distance=model.input_distance + part.distances(of_probes.inputs[probes]),
                                  initial_distance=model.initial_distance + part.distances(of_probes.starts[probes])))
        model = models[0]
        if len(models) > 1:
            model = replace(model, field=Deferred.known(models[1]))
        return MinimalMaster(model, bases, origin, origin.maps.states(X0))

    def _with_all_states(self, master: CompressedMaster, X0: VectorArray) -> PeakMaster:
        """Return a master for any output as it is. A truncation would need the Gramian of all those outputs."""
        other = master.for_outputs(self._outputs)
        if other.peak:
            distances = PeakDistances(np.asarray(other.peak(None)), np.asarray(other.peak(X0)))
        else:
            distances = peak_distances(other.distance, X0, master.system.pencil.dim, master.system.discrete)
        return with_all_states(master, X0, other.C, self._D, self._outputs.read(X0.to_numpy()), distances)

    def _with_all_outputs(self, system: System) -> System:
        """Return a small working system with all the outputs, for dense work."""
        coordinates = system.coordinates
        count, order = self._C.shape
        check_dense(order, count, 'Without a compressor, the field')
        outputs = coordinates.inward(coordinates.space.from_numpy(self._C.T.toarray()), 'output')
        return replace(system, C=outputs, D=self._D, solver=SchurLyapunovSolverLR(), comparison=None, any_output=False)


def _masters_for_any_output(problem: Problem, parts: list[ProbedReadout], slowest: float) -> Masters:
    try:
        system = build_system(problem, slowest, readout=Readout.stacked([part.probes for part in parts]))
    except ImproperModelError:
        raise ValueError('Some unknown of the model depends on the derivative of an input, as a pressure or a reaction '
                         'force may, so its error has no bound. Drive the model through a resistance or a lag, or make '
                         'the other unknowns of interest a few outputs.') from None
    return Masters(replace(system, any_output=True))


def _read(C: sps.csr_array, coordinates: Coordinates, X: np.ndarray) -> np.ndarray:
    """Return the outputs of working states."""
    if X.shape[1] == 0:
        return np.zeros((C.shape[0], 0))
    return C @ coordinates.outward(wrap(X), 'state').to_numpy()


def _slices(lengths: list[int]) -> list[slice]:
    ends = np.cumsum(lengths)
    return [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]


class AnyOutputReference(StagedReference):
    """Its masters have the outputs of the `model`, and its field."""

    def __init__(self, model: ProbedModel, horizon: float, allowed: AllowedDistance) -> None:
        super().__init__(model.masters, model.X0, horizon, allowed)
        self._model = model

    @cached_property
    def settling(self) -> Settling | None:
        return self._model.settlings[0]

    def _with_states(self, states: VectorArray) -> FullModelReference:
        return AnyOutputReference(self._model.extended(states), self._horizon, self._allowed)

    def _cut_from(self, stable: StableMasters) -> MinimalMaster:
        X0 = self._masters.system.coordinates.inward(self._X0, 'state')
        return self._first_within(partial(stable(self._masters), X0), self._model.minimal_master)
