r"""The algebraic equations of index 1 and 2, removed without forming anything dense.

The model has `E = diag(E11, 0, 0)` and

    E11 x' = A11 x + A12 z + A13 p + b1
         0 = A21 x + A22 z         + b2
         0 = A31 x                 + b3

with regular `E11`, `A22` and `A31 E11^-1 A13`. Solving for `z` leaves the Schur complement `S = A11 - A12 A22^-1 A21`
(Freitas, Rommes, Martins 2008). The multiplier `p` keeps `x` in the kernel of `A31`, which amounts to projecting along
`E11^-1 A13` (Heinkenschloss, Sorensen, Sun 2008). Both are applied through sparse solves.

The new state is all of `x`. What the projection removes gets the pole `idle_pole`, and is neither excited nor observed.
So the new pencil is regular for every vector, and rounding errors that leave the kernel die out.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sps

from pymor_inhom._problem.constraints.inverse import Inverse
from pymor_inhom._problem.constraints.pairing import pair_multipliers
from pymor_inhom._problem.constraints.sparse import CANCELLED, row_lengths, scale, transformed
from pymor_inhom._problem.constraints.steps import EliminationStep

_SCHUR_FILL = 10  # how many times the entries of A a sparse Schur complement may have


class ImproperModelError(ValueError):
    """An output depends on the derivative of an input."""


class AlgebraicPart(EliminationStep):
    """The step that removes `z` and `p`, given `A`, `E11` and the order `n2` of `A22`.

    Attributes
    ----------
    parts
        The slices of `x`, `z` and `p`.
    mass, A22
        The inverses of `E11` and of `A22`.
    multipliers
        The length of `p`.
    """

    def __init__(self, A: sps.csr_array, E11: sps.csr_array, n2: int, discrete: bool) -> None:
        n = A.shape[0]
        n1 = E11.shape[0]
        self.A = A
        self.discrete = discrete
        self.parts = slice(0, n1), slice(n1, n1 + n2), slice(n1 + n2, n)
        self.multipliers = n - n1 - n2
        self._blocks = [[A[rows, cols] for cols in self.parts] for rows in self.parts]
        self.mass = Inverse(E11)
        self.A22 = Inverse(self._block(2, 2))

    def has_index_two(self) -> bool:
        """Tell if the constraints determine their multipliers."""
        _, inverse, _ = self._saddle
        return inverse.is_regular()

    def scaled(self, left: np.ndarray, right: np.ndarray) -> 'AlgebraicPart':
        """Return the step for other units of the differential equations and of `x`."""
        rest = np.ones(self.A.shape[0] - len(left))
        A = scale(np.append(left, rest), self.A, np.append(right, rest))
        E11 = scale(left, self.mass.matrix, right)
        return AlgebraicPart(A, E11, self.A22.matrix.shape[0], self.discrete)

    # The maps between the two models

    def lift(self, X: np.ndarray, trans: bool = False) -> np.ndarray:
        X = self.project(X, trans)
        F, Z = self._forces(X, trans)
        if not self.multipliers:
            return np.vstack([X, Z])
        return np.vstack([X, Z, self._multiplier(F, trans)])

    def restrict(self, B: np.ndarray, trans: bool = False) -> np.ndarray:
        new_B, _, _ = self._step_response(B, trans)
        return new_B

    def jump(self, B: np.ndarray) -> np.ndarray:
        _, jump, _ = self._step_response(B, trans=False)
        return jump

    def feedthrough(self, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        _, jump, slope = self._step_response(B, trans=False)
        C3 = C[self.parts[2]]
        rounding = CANCELLED * np.outer(np.linalg.norm(C3, axis=0), np.linalg.norm(slope, axis=0))
        improper = np.argwhere(np.abs(C3.T @ slope) > rounding)
        if len(improper):
            i, j = improper[0]
            effect = 'a future value' if self.discrete else 'the derivative'
            raise ImproperModelError(
                f'The model is improper: output {i} depends on {effect} of input {j}, so its gain grows without bound '
                'with the frequency. No reduced model with a regular E can follow that. Leave out that output, or '
                'drive the model through a resistance or a lag.')
        return C.T @ jump

    def _step_response(self, B: np.ndarray, trans: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the new input matrix, the unknowns just after a unit step of the inputs, and `dp / du'`."""
        B1, B2, B3 = (B[part] for part in self.parts)
        X = np.zeros(B1.shape)
        slope = np.zeros(B3.shape)
        if B3.any():  # an impulse of the multiplier makes x jump to where it meets the constraint
            X, Q = self._solve_saddle(X, -B3, trans)
            slope = -Q
        F, Z = self._forces(X, trans, B2)
        F += B1
        if not self.multipliers:
            return F, np.vstack([X, Z]), slope
        P = self._multiplier(F, trans)
        F += self._block(1, 3, trans) @ P
        return F, np.vstack([X, Z, P]), slope

    # The new model

    def apply_A(self, X: np.ndarray, trans: bool = False) -> np.ndarray:
        """Apply the matrix of the new model, whose mass matrix is `E11`."""
        V = self.project(X, trans)
        F, _ = self._forces(V, trans)
        if not self.multipliers:
            return F
        return F - self.idle_part(F, trans) + self.idle_pole * self.apply_E(X - V, trans)

    def apply_E(self, X: np.ndarray, trans: bool = False) -> np.ndarray:
        E11 = self.mass.matrix.T if trans else self.mass.matrix
        return E11 @ X

    def sparse_matrix(self) -> sps.csr_array | None:
        """Return the matrix of the new model if it is sparse."""
        if self.multipliers:
            return None
        A11, A12, A21 = self._block(1, 1), self._block(1, 2), self._block(2, 1)
        if A12.nnz == 0 or A21.nnz == 0:
            return A11
        if self.A22.explicit is None:
            return None
        solved = self.A22.explicit @ A21
        fill = row_lengths(solved)[A12.indices].sum()
        if fill > _SCHUR_FILL * (A11.nnz + A12.nnz + A21.nnz):
            return None
        return sps.csr_array(A11 - A12 @ solved)

    def project(self, X: np.ndarray, trans: bool = False) -> np.ndarray:
        """Return the part of the states that meets `A31 x = 0`."""
        if not self.multipliers:
            return X
        V, _ = self._solve_saddle(self.apply_E(X, trans), None, trans)
        return V

    def idle_part(self, F: np.ndarray, trans: bool = False) -> np.ndarray:
        """Return the part of the forces that the multiplier takes up."""
        if not self.multipliers:
            return np.zeros(F.shape)
        _, Q = self._solve_saddle(F, None, trans)
        return self._block(1, 3, trans) @ Q

    @property
    def idle_pole(self) -> float:
        """A stable pole among the fastest of the model, which leaves the ends of the spectrum as they are."""
        return 0.0 if self.discrete else -self.rate

    @cached_property
    def rate(self) -> float:
        """Rough size of the largest poles, by a few steps of the power method."""
        n1 = self.mass.matrix.shape[0]
        if self.multipliers == n1:  # no state is free
            return 1.0
        x = self.project(np.random.default_rng(0).standard_normal((n1, 1)))
        factors = []
        for _ in range(4):
            F, _ = self._forces(x / np.linalg.norm(x), trans=False)
            x, _ = self._solve_saddle(F, None, trans=False)
            factors.append(float(np.linalg.norm(x)))
            if factors[-1] == 0:
                return factors[0] or 1.0
        return float(np.sqrt(factors[-1]) * np.sqrt(factors[-2]))  # an oscillator alternates between two factors

    # Solves with the algebraic equations

    def _block(self, i: int, j: int, trans: bool = False) -> sps.sparray:
        """Return the block `Aij` of `A`, or of its transpose."""
        if trans:
            return self._blocks[j - 1][i - 1].T
        return self._blocks[i - 1][j - 1]

    def _forces(self, X: np.ndarray, trans: bool, B2: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return `A11 x + A12 z`, and the `z` that belongs to `x` and `b2`."""
        Z = -self.A22.solve(self._block(2, 1, trans) @ X + B2, trans)
        F = self._block(1, 1, trans) @ X + self._block(1, 2, trans) @ Z
        return F, Z

    def _multiplier(self, F: np.ndarray, trans: bool) -> np.ndarray:
        """Return the `p` that keeps `A31 x' = 0` under these forces."""
        _, Q = self._solve_saddle(F, None, trans)
        return -Q

    def _solve_saddle(self, F: np.ndarray, G: np.ndarray | None, trans: bool) -> tuple[np.ndarray, np.ndarray]:
        """Solve `E11 V + A13 Q = F` and `A31 V = G`; `None` is zero."""
        if G is None:
            G = np.zeros((self.multipliers, F.shape[1]))
        if not self.multipliers:
            return self.mass.solve(F, trans), G
        if self.mass.explicit is None:
            both = self._solve_K(np.vstack([F, G]), trans)
            return both[:len(F)], both[len(F):]
        unconstrained = self.mass.solve(F, trans)
        Q = self._solve_K(self._block(3, 1, trans) @ unconstrained - G, trans)
        V = unconstrained - self.mass.solve(self._block(1, 3, trans) @ Q, trans)
        return V, Q

    def _solve_K(self, B: np.ndarray, trans: bool) -> np.ndarray:
        left, inverse, right = self._saddle
        if trans:
            return left.T @ inverse.solve(right.T @ B, trans=True)
        return right @ inverse.solve(left @ B)

    @cached_property
    def _saddle(self) -> tuple[sps.csr_array, Inverse, sps.csr_array]:
        """`left`, the inverse of `left K right`, and `right`, for `K = [[E11, A13], [A31, 0]]`.

        If `E11` is diagonal, `K` is `A31 E11^-1 A13`, which is sparse and much smaller.
        """
        A13, A31 = self._block(1, 3), self._block(3, 1)
        if self.mass.explicit is None:
            K = sps.block_array([[self.mass.matrix, A13], [A31, None]], format='csr')
            left, right = pair_multipliers(K, self.multipliers)
        else:
            K = transformed(A31, self.mass.explicit, A13)
            left = right = sps.eye_array(self.multipliers, format='csr')
        return left, Inverse(sps.csr_array(left @ K @ right)), right
