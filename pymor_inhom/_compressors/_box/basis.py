"""A growing basis that is orthonormal in the inner product of a definite matrix."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

DROPPED = 1e-12  # the share of a vector that may stay outside the span; what is smaller is mostly rounding
_RESOLVED = 1e-12  # eigenvalues of a Gram matrix above this share of the largest one have a few correct digits
_NEW = 0.5  # a unit vector whose square falls below this in the second pass was the rounding of the first
_GROWTH = 1.5  # of the storage, so that it is copied a few times only


class Basis:
    """Columns `Q` with `Q^T N Q = I`, and the coordinates `R` of all vectors that were added: they equal `Q R`."""

    def __init__(self, N: sps.sparray) -> None:
        self._N = N
        self._rows = np.empty((0, N.shape[0]))
        self.R = np.zeros((0, 0))

    @property
    def Q(self) -> np.ndarray:
        return self._rows[:len(self.R)].T

    def extend(self, Y: np.ndarray) -> None:
        """Add the columns of `Y`, by block Gram-Schmidt with a second pass."""
        NY = self._N @ Y
        negligible = DROPPED * _norms(Y, NY)
        new = slice(self.R.shape[1], None)
        self.R = np.hstack([self.R, self.Q.T @ NY])
        Y = Y - self.Q @ self.R[:, new]
        # A Gram matrix resolves half the digits. What it misses is left for the next turn.
        while True:
            NY = self._N @ Y
            norms = _norms(Y, NY)
            left = norms > negligible
            if not left.any():
                return
            gram = Y.T @ NY
            scales = left / np.where(left, norms, 1)
            squares, directions = spla.eigh(scales[:, None] * gram * scales)
            kept = squares > _RESOLVED * squares[-1]
            mixing = scales[:, None] * directions[:, kept] / np.sqrt(squares[kept])
            # The second pass works on unit vectors, and takes only what keeps most of its length.
            U = Y @ mixing
            known = self.Q.T @ (NY @ mixing)
            weights = mixing.T @ gram
            Y = Y - U @ weights
            U -= self.Q @ known
            squares, directions = spla.eigh(U.T @ (self._N @ U))
            roots, kept = np.sqrt(np.abs(squares)), squares > _NEW
            Y += (U @ directions[:, ~kept]) @ (directions[:, ~kept].T @ weights)
            self.R[:, new] += known @ weights
            self._append(U @ (directions[:, kept] / roots[kept]))
            self.R[len(known):, new] = (directions * roots)[:, kept].T @ weights

    def _append(self, U: np.ndarray) -> None:
        count = len(self.R) + U.shape[1]
        if count > len(self._rows):
            rows = np.empty((int(_GROWTH * count), len(U)))
            rows[:len(self.R)] = self.Q.T
            self._rows = rows
        self._rows[len(self.R):count] = U.T
        self.R = np.pad(self.R, ((0, U.shape[1]), (0, 0)))


def _norms(Y: np.ndarray, NY: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.einsum('ij,ij->j', Y, NY)))
