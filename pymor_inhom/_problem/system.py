"""A problem's matrices in working coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import columns
from pymor_inhom._base.checks import real_array
from pymor_inhom._base.distance import Distance
from pymor_inhom._base.progress import task
from pymor_inhom._linalg.pencil.coordinates import Coordinates
from pymor_inhom._linalg.pencil.matrices import check_vectors
from pymor_inhom._linalg.pencil.pencil import MatrixPencil, Pencil
from pymor_inhom._linalg.pencil.sampling import TransferSamples
from pymor_inhom._linalg.pencil.spectrum import spectrum
from pymor_inhom._linalg.pencil.transposed import transposed
from pymor_inhom._linalg.size_limit import check_columns, check_dense
from pymor_inhom._linalg.structure.pencil import StructurePencil
from pymor_inhom._problem.constraints.comparison import Comparison
from pymor_inhom._problem.constraints.elimination import ConstrainedCoordinates
from pymor_inhom._problem.constraints.prepare import PreparedPencil, prepare_model
from pymor_inhom._problem.constraints.settling import Settling
from pymor_inhom._problem.field import Readout
from pymor_inhom._problem.problem import Problem
from pymor_inhom._problem.structure.prepare import prepare_structure
from pymor_inhom.errors import BackendError
from pymor_inhom.solvers._lyapunov.dense import prefers_dense
from pymor_inhom.solvers.lyapunov import shifted_solver_for


@dataclass(frozen=True, eq=False)
class System:
    """Everything is in working coordinates, except the operators `A` and `E` and the `presets`.

    `B` holds the columns of the input matrix and `C` the rows of the output matrix. Nothing here refers to the
    model, so that what is kept for a model does not keep it alive.
    """

    pencil: Pencil
    coordinates: Coordinates
    B: VectorArray
    C: VectorArray
    D: np.ndarray
    sampling_time: float
    A: Operator
    E: Operator
    solver: LyapunovSolverLR
    presets: dict[str, Any]
    origin: 'tuple[System, float] | None' = None  # of a weighted system: the one without the weight, and alpha
    comparison: Comparison | None = None  # if anything was dropped or rounded on the way to working coordinates
    any_output: bool = False  # if a master for some starts must serve any output; only its `for_outputs` is then used

    @property
    def discrete(self) -> bool:
        return self.sampling_time > 0

    @property
    def is_structure(self) -> bool:
        return isinstance(self.pencil, StructurePencil)

    @property
    def constrained(self) -> bool:
        """If the working pencil is what remains of `A` and `E` after their algebraic equations are solved."""
        return isinstance(self.coordinates, ConstrainedCoordinates)

    def weighted(self, alpha: float) -> 'System':
        """Return the system whose signals are those of this one times `exp(-alpha t)`, or `alpha^-k`."""
        weighted = replace(self, pencil=self.pencil.weighted(alpha), presets={}, origin=(self, alpha))
        if self.discrete:
            return replace(weighted, A=self.A * (1 / alpha), B=self.B * (1 / alpha))
        return replace(weighted, A=self.A - alpha * self.E)

    def transposed(self) -> 'System':
        """Return the dual system `(A^T, C^T, B^T, D^T, E^T)`, whose transfer function is the transpose of this one's.

        The two share all factorisations. The dual stands for itself: its states are in this one's working coordinates,
        and it knows of no weight and no distance from the user's model.
        """
        pencil = transposed(self.pencil)
        A, E = pencil.operators()
        if E is None:
            E = IdentityOperator(pencil.space)
        return System(pencil, Coordinates(pencil.space, flat=self.coordinates.flat), B=self.C, C=self.B, D=self.D.T,
                      sampling_time=self.sampling_time, A=A, E=E, solver=self.solver, presets={})

    def distance(self, states: VectorArray | None, power: int = 0, poles: np.ndarray | None = None) -> Distance:
        """Return the distance from the model as the user gave it: for the inputs, or for these working states.

        The responses are multiplied by this `power` of `s`, which is zero or one; see :class:`Distance`.
        The system must be stable, unless the `poles` of its stable part are given. The inputs and outputs are those
        of :func:`build_system`.

        Raises
        ------
        ValueError
            If the given pencil is singular to rounding.
        """
        count = len(self.B if states is None else states)
        if self.comparison is None or count == 0:
            return Distance.zero(len(self.C), count)
        pencil = self.pencil
        if poles is None and isinstance(pencil, MatrixPencil) and prefers_dense(pencil, 0):
            poles = pencil.schur.poles
        if poles is None:
            ends = spectrum(pencil.continuous())
            poles = np.append(ends.slow, -ends.high)
        elif self.discrete:
            poles = (poles - 1) / (poles + 1)
        return self.comparison.distance(states, power, poles, self.origin[1] if self.origin else None)

    def settling(self, starts: VectorArray) -> Settling | None:
        """Return the transient that the limit of a penalty lacks, for the inputs and the user's own `starts`."""
        return self.comparison.settling(starts) if self.comparison else None

    @property
    def measurable(self) -> bool:
        """If there are :meth:`samples`, which :meth:`distance` links to the user's matrices.

        A discrete weight would round the very points that are sampled. A structure's compressor needs no samples.
        """
        return isinstance(self.pencil, MatrixPencil) and not (self.is_structure or (self.discrete and self.origin))

    def samples(self, sources: VectorArray, outputs: VectorArray) -> Callable[[np.ndarray], np.ndarray]:
        """Return `outputs^T (s E - A)^-1 sources` as a function of several points `s`, right to the last digits."""
        system, alpha = self.origin or (self, 0.0)  # the weighted matrices are rounded
        assert isinstance(system.pencil, MatrixPencil)
        transfer = TransferSamples(system.pencil, sources.to_numpy(), outputs.to_numpy())
        return lambda points: transfer.at(points + alpha)

    def dense(self, job: str, remedy: str = '') -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `E^-1 A`, `E^-1 B` and `C`."""
        pencil = self.pencil
        check_dense(pencil.dim, pencil.dim, job, remedy)
        try:
            B = pencil.solve_E(self.B).to_numpy()
            C = self.C.to_numpy().T
            if isinstance(pencil, MatrixPencil):
                return pencil.standard_matrix(), B, C
            identity = pencil.space.from_numpy(np.eye(pencil.dim))
            return pencil.solve_E(pencil.apply_A(identity)).to_numpy(), B, C
        except NotImplementedError as e:
            raise BackendError(f'{job} needs vectors that convert to NumPy arrays. {remedy}'.strip()) from e


@task('Preparing the system')
def build_system(problem: Problem, slowest: float = 0.0, regular: bool = False, readout: Readout | None = None
                 ) -> System:
    """Check the entries of the matrices, and choose coordinates. `slowest` is the lowest rate that matters.

    A structure stays as it is for its compressor, even with a singular `E`, unless a `regular` pencil is asked for.
    A `readout` takes the place of the model's outputs, and of the presets that belong to those.
    """
    model = problem.model
    operators = model.A, model.B, model.C, model.D, model.E
    A, B, C, D, E = (op.assemble(problem.mu) if op.parametric else op for op in operators)
    check_columns(model.order, model.dim_input, 'B')
    check_columns(model.order, model.dim_output if readout is None else len(readout), 'C')
    inputs = columns(B)
    check_vectors(inputs, 'B')
    if readout is None:
        outputs = columns(C, trans=True)
        check_vectors(outputs, 'C')
        feedthrough = real_array(columns(D).to_numpy(), 'D')
        presets = dict(model.presets)
    else:
        outputs = model.solution_space.from_numpy(readout.C.T.toarray())
        feedthrough = readout.D
        presets = {}

    solver = model.matrix_equation_solvers.lyapunov_lr
    shifted_solver = shifted_solver_for(solver, model.shifted_system_solver)
    X0 = problem.X0 if len(problem.X0) else None
    users_choice = presets or shifted_solver or type(solver) is not DefaultLyapunovSolverLR
    if not (regular or users_choice or problem.discrete) and (
            structure := prepare_structure(A, E, inputs, outputs, problem.X0)):
        prepared = PreparedPencil(*structure)
    else:
        prepared = prepare_model(A, E, problem.discrete, inputs, outputs, X0, shifted_solver, slowest)
    pencil, coordinates, comparison = prepared
    feedthrough = feedthrough + coordinates.feedthrough(inputs, outputs)
    return System(pencil, coordinates, coordinates.inward(inputs, 'input'), coordinates.inward(outputs, 'output'),
                  feedthrough, model.sampling_time, A, E, solver, presets, comparison=comparison)
