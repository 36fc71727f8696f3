"""The elimination of algebraic equations, and the map between the user's vectors and those of what remains.

:func:`eliminate` takes up to three kinds of steps. It substitutes the unknowns that single equations prescribe, it
transforms `E` to `diag(E11, 0)`, and it removes the algebraic equations of index 1 and 2 that are then left.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sps
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.utils import mat_eqn_sparse_min_size
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_inhom._base.arrays import wrap
from pymor_inhom._linalg.pencil.coordinates import Coordinates, Kind
from pymor_inhom._linalg.pencil.matrices import as_array
from pymor_inhom._linalg.pencil.pencil import Matrix, MatrixPencil
from pymor_inhom._linalg.pencil.prepare import compact_pencil
from pymor_inhom._problem.constraints.algebraic import AlgebraicPart
from pymor_inhom._problem.constraints.boundary import Prescribed
from pymor_inhom._problem.constraints.inverse import Inverse
from pymor_inhom._problem.constraints.pencil import ConstrainedPencil, constrained_pencil
from pymor_inhom._problem.constraints.rank import split
from pymor_inhom._problem.constraints.sparse import equilibrate, scale, transformed
from pymor_inhom._problem.constraints.steps import AlgebraicSubstitution, EliminationStep, Transformation
from pymor_inhom.solvers.limits import max_dense_size


def eliminate(model: Prescribed, discrete: bool, solver: Solver | None
              ) -> tuple[MatrixPencil | ConstrainedPencil, 'Elimination']:
    """Return the regular pencil with the finite poles of the model, and the steps to it.

    Raises
    ------
    UnclearRankError
        If the algebraic equations cannot be told apart.
    ValueError
        If the model has no differential equation, is singular, or has an index above 2.
    """
    steps: list[EliminationStep] = []
    if model.loads is not None:
        steps.append(model.loads)

    if len(model.rows):
        substitution = AlgebraicSubstitution(model.A, model.E, model.rows, model.cols)
        steps.append(substitution)
        A = substitution.A
        mass = substitution.mass
    else:
        A = model.A
        mass = split(model.E)
    if mass.rank == 0:
        raise ValueError('E is singular, and leaves no differential equation: the model has no states to reduce.')

    steps.append(Transformation(mass.left, mass.right))
    A = transformed(mass.left, A, mass.right)
    E11 = mass.block.matrix
    if mass.rank == A.shape[0]:
        return _matrix_pencil(A, E11, discrete), Elimination(model.E, tuple(steps), mass.block)

    transformation, algebraic = _semi_explicit(A, E11, discrete)
    steps += [transformation, algebraic]
    return _remaining_pencil(algebraic, solver), Elimination(model.E, tuple(steps), algebraic.mass)


def _semi_explicit(A: sps.csr_array, E11: sps.csr_array, discrete: bool) -> tuple[Transformation, AlgebraicPart]:
    """Separate the algebraic equations of `(A, diag(E11, 0))` by their index, and scale the model."""
    n = A.shape[0]
    n1 = E11.shape[0]
    index_one = split(A[n1:, n1:])
    identity = sps.eye_array(n1)
    left = sps.block_diag([identity, index_one.left], format='csr')
    right = sps.block_diag([identity, index_one.right], format='csr')
    A = transformed(left, A, right)

    # What the split has found to be zero is zero, whatever rounding has left of it.
    corner = _padded(index_one.block.matrix, n - n1)
    A = sps.block_array([[A[:n1, :n1], A[:n1, n1:]], [A[n1:, :n1], corner]], format='csr')
    E = _padded(E11, n)

    rate = 1.0 if discrete else MatrixPencil(A[:n1, :n1], E11, discrete).rate
    row_scales, column_scales = equilibrate(abs(A) / rate + abs(E))
    A = scale(row_scales, A, column_scales)
    E = scale(row_scales, E, column_scales)
    algebraic = AlgebraicPart(A, E[:n1, :n1], index_one.rank, discrete)
    if algebraic.multipliers and not algebraic.has_index_two():
        _require_regular_pencil(A, E)
        raise ValueError('E is singular, and the model has an index of 3 or more, as when positions are constrained. '
                         'Only index 1 and 2 are supported: constrain the velocities, or eliminate the constraints.')
    ones = np.ones(n)
    return Transformation(scale(row_scales, left, ones), scale(ones, right, column_scales)), algebraic


def _padded(M: sps.csr_array, n: int) -> sps.csr_array:
    """Return `diag(M, 0)` of order `n`."""
    missing = n - M.shape[0]
    return sps.block_diag([M, sps.csr_array((missing, missing))], format='csr')


def _require_regular_pencil(A: sps.csr_array, E: sps.csr_array) -> None:
    rate = np.abs(A.data).sum() / np.abs(E.data).sum()
    for factor in (np.e, np.pi * 1e-5, np.pi * 1e5):  # no round numbers, as poles tend to be
        if Inverse(sps.csr_array(A - factor * rate * E)).is_regular():
            return
    raise ValueError('E is singular, and so is the pencil A - s E for every s: the equations do not determine all '
                     'unknowns. Remove redundant equations, and fix what is free, such as one pressure of an '
                     'enclosed flow or the ground of a circuit.')


def _remaining_pencil(algebraic: AlgebraicPart, solver: Solver | None) -> MatrixPencil | ConstrainedPencil:
    """Return what `algebraic` leaves, with matrices of its own if those are sparse or small."""
    E11 = algebraic.mass.matrix
    order = E11.shape[0]
    A = algebraic.sparse_matrix()
    if A is None and solver is None and order < min(mat_eqn_sparse_min_size(), max_dense_size()):
        A = algebraic.apply_A(np.eye(order))
    if A is None:
        return constrained_pencil(algebraic, solver)
    return _matrix_pencil(A, E11, algebraic.discrete)


def _matrix_pencil(A: Matrix, E: sps.csr_array, discrete: bool) -> MatrixPencil:
    is_identity = E.nnz == E.shape[0] and (E.diagonal() == 1).all()
    if is_identity:
        return compact_pencil(A, None, discrete)
    return compact_pencil(A, E, discrete)


@dataclass(frozen=True)
class Elimination:
    """All steps together: bases `V` and `W` of the finite modes, with `W^T E V = mass`.

    Inputs and outputs map by these bases alone. States and test vectors come in through `E`, which is why only `E x0`
    counts, and a start need not meet the constraints.
    """

    E: sps.csr_array
    steps: tuple[EliminationStep, ...]
    mass: Inverse

    def inward(self, X: np.ndarray, kind: Kind) -> np.ndarray:
        trans = kind in ('output', 'test')
        if kind in ('input', 'output'):
            return self._restrict(X, trans)
        E = self.E.T if trans else self.E
        return self.mass.solve(self._restrict(E @ X, trans), trans)

    def outward(self, X: np.ndarray, kind: Kind) -> np.ndarray:
        trans = kind in ('output', 'test')
        if kind in ('state', 'test'):
            return self._lift(X, trans)
        E = self.E.T if trans else self.E
        return E @ self._lift(self.mass.solve(X, trans), trans)

    def feedthrough(self, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        """Return the constant part of the transfer function, or raise a `ValueError` if it is improper."""
        D = np.zeros((C.shape[1], B.shape[1]))
        for step in self.steps:
            D += step.feedthrough(B, C)
            B = step.restrict(B)
            C = step.restrict(C, trans=True)
        return D

    def jump(self, B: np.ndarray) -> np.ndarray:
        """Return the state whose outputs are the :meth:`feedthrough`."""
        jumps = []
        for step in self.steps:
            jumps.append(step.jump(B))
            B = step.restrict(B)
        X = np.zeros(B.shape)
        for step, jump in zip(self.steps[::-1], jumps[::-1], strict=True):
            X = step.lift(X) + jump
        return X

    def condition(self) -> float:
        """Estimate the condition number of the map to the user's units, in which some projections are orthonormal."""
        rng = np.random.default_rng(0)
        small = rng.standard_normal((self.mass.matrix.shape[0], 1))
        large = rng.standard_normal((self.E.shape[0], 1))

        def product_of_norms(kind: Kind) -> float:
            return float(np.linalg.norm(self.outward(small, kind)) * np.linalg.norm(self.inward(large, kind)))

        largest = max(product_of_norms('state'), product_of_norms('test'))
        return max(1.0, largest / len(small))

    def _restrict(self, X: np.ndarray, trans: bool) -> np.ndarray:
        for step in self.steps:
            X = step.restrict(X, trans)
        return X

    def _lift(self, X: np.ndarray, trans: bool) -> np.ndarray:
        for step in reversed(self.steps):
            X = step.lift(X, trans)
        return X


@dataclass(frozen=True, kw_only=True)
class ConstrainedCoordinates(Coordinates):
    """The `elimination`, followed by the working coordinates `inner` of what it leaves."""

    elimination: Elimination
    inner: Coordinates

    @staticmethod
    def of(space: VectorSpace, elimination: Elimination, inner: Coordinates, gain: float) -> 'ConstrainedCoordinates':
        return ConstrainedCoordinates(space, flat=True, left=inner.left, right=inner.right, gain=gain,
                                      elimination=elimination, inner=inner)

    @property
    def exact(self) -> bool:
        return False

    def inward(self, V: VectorArray, kind: Kind) -> VectorArray:
        X = self.elimination.inward(as_array(V), kind)
        return self.inner.inward(wrap(X), kind)

    def outward(self, V: VectorArray, kind: Kind) -> VectorArray:
        X = self.inner.outward(V, kind).to_numpy()
        return self.space.from_numpy(self.elimination.outward(X, kind))

    def feedthrough(self, B: VectorArray, C: VectorArray) -> np.ndarray:
        return self.elimination.feedthrough(as_array(B), as_array(C))

    def jump(self, B: np.ndarray) -> np.ndarray:
        return self.elimination.jump(B)
