"""The reference for outputs that are too many to be solved for: a field, or every node as an output.

Its master is made from the inputs and the starts alone, and its outputs are read from its trial basis afterwards. The
compressor bounds their distance from the working system. What the preparation of that system has changed is bounded
through *probes*, random combinations of the outputs: the largest error of one output is no larger than their typical
one. A small system is its own master, and simply has all those outputs. See docs/field.md.
"""

from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import as_divisors, wrap
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._base.progress import task
from pymor_inhom._compressors.any_output import SAMPLE_MARGIN, SAMPLES, Outputs
from pymor_inhom._gramians.solving import uses_dense
from pymor_inhom._linalg.pencil.matrices import as_array
from pymor_inhom._master.compressed import CompressedMaster
from pymor_inhom._master.master import Master
from pymor_inhom._master.masters import Masters, refined
from pymor_inhom._peak.master import peak_distances
from pymor_inhom._peak.reference import FullModelReference, MinimalMaster, StableMasters, minimal_master
from pymor_inhom._problem.constraints.algebraic import ImproperModelError
from pymor_inhom._problem.constraints.settling import Settling
from pymor_inhom._problem.dense_model import PeakMaster
from pymor_inhom._problem.field import Readout, idle_unknowns, input_columns
from pymor_inhom._problem.problem import Problem
from pymor_inhom._problem.system import System, build_system


class AllowedDistance(NamedTuple):
    """How far a master may be off, for inputs and coefficients of these largest moduli.

    There is a limit for each of the `outputs`, and one for all entries of the `field`. Any may be infinite.
    """

    inputs: np.ndarray
    coefficients: np.ndarray
    outputs: np.ndarray
    field: float

    def excess(self, master: PeakMaster, T: float) -> float:
        """Return the master's largest distance on `[0, T]`, as a multiple of what is allowed."""
        ratios = master.distance(self.inputs, self.coefficients, T) / self.outputs
        if master.field:
            ratios = np.append(ratios, master.of_field().distance(self.inputs, self.coefficients, T) / self.field)
        return float(ratios.max(initial=0))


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

    `slowest` is the lowest rate that matters.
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

    def extended(self, states: VectorArray) -> 'ProbedModel':
        self._require_unchanged()
        return ProbedModel(self._problem, cat_arrays([self.X0, states]), len(self._parts) > 1, self._slowest)

    @cached_property
    def masters(self) -> Masters:
        """Those for any output. The outputs of their system are the probes."""
        system = self._system(Readout.stacked([part.probes for part in self._parts]))
        return Masters(replace(system, any_output=True))

    @cached_property
    def settlings(self) -> list[Settling | None]:
        """The transient of a penalty, for the outputs and for the field."""
        whole = self.masters.system.settling(self.X0)
        if whole is None:
            return [None] * len(self._parts)
        return [part.settling(whole.of_outputs(rows)) for part, rows in zip(self._parts, self._probe_rows, strict=True)]

    @task('Preparing the master for peak errors')
    def read_from(self, master: CompressedMaster) -> PeakMaster:
        """Return a master for any output as it is, with the outputs and the field."""
        X0 = master.full.coordinates.inward(self.X0, 'state')
        own_X0 = master.maps.states(X0).to_numpy()
        small = master.system
        A, B = master.weight.undone(small.pencil.standard_matrix(), small.B.to_numpy())
        of_probes = peak_distances(master.full.distance, X0, len(A), small.discrete)

        models = []
        for part, outputs, rows in zip(self._parts, self._outputs, self._probe_rows, strict=True):
            other = master.for_outputs(outputs)
            if other.peak:
                of_inputs, of_starts = other.peak(None), other.peak(X0)
            else:
                of_inputs, of_starts = peak_distances(other.distance, X0, len(A), small.discrete)
            at_time_zero = np.abs(outputs.read(X0.to_numpy()) - other.C @ own_X0)
            D = part.readout.D + part.readout.C @ self._jump
            models.append(PeakMaster(A, B, other.C, D, own_X0, small.discrete,
                                     input_distance=of_inputs + part.distances(of_probes.inputs[rows]),
                                     initial_distance=of_starts + at_time_zero + part.distances(of_probes.starts[rows]),
                                     growth=master.weight.rate))
        return self._joined(models)

    def cut_from_own(self, stable: StableMasters) -> MinimalMaster:
        """Return the ordinary peak master of the system that has all the outputs."""
        master = minimal_master(self._masters_with_all_outputs, stable, self.X0)
        all_rows = _slices([len(part.readout) for part in self._parts])
        return master._replace(model=self._joined([master.model.of_outputs(rows) for rows in all_rows]))

    @cached_property
    def _masters_with_all_outputs(self) -> Masters:
        return Masters(self._system(Readout.stacked([part.readout for part in self._parts])))

    def _joined(self, models: list[PeakMaster]) -> PeakMaster:
        """Return the master of the outputs, which holds that of the field."""
        of_outputs, *of_field = (replace(model, settling=settling)
                                 for model, settling in zip(models, self.settlings, strict=True))
        if not of_field:
            return of_outputs
        return replace(of_outputs, field=Deferred.known(of_field[0]))

    def _system(self, readout: Readout) -> System:
        self._require_unchanged()
        try:
            return build_system(self._problem, self._slowest, readout=readout)
        except ImproperModelError:
            raise ValueError('Some unknown of the model depends on the derivative of an input, as a pressure or a '
                             'reaction force may, so its error has no bound. Drive the model through a resistance or a '
                             'lag, or make the other unknowns of interest a few outputs.') from None

    def _require_unchanged(self) -> None:
        if self._problem.fingerprint() != self._fingerprint:
            raise ValueError("The full model's matrices, or pyMOR's defaults, were changed after it was reduced. "
                             'Reduce it again.')

    @cached_property
    def _probe_rows(self) -> list[slice]:
        return _slices([len(part.probes) for part in self._parts])

    @cached_property
    def _jump(self) -> np.ndarray:
        return self.masters.system.coordinates.jump(input_columns(self._problem))

    @cached_property
    def _outputs(self) -> list[Outputs]:
        return [_in_working_coordinates(part.readout, self.masters.system) for part in self._parts]


def _in_working_coordinates(readout: Readout, system: System) -> Outputs:
    coordinates = system.coordinates

    def read(X: np.ndarray) -> np.ndarray:
        if X.shape[1] == 0:
            return np.zeros((len(readout), 0))
        return readout.C @ coordinates.outward(wrap(X), 'state').to_numpy()

    return Outputs(read, system.pencil.dim)


def _slices(lengths: list[int]) -> list[slice]:
    ends = np.cumsum(lengths)
    return [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]


class AnyOutputReference(FullModelReference):
    """Its masters are the first within the `allowed` distance, or else the best."""

    def __init__(self, model: ProbedModel, horizon: float, allowed: AllowedDistance | None) -> None:
        super().__init__(model.masters, model.X0, horizon)
        self._model = model
        self._allowed = allowed

    @cached_property
    def settling(self) -> Settling | None:
        return self._model.settlings[0]

    def _with_states(self, states: VectorArray) -> FullModelReference:
        allowed = self._allowed
        if allowed is not None:  # the states of a start that was not reduced for have the coefficient one
            missing = max(len(self._X0) + len(states) - len(allowed.coefficients), 0)
            allowed = allowed._replace(coefficients=np.append(allowed.coefficients, np.ones(missing)))
        return AnyOutputReference(self._model.extended(states), self._horizon, allowed)

    def _cut_from(self, stable: StableMasters) -> MinimalMaster:
        system = self._masters.system
        if uses_dense(system):
            return self._model.cut_from_own(stable)

        X0 = system.coordinates.inward(self._X0, 'state')
        get = stable(self._masters)
        read = cache(self._model.read_from)

        def excess(master: Master) -> float:
            assert self._allowed is not None
            allowed = self._allowed._replace(coefficients=self._allowed.coefficients[:len(X0)])
            return allowed.excess(read(master), self._horizon)

        if self._allowed is None:
            origin = get(X0, 0.0)
        else:
            origin = refined(lambda accuracy: get(X0, accuracy), excess)
        if not isinstance(origin, CompressedMaster):
            return self._model.cut_from_own(stable)
        return MinimalMaster(read(origin), None, origin, origin.maps.states(X0))

    def _is_rough_on(self, master: MinimalMaster, T: float) -> bool:
        return False  # it is as accurate as its tolerance needs, and no more
