"""Outputs that are too many to be solved for, such as all nodes. A compressor sees only their norms.

A master that is made from the inputs and the starts alone has an error in its state. An output `c^T x` is off by at
most some norm of that error times the dual norm of `c`. The dual norms of all outputs come from one block of random
vectors: for a Gaussian `g`, the variance of `c^T F g` is `|F^T c|^2`.
"""

from collections.abc import Callable

import numpy as np

# The root mean square of so many Gaussian samples is below their deviation over the margin with a chance of 2e-14.
SAMPLES = 32
SAMPLE_MARGIN = 4.0

_Linear = Callable[[np.ndarray], np.ndarray]


class Outputs:
    """`read` maps working states of this dimension, as columns, to the outputs."""

    def __init__(self, read: _Linear, dim: int) -> None:
        self.read = read
        self._dim = dim

    def norms(self, F: _Linear, dim: int | None = None) -> np.ndarray:
        """Bound `|F^T c|` for each output `c`. `F` maps vectors of length `dim`, by default states, to states."""
        gaussian = np.random.default_rng(0).standard_normal((dim or self._dim, SAMPLES))
        return SAMPLE_MARGIN * np.sqrt(np.mean(self.read(F(gaussian)) ** 2, axis=1))

    def inverse_norms(self, diagonal: np.ndarray, solve: _Linear, embed: _Linear = np.asarray) -> np.ndarray:
        """Bound the norm of each output for `M^-1`, given the diagonal `d` of a definite `M` and the solve with it.

        By the Cauchy-Schwarz inequality, `c^T M^-1 c <= |d^(-1/2) c| |d^(1/2) M^-1 c|`. If `M` is for a part of the
        state, `embed` makes states of such parts.
        """
        root = np.sqrt(diagonal)[:, None]
        scaled = self.norms(lambda G: embed(G / root), len(root))
        solved = self.norms(lambda G: embed(solve(G * root)), len(root))
        return np.sqrt(scaled * solved)
