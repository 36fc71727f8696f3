r"""Galerkin projection of a symmetric definite pencil on one rational Krylov space for several right-hand sides.

With `A V = E V H + E U G` and `b = V^T B`, the projected model leaves the residual `E U f(w)` at the frequency `w`,
where `f(w) = G (i w - H)^-1 b`. If no pole is slower than `low`, the resolvent is at most `1 / |i w + low|` in the
norm of `E`. So

- the states are off by at most `|f_B(w)| / |i w + low|`, and
- the transfer function is off by at most `|f_C(w)| |f_B(w)| / |i w + low|`, as each residual is orthogonal to `V`.

A model needs only the second, and so half the digits in each residual.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import EPS, svd, wrap
from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.threads import cores, serial_blas
from pymor_inhom._linalg.dense.hammarling import hammarling_diagonal
from pymor_inhom._linalg.direct.definite import definiteness
from pymor_inhom._linalg.direct.lu import Factorization, cost_in_solves
from pymor_inhom._linalg.direct.symmetry import is_symmetric
from pymor_inhom._linalg.pencil.pencil import MatrixPencil, Pencil
from pymor_inhom._linalg.pencil.spectrum import spectrum
from pymor_inhom.errors import ConvergenceError
from pymor_inhom.solvers._lyapunov.shifts import cheapest_poles
from pymor_inhom.solvers._lyapunov.space import KrylovSpace
from pymor_inhom.solvers._lyapunov.stopping import Limits
from pymor_inhom.solvers.limits import factorization_memory

# What is to be accurate: the responses to the columns in the L2 norm; the transfer function between any two columns,
# for starts with its time derivative; or the states at every instant, beside the steady ones and the starts.
Aim = Literal['gramian', 'transfer', 'states']

_logger = get_logger('pymor_inhom.solvers.galerkin')
_STIFFEST = 1e9  # beyond this ratio of poles, the eigenvalues of H lose digits of the slow ones that ADI keeps
_BELOW_ESTIMATE = 0.8  # the slowest pole is an estimate from above
_PER_DECADE = 8  # frequencies at which the residuals are sampled
_HALVING_ROUNDS = 10  # in which the residual must halve
_THREADED_BLAS = 50_000  # order from which BLAS threads gain on the tall blocks
_RANK_RANGE = 1e3  # the residual's directions within this factor of the largest make up the usual width of a block
_BAND_RANGE = 30  # a round serves the bands whose residual is within this factor of the worst
_DIRECTION_RANGE = 50  # and in each of them the directions within this factor of the largest


def suits_galerkin(pencil: Pencil) -> bool:
    """Tell if `E` and `-A` are symmetric positive definite, which proves stability.

    The pivots that show it are those of the pencil's own factorisations, which the method needs in any case.
    """
    if not (isinstance(pencil, MatrixPencil) and pencil.sparse) or pencil.discrete:
        return False
    matrices = [-pencil.A] if pencil.E is None else [-pencil.A, pencil.E]
    if not all((M.diagonal() > 0).all() and is_symmetric(M) for M in matrices):
        return False
    try:
        stiffness = pencil.shifted(pencil.origin)
    except InversionError:
        return False
    if definiteness(stiffness) != -1:
        return False
    ends = spectrum(pencil)  # it also refuses a pole between zero and the origin
    if ends.high > _STIFFEST * ends.low:
        return False
    return pencil.E is None or definiteness(pencil.mass_factorization()) == 1


def galerkin_factor(pencil: MatrixPencil, B: VectorArray, limits: Limits) -> VectorArray:
    """Return the factor of the Gramian for the right-hand side `B B^T`."""
    for _, model in galerkin(pencil, B.to_numpy(), limits):  # noqa: B007
        pass
    U, _, _ = hammarling_diagonal(-model.rates, model.sources)
    return model.vectors(U)


def galerkin(pencil: MatrixPencil, B: np.ndarray, limits: Limits, aim: Aim = 'gramian', starts: int = 0
             ) -> Iterator[tuple[float, 'ModalProjection']]:
    """Yield ever better projections with their relative error, for a pencil that :func:`suits_galerkin`.

    The `aim` says which error that is. The last `starts` columns of `B` are `E X0`.
    """
    ends = spectrum(pencil)
    low = _BELOW_ESTIMATE * ends.low
    decades = np.log10(ends.high / low) + 2
    frequencies = np.geomspace(low / 10, 10 * ends.high, int(_PER_DECADE * decades) + 1)
    sides = 2 if aim == 'transfer' else 1
    few_threads = pencil.dim < _THREADED_BLAS
    with serial_blas(few_threads):
        space = KrylovSpace(pencil, B)
    rounds = _Rounds(pencil, space, frequencies, low, ends.high)

    excesses: list[float] = []
    while True:
        with serial_blas(few_threads):
            model = ModalProjection(space, frequencies, low)
            allowed = _allowed_residuals(model, limits.tol, ends.high, aim, starts)
            residuals = model.residuals(model.sources) / allowed[:, None, :]
        excess = float(np.linalg.norm(residuals, axis=1).max(initial=0))
        yield limits.tol * excess ** sides, model
        if excess <= 1:
            return

        excesses.append(excess)
        progress = f'{space.order} vectors in the Krylov space, the residual is {excess:.1e} times its tolerance.'
        if _has_stalled(excesses) or len(excesses) > limits.maxiter:
            raise ConvergenceError(f'The Galerkin projection did not converge: with {progress}')
        _logger.info(f'With {progress}')
        with serial_blas(few_threads):
            rounds.enlarge(residuals)


def _has_stalled(excesses: list[float]) -> bool:
    if len(excesses) <= _HALVING_ROUNDS:
        return False
    earlier = max(excesses[-_HALVING_ROUNDS:-_HALVING_ROUNDS // 2])
    return not excesses[-1] < earlier / 2


class ModalProjection:
    """The projection on the space as it is at one moment, in the basis of its modes.

    Attributes
    ----------
    rates
        The eigenvalues of `-H`, ascending.
    sources
        The right-hand sides.
    frequencies, gaps
        Where residuals are sampled, and `|i w + low|` there.
    """

    def __init__(self, space: KrylovSpace, frequencies: np.ndarray, low: float) -> None:
        k = space.order
        self._space = space
        self.rates, self._modes = spla.eigh(-space.matrix[:k, :k], driver='evd', check_finite=False)
        self._G = space.matrix[k:, :k] @ self._modes
        self.sources = self._modes.T @ space.sources
        self.low = min(low, _BELOW_ESTIMATE * self.rates.min(initial=np.inf))
        self.frequencies = frequencies
        self.gaps = np.hypot(frequencies, self.low)

    def vectors(self, coordinates: np.ndarray | None = None) -> VectorArray:
        """Return combinations of the modes, or by default all of them. They are orthonormal in `E`."""
        if coordinates is None:
            return wrap(self._space.vectors(self._modes))
        return wrap(self._space.vectors(self._modes @ coordinates))

    def residuals(self, b: np.ndarray, s: np.ndarray | None = None) -> np.ndarray:
        """Return `f` for each point `s`, by default `i w`, and each column of `b`, by point, row of `G` and column."""
        if s is None:
            s = 1j * self.frequencies
        resolvents = 1 / (s + self.rates[:, None])
        responses = np.ascontiguousarray(resolvents[:, :, None] * b[:, None, :])
        # One real product serves all frequencies, columns, and real and imaginary parts.
        parts = responses.view(float)
        order, count, width = parts.shape
        products = self._G @ parts.reshape(order, count * width)
        return products.reshape(len(products), count, width).view(complex).transpose(1, 0, 2)


def _allowed_residuals(model: ModalProjection, tol: float, high: float, aim: Aim, starts: int) -> np.ndarray:
    """Return the size that each source's residual may have at each frequency."""
    squares = model.sources ** 2
    rates = model.rates
    frequencies = model.frequencies[:, None]
    gaps = model.gaps[:, None]
    of_starts = slice(squares.shape[1] - starts, None)
    if aim == 'transfer':
        steady_gains = 1 / rates @ squares
        allowed = np.sqrt(tol * gaps * steady_gains)
        for_slopes = np.sqrt(tol * gaps * (rates @ squares[:, of_starts])) / frequencies
        allowed[:, of_starts] = np.minimum(allowed[:, of_starts], for_slopes)
    elif aim == 'states':
        allowed = tol * gaps * np.sqrt(1 / rates ** 2 @ squares)
        allowed[:, of_starts] = tol * np.sqrt(squares[:, of_starts].sum(axis=0))
    else:
        # As for ADI, tol is relative to the largest factor that a right-hand side of this size can have.
        largest_factors = np.sqrt(squares.sum(axis=0) / model.low)
        allowed = tol / 10 * largest_factors * gaps / np.sqrt(frequencies)
    responses = np.sqrt(1 / (frequencies ** 2 + rates ** 2) @ squares)
    rounding = EPS * high * responses
    return np.where(rounding > 0, np.maximum(allowed, rounding), 1.0)


class _Rounds:
    """Solves, at the pole next to each band of frequencies, with the residual's directions that are large in it."""

    def __init__(self, pencil: MatrixPencil, space: KrylovSpace, frequencies: np.ndarray, low: float, high: float
                 ) -> None:
        self._pencil = pencil
        self._space = space
        self._frequencies = frequencies
        self._ends = low, high
        self._bytes = pencil.shifted(pencil.origin).nbytes  # of one factorisation
        self._poles: np.ndarray | None = None
        self._last_band = 0

    def enlarge(self, residuals: np.ndarray) -> None:
        """Take one round, given the residuals in units of what is allowed."""
        pencil = self._pencil
        sizes = np.linalg.norm(residuals, axis=1).max(axis=1)
        residuals = np.concatenate([residuals.real, residuals.imag], axis=2)
        if self._poles is None:
            self._poles = self._cheapest_poles(residuals, sizes.max())
        points = [pencil.origin, *self._poles[1:]]  # the origin is factorised already, and as good as the lowest pole
        bands = np.abs(np.log(self._frequencies[:, None] / self._poles)).argmin(axis=1)
        worst = np.array([sizes[bands == j].max(initial=0) for j in range(len(points))])
        chosen = self._bands_to_serve(worst)

        def solve(factors: Factorization, B: VectorArray) -> np.ndarray:
            return factors.solve(B, trans=False).to_numpy()

        with serial_blas(), ThreadPoolExecutor(cores()) as threads:
            if cores() > 1:
                pencil.prefetch([points[j] for j in chosen], threads.map)
            factorizations = [pencil.shifted(points[j]) for j in chosen]
            right_hand_sides = [self._largest_directions(residuals[bands == j]) for j in chosen]
            solutions = list(threads.map(solve, factorizations, right_hand_sides))
        self._space.add_solutions(np.hstack(solutions))

    def _cheapest_poles(self, residuals: np.ndarray, largest: float) -> np.ndarray:
        _, sizes, _ = svd(np.hstack(list(residuals)))
        width = np.count_nonzero(sizes > largest / _RANK_RANGE)
        solves_per_round = 2 * width + 2  # a column costs about as much again to orthogonalise
        return cheapest_poles(*self._ends, cost_in_solves(self._bytes, self._pencil.dim) / solves_per_round)

    def _bands_to_serve(self, worst: np.ndarray) -> list[int]:
        """Return the bands for this round, given the worst residual in each."""
        factorizations = len(worst) + 1 if self._pencil.has_mass else len(worst)
        if factorizations * self._bytes <= factorization_memory():
            return list(np.flatnonzero(worst > max(1, worst.max() / _BAND_RANGE)))
        # Each pole is used up before the next one takes its memory.
        if not worst[self._last_band] > 1:
            self._last_band = int(worst.argmax())
        return [self._last_band]

    def _largest_directions(self, residuals: np.ndarray) -> VectorArray:
        """Return full vectors that span the large part of the residuals in one band."""
        directions, sizes, _ = svd(np.hstack(list(residuals)))
        count = np.count_nonzero(sizes > max(1, sizes[0] / _DIRECTION_RANGE))
        return wrap(self._space.residuals(directions[:, :max(count, 1)]))
