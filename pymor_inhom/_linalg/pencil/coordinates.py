"""The map between the user's vectors and those in working coordinates.

The working pencil is `diag(left) (A, E) diag(right)`, which a change of basis may follow. How a vector is mapped
depends on its :data:`Kind`. `inward` leads to working coordinates, and `outward` back.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_inhom._base.arrays import wrap
from pymor_inhom._linalg.dense.compensated import Sliced, Sum, exactly, solve
from pymor_inhom._linalg.pencil.matrices import as_array

# A state is like x, an input like a column of B, an output like a row of C, and a test vector like a column of W.
Kind = Literal['state', 'input', 'output', 'test']


@dataclass(frozen=True)
class Coordinates:
    """The map between the user's vectors and the flat, scaled ones of a :class:`MatrixPencil`.

    Attributes
    ----------
    space
        The space of the user's vectors.
    flat
        If the working vectors are NumPy arrays. Otherwise they are the user's own.
    left, right
        The scalings of the equations and of the states, or `None` if the user's units are kept.
    gain
        The factor by which the working pencil is more accurate.
    basis
        The change of basis that follows the scaling, if there is one.
    """

    space: VectorSpace
    flat: bool = False
    left: np.ndarray | None = None
    right: np.ndarray | None = None
    gain: float = 1.0
    basis: 'ChangeOfBasis | None' = None

    @property
    def exact(self) -> bool:
        """Tell if the working matrices came about without rounding."""
        return self.basis is None

    def inward(self, V: VectorArray, kind: Kind) -> VectorArray:
        if not self.flat:
            return V.copy()
        X = as_array(V) * self._scale(kind)
        if self.basis is not None:
            X = self.basis.inward(X, kind)
        return wrap(X)

    def outward(self, V: VectorArray, kind: Kind) -> VectorArray:
        if not self.flat:
            return V.copy()
        X = V.to_numpy()
        if self.basis is not None:
            X = self.basis.outward(X, kind)
        return self.space.from_numpy(X / self._scale(kind))

    def feedthrough(self, B: VectorArray, C: VectorArray) -> np.ndarray:
        """Return what algebraic equations add to `D`, given the user's columns of `B` and rows of `C`."""
        return np.zeros((len(C), len(B)))

    def jump(self, B: np.ndarray) -> np.ndarray:
        """Return the user's state just after a unit step of each input, while the working state is still zero."""
        return np.zeros(B.shape)

    def _scale(self, kind: Kind) -> np.ndarray | float:
        """Return the column of factors that take a vector of this kind to the working units."""
        if self.left is None or self.right is None:
            return 1.0
        if kind == 'state':
            return 1 / self.right[:, None]
        if kind == 'input':
            return self.left[:, None]
        if kind == 'output':
            return self.right[:, None]
        return 1 / self.left[:, None]


@dataclass(frozen=True, eq=False)
class ChangeOfBasis:
    """The states `x = V z`, with the equations multiplied by `(E V)^-1`. All maps work with twice the digits."""

    V: np.ndarray
    EV: Sum

    def inward(self, M: np.ndarray, kind: Kind) -> np.ndarray:
        if kind == 'state':
            return solve(exactly(self.V), exactly(M))
        if kind == 'input':
            return solve(self.EV, exactly(M))
        if kind == 'output':
            return Sliced(self.V.T).times(M).high
        return Sliced(self.EV.high.T).times(M).high + self.EV.low.T @ M

    def outward(self, M: np.ndarray, kind: Kind) -> np.ndarray:
        if kind == 'state':
            return Sliced(self.V).times(M).high
        if kind == 'input':
            return Sliced(self.EV.high).times(M).high + self.EV.low @ M
        if kind == 'output':
            return solve(exactly(self.V.T), exactly(M))
        return solve(Sum(self.EV.high.T, self.EV.low.T), exactly(M))
