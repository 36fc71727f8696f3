"""The field of a model: its whole state, or the displacements of a structure. See docs/field.md.

A `Readout` holds so many outputs of the full model that they must stay sparse, and a `Field` is what a reduced model
keeps to put out the whole field.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sps
from pymor.algorithms.to_matrix import to_matrix
from pymor.operators.interface import Operator

from pymor_inhom._base.arrays import columns
from pymor_inhom._base.checks import real_array
from pymor_inhom._linalg.pencil.matrices import as_array, is_matrix, is_numpy
from pymor_inhom._linalg.structure.pencil import halves
from pymor_inhom._linalg.structure.second_order import SecondOrderForm, second_order_form
from pymor_inhom._problem.numbering import Numbering
from pymor_inhom._problem.problem import Problem
from pymor_inhom.errors import BackendError

# Outputs get a Gramian of their own unless there are more than so many, with more than 128 MiB as a dense matrix.
_MANY_OUTPUTS = 512
_MOST_DENSE_ENTRIES = 2**24
NO_FIELD = ('This model has no field: it was reduced without field_tol, or its matrices were changed since. Reduce '
            'with PeakErrorReductor(...).reduce(field_tol=...).')


@dataclass(frozen=True, eq=False)
class Field:
    """The field of a reduced model is `V x + D u`. `D` is zero unless an algebraic equation holds an input.

    It has a `numbering` if the full model was read from files that tell its nodes, or if equations were fixed then.
    """

    V: np.ndarray
    D: np.ndarray
    is_displacement: bool = False
    numbering: Numbering | None = None

    def __len__(self) -> int:
        return len(self.V)

    def at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the field for a reduced state and an input, or for several of both as columns."""
        return self.V @ x + self.D @ u

    def described(self, problem: Problem) -> 'Field':
        """Return the field with what the full model tells of its entries."""
        order = problem.model.order
        field = replace(self, is_displacement=len(self) < order)
        numbering = getattr(problem.model, 'numbering', None)
        if numbering is None or len(numbering.get().owners) != order:  # The user may have changed the matrices.
            return field
        entries = np.arange(order)
        if field.is_displacement:
            entries = Readout.of_field(problem).C.indices
        return replace(field, numbering=numbering.get().of_entries(entries))


@dataclass(frozen=True, eq=False)
class Readout:
    """The outputs `C x + D u` of the user's state."""

    C: sps.csr_array
    D: np.ndarray

    def __len__(self) -> int:
        return len(self.D)

    @staticmethod
    def of_outputs(problem: Problem) -> 'Readout':
        """Return the model's own outputs."""
        C, D = _assembled(problem, 'C'), _assembled(problem, 'D')
        if is_matrix(C):
            rows = sps.csr_array(to_matrix(C, format='csr'), copy=True)
        else:
            rows = sps.csr_array(columns(C, trans=True).to_numpy().T)
        rows = sps.csr_array((real_array(rows.data, 'C'), rows.indices, rows.indptr), shape=rows.shape)
        return Readout(rows, real_array(columns(D).to_numpy(), 'D'))

    @staticmethod
    def of_field(problem: Problem) -> 'Readout':
        """Return one output for each entry of the field, in the user's order."""
        entries = np.arange(problem.model.order)
        form = _second_order_form(problem)
        if form is not None:
            entries, _ = halves(entries, form.velocities_first)
        identity = sps.eye_array(problem.model.order, format='csr')
        return Readout(identity[entries], np.zeros((len(entries), problem.model.dim_input)))

    @staticmethod
    def stacked(readouts: list['Readout']) -> 'Readout':
        return Readout(sps.vstack([readout.C for readout in readouts], format='csr'),
                       np.vstack([readout.D for readout in readouts]))


def has_too_many_outputs(problem: Problem) -> bool:
    """Tell if the outputs are so many that they must stay a `Readout`, as when every node is one."""
    model = problem.model
    is_large = model.dim_output > _MANY_OUTPUTS and model.dim_output * model.order > _MOST_DENSE_ENTRIES
    return is_large and _has_arrays(problem)


def _has_arrays(problem: Problem) -> bool:
    """Tell if `A` and `E` are NumPy or SciPy matrices, as a `Readout` needs."""
    operators = _assembled(problem, 'A'), _assembled(problem, 'E')
    return is_numpy(problem.model.solution_space) and all(is_matrix(op) for op in operators)


def require_arrays(problem: Problem) -> None:
    if not _has_arrays(problem):
        raise BackendError('field_tol needs a model of NumPy or SciPy matrices, since the reduced model keeps a row '
                           'for each node. Convert the operators, or make the nodes of interest outputs.')


def input_columns(problem: Problem) -> np.ndarray:
    return as_array(columns(_assembled(problem, 'B')))


def idle_unknowns(problem: Problem, X0: np.ndarray) -> np.ndarray:
    """Return the mask of a structure's unknowns that stay at zero, as their equations hold no other unknown."""
    form = _second_order_form(problem)
    if form is None:
        return np.zeros(problem.model.order, dtype=bool)
    entries = sps.csr_array(abs(form.M) + abs(form.D) + abs(form.K) != 0)
    is_alone = entries.sum(axis=1) == entries.diagonal()
    sources = np.hstack([input_columns(problem), X0])
    is_moved = np.hstack(halves(sources, form.velocities_first)).any(axis=1)
    return np.tile(is_alone & ~is_moved, 2)


def _second_order_form(problem: Problem) -> SecondOrderForm | None:
    if problem.discrete:
        return None
    return second_order_form(_assembled(problem, 'A'), _assembled(problem, 'E'), any_units=True)


def _assembled(problem: Problem, name: str) -> Operator:
    operator = getattr(problem.model, name)
    return operator.assemble(problem.mu) if operator.parametric else operator
