"""Symmetric positive definite matrices: factors whose pivots prove that they are, and floors of their spectrum.

A floor of `M` is a number `c` with `M >= c diag(M)`. :func:`proved_floor` takes factorisations, and so gives a proof.
:func:`estimated_floor` takes products alone, for those who would not factorise `M` otherwise, and for a singular `M`.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import EPS, wrap
from pymor_inhom._linalg.direct.cache import FactorizationCache
from pymor_inhom._linalg.direct.fast import Analysis
from pymor_inhom._linalg.direct.lu import Factorization, SparseLU

TRIAL_SHARES = 0.5 / 4.0 ** np.arange(12)  # are tried in turn, in the search for a multiple that leaves a definite rest
LEAST_SHARE = 1e-8  # an eigenvector has a larger share than this in a random vector, but for a like chance
_SINGULAR = 1e4 * EPS  # a matrix with an eigenvalue below this share gives inner products with fewer than four digits
_INVERSE_STEPS = 4  # these bring the estimate of the least eigenvalue within a factor of two, as a rule
_LANCZOS_STEPS = 400  # they resolve a condition number of several thousand


class SharedPattern:
    """Factorises symmetric combinations of the `terms`, all with one pattern so that they share its ordering."""

    def __init__(self, terms: Sequence[sps.sparray]) -> None:
        self._pattern = 1j * sum(abs(term) for term in terms)  # SciPy would drop real zeros from a sum
        self.cache = FactorizationCache()

    def factorize(self, M: sps.sparray) -> Factorization:
        """Return factors whose pivots all come from the diagonal."""
        padded = (M + self._pattern).real.copy()
        return self.cache.factorize(padded, definite=True)


class DefiniteFactors:
    """The factors of a symmetric positive definite `matrix`, which may have a `pattern` in common with others.

    Raises
    ------
    InversionError
        For any other symmetric matrix.
    """

    def __init__(self, matrix: sps.sparray, pattern: SharedPattern | None = None) -> None:
        if not (matrix.diagonal() > 0).all():
            raise InversionError('The matrix is not positive definite.')
        self.matrix = sps.csr_array(matrix)
        self._scale, scaled = in_even_units(self.matrix)
        if pattern:
            self._lu = pattern.factorize(scaled)
        else:
            by_columns = scaled.T  # which is the same matrix, without a copy
            analysis = Analysis(by_columns, symmetric=True) if Analysis.is_worthwhile(by_columns) else None
            self._lu = SparseLU(by_columns, analysis, definite=True)
        if definiteness(self._lu) != 1:
            raise InversionError('The matrix is not positive definite.')
        self.nbytes = self._lu.nbytes

    def solve(self, V: VectorArray, trans: bool = False) -> VectorArray:
        return wrap(self.solve_array(V.to_numpy()))

    def solve_array(self, B: np.ndarray) -> np.ndarray:
        """Solve for the columns of a real array."""
        X = self._lu.solve(wrap(self._scale * B), False).to_numpy()
        return self._scale * X


def definite_factors(matrix: sps.sparray, pattern: SharedPattern | None = None) -> DefiniteFactors | None:
    """Return the factors of a symmetric matrix, or `None` if it is not positive definite."""
    try:
        return DefiniteFactors(matrix, pattern)
    except InversionError:
        return None


def definiteness(factors: Factorization) -> int:
    """Return 1 or -1 if the pivots prove a symmetric matrix positive or negative definite, and else 0."""
    if isinstance(factors, SparseLU):
        return factors.definiteness()
    return 0


def in_even_units(K: sps.csr_array) -> tuple[np.ndarray, sps.csr_array]:
    """Return a column `s` of powers of two, and the matrix `s K s^T`, whose diagonal is near one, without rounding."""
    _, exponents = np.frexp(K.diagonal())
    scale = np.ldexp(1.0, -(exponents // 2))
    values = K.data * scale[K.indices] * np.repeat(scale, np.diff(K.indptr))
    return scale[:, None], sps.csr_array((values, K.indices, K.indptr), shape=K.shape)


def least_eigenvalue(K: DefiniteFactors, E: sps.sparray) -> float:
    """Estimate the least eigenvalue of `K` and `E` from above, by inverse iteration. It is zero if `K` is singular."""
    x = np.random.default_rng(0).uniform(-1, 2, (E.shape[0], 1))
    x /= np.sqrt(E.diagonal())[:, None]
    for _ in range(_INVERSE_STEPS):
        x = K.solve_array(E @ x)
        x /= np.sqrt(np.vdot(x, E @ x))
    value = float(np.vdot(x, K.matrix @ x))
    uncancelled = K.matrix.diagonal() @ x[:, 0] ** 2
    if value > _SINGULAR * uncancelled:
        return value
    return 0.0


def proved_floor(M: DefiniteFactors, pattern: SharedPattern | None = None) -> float:
    """Return a multiple of the diagonal that leaves a definite rest of `M`, or zero if `M` is singular to rounding."""
    return proved_multiple(M, sps.diags_array(M.matrix.diagonal(), format='csr'), pattern)


def proved_multiple(M: DefiniteFactors, N: sps.sparray, pattern: SharedPattern | None = None) -> float:
    """Return a multiple of the definite `N` that leaves a definite rest of `M`, or else zero."""
    for multiple in least_eigenvalue(M, N) * TRIAL_SHARES:
        if multiple > 0 and definite_factors(M.matrix - multiple * N, pattern):
            return float(multiple)
    return 0.0


def estimated_floor(M: sps.csr_array, unknowns: np.ndarray) -> float | None:
    """Return a number below the eigenvalues of `M` over its diagonal, on the mask `unknowns`, where that is positive.

    It is zero if the matrix is singular or nearly so, and `None` if it is indefinite.
    """
    scale = np.divide(1, np.sqrt(np.abs(M.diagonal())), out=np.zeros(len(unknowns)), where=unknowns)

    # Conjugate gradients converge only once their Lanczos matrix has found the smallest eigenvalue.
    residual = np.random.default_rng(0).standard_normal(len(scale)) * unknowns
    direction = residual
    square = residual @ residual
    steps: list[float] = []
    ratios: list[float] = []
    while square > LEAST_SHARE ** 2:
        if len(steps) == _LANCZOS_STEPS:
            return 0.0
        image = scale * (M @ (scale * direction))
        energy = direction @ image
        curvature = energy / (direction @ direction)
        if curvature <= -LEAST_SHARE:
            return None
        if curvature < LEAST_SHARE:
            return 0.0
        step = square / energy
        residual = residual - step * image
        ratio = residual @ residual / square
        direction = residual + ratio * direction
        square = square * ratio
        steps.append(step)
        ratios.append(ratio)

    pivots = 1 / np.array(steps)
    links = np.array(ratios[:-1])
    diagonal = pivots + np.append(0, links * pivots[:-1])
    off_diagonal = np.sqrt(links) * pivots[:-1]
    return float(spla.eigvalsh_tridiagonal(diagonal, off_diagonal)[0]) / 2
