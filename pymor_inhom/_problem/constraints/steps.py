"""Steps from a model `(A, E)` to a smaller one, `(W^T A V, W^T E V)`, with the same finite poles."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sps

from pymor_inhom._problem.constraints.inverse import Inverse
from pymor_inhom._problem.constraints.rank import split
from pymor_inhom._problem.constraints.sparse import cancelling_product, others, selection, transformed


class EliminationStep(ABC):
    """The maps `V` and `W` of a step. With `trans` they swap, as for the transposed model."""

    @property
    def selects(self) -> bool:
        """If the smaller model consists of entries of the larger one, so that nothing is rounded."""
        return False

    @abstractmethod
    def lift(self, X: np.ndarray, trans: bool = False) -> np.ndarray:
        """Return `V X`: the states of the larger model, which meet its constraints for zero input."""

    @abstractmethod
    def restrict(self, B: np.ndarray, trans: bool = False) -> np.ndarray:
        """Return `W^T B`: the input matrix of the smaller model. With `trans`, the transposed output matrix."""

    def jump(self, B: np.ndarray) -> np.ndarray:
        """Return the larger model's state just after a unit step of the inputs, when the smaller one's is zero."""
        return np.zeros(B.shape)

    def feedthrough(self, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        """Return what the transfer function of the smaller model lacks, or raise if that is no constant."""
        return C.T @ self.jump(B)


class Transformation(EliminationStep):
    """The change to the model `left (A, E) right`."""

    def __init__(self, left: sps.csr_array, right: sps.csr_array) -> None:
        self.left = left
        self.right = right

    @property
    def selects(self) -> bool:
        return _is_selection(self.left) and _is_selection(self.right)

    def lift(self, X: np.ndarray, trans: bool = False) -> np.ndarray:
        if trans:
            return self.left.T @ X
        return self.right @ X

    def restrict(self, B: np.ndarray, trans: bool = False) -> np.ndarray:
        if trans:
            return cancelling_product(self.right.T, B)
        return cancelling_product(self.left, B)


class AlgebraicSubstitution(EliminationStep):
    """Solves the algebraic equations `rows` for the unknowns `cols`, and inserts the result into the others.

    These are `0 = A21 x1 + A22 x2 + B2 u`, where `A21` is zero or `A22` diagonal, so that nothing fills in. As for
    Dirichlet values under a consistent mass matrix, `x2'` may occur in the other equations. A jump of `u` then moves
    `x1` too, by as much as keeps `E x` continuous, and the new state is `x1` less that jump.

    Attributes
    ----------
    A
        The matrix of the smaller model.
    mass
        The split of its mass matrix.
    V
        The map from `x1` to the whole state, for zero input.
    A1, E12
        The other equations' rows of `A`, and their coefficients of `x2'`.
    """

    def __init__(self, A: sps.csr_array, E: sps.csr_array, rows: np.ndarray, cols: np.ndarray) -> None:
        n = A.shape[0]
        self.rows = rows
        self.cols = cols
        self.kept_rows = others(rows, n)
        kept_cols = others(cols, n)
        self.A1 = A[self.kept_rows]
        self.E12 = E[self.kept_rows][:, cols]
        self.A22 = Inverse(A[rows][:, cols])

        self.V = sps.csr_array(selection(kept_cols, n).T)
        if self.A22.explicit is not None:  # otherwise A21 is zero
            A21 = A[rows][:, kept_cols]
            self.V = self.V - selection(cols, n).T @ (self.A22.explicit @ A21)
        kept_equations = selection(self.kept_rows, n)
        self.A = transformed(kept_equations, A, self.V)
        self.mass = split(transformed(kept_equations, E, self.V))

    @property
    def selects(self) -> bool:
        return _is_selection(self.V)

    def jump(self, B: np.ndarray) -> np.ndarray:
        x2 = -self.A22.solve(B[self.rows])
        X = self.V @ self.mass.solve(-(self.E12 @ x2))
        X[self.cols] += x2
        return X

    def lift(self, X: np.ndarray, trans: bool = False) -> np.ndarray:
        if not trans:
            return self.V @ X
        # The weights of the substituted equations follow from transposing `restrict`.
        image = self.A1.T @ X
        image = image[self.cols] - self.E12.T @ self.mass.solve(self.V.T @ image, trans=True)
        result = np.empty((self.V.shape[0], X.shape[1]))
        result[self.kept_rows] = X
        result[self.rows] = -self.A22.solve(image, trans=True)
        return result

    def restrict(self, B: np.ndarray, trans: bool = False) -> np.ndarray:
        if trans:
            return self.V.T @ B
        return B[self.kept_rows] + cancelling_product(self.A1, self.jump(B))

    def feedthrough(self, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        slopes = self.E12 @ self.A22.solve(B[self.rows])
        algebraic_equations = self.mass.left[self.mass.rank:]
        if cancelling_product(algebraic_equations, slopes).any():
            raise ValueError('E is singular, and an algebraic equation holds the derivative of an input. That '
                             'structure is not supported: drive the model through a resistance or a lag.')
        return C.T @ self.jump(B)


def _is_selection(M: sps.csr_array) -> bool:
    return M.nnz == min(M.shape) and bool((M.data == 1).all())
