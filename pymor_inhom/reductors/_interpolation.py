"""H2 reduction of the response to initial states, by IRKA and ISRK, starting from balanced truncation."""

from logging import Logger
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.parameters.base import Mu
from pymor.reductors.h2 import IRKAReductor
from pymor.solvers.interface import Solver
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._arrays import combine, inner, orthonormalize, right_svd
from pymor_inhom._error_form import observed
from pymor_inhom._system import System
from pymor_inhom.reductors._realization import Realization, biorthonormalize, project
from pymor_inhom.solvers._factor import Factor
from pymor_inhom.solvers._pencil import Pencil
from pymor_inhom.solvers._sylvester import sylvester
from pymor_inhom.solvers.limits import interpolation_limits


class _PencilSolver(Solver):
    """Lets pyMOR solve with `s E - A` through a pencil, whose solves are checked."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self._last: tuple[complex, Any] | None = None

    def _shifted(self, V: VectorArray, mu: Mu, trans: bool) -> VectorArray:
        s = complex(mu['s'].item())
        if self._last is None or self._last[0] != s:
            self._last = s, self.pencil.shifted(s, keep=False)
        if not s.imag:
            return -self._last[1].solve(V.real, trans)
        X = self._last[1].solve(cat_arrays([V.real, V.imag]), trans)
        X = X.conj() if trans else X
        return X.lincomb(np.kron([[-1], [-1j]], np.eye(len(V))))

    def _solve(self, operator: Any, V: VectorArray, mu: Mu, initial_guess: Any) -> tuple[VectorArray, dict]:
        return self._shifted(V, mu, False), {}

    def _solve_adjoint(self, operator: Any, U: VectorArray, mu: Mu, initial_guess: Any) -> tuple[VectorArray, dict]:
        return self._shifted(U, mu, True), {}


def _independent(U: VectorArray) -> VectorArray:
    s, Q = right_svd(U)
    return U if s[-1] > 1e-13 * s[0] else combine(U, Q[:, s > 1e-13 * s[0]])


def irka(system: System, B: VectorArray, start: Realization, logger: Logger) -> Realization:
    """Run pyMOR's IRKA for the input matrix `B`."""
    assert start.V is not None and start.W is not None
    tol, maxiter = interpolation_limits()
    B, C, (A, E) = _independent(B), _independent(system.C), system.pencil.operators()
    reductor = IRKAReductor(LTIModel(A, VectorArrayOperator(B), VectorArrayOperator(C, adjoint=True), E=E,
                                     shifted_system_solver=_PencilSolver(system.pencil)))
    reductor.reduce(LTIModel.from_matrices(start.A.copy(), inner(start.W, B), inner(C, start.V)), tol=tol,
                    maxit=maxiter, conv_crit='sigma', force_sigma_in_rhp=True)
    # pyMOR compares the points in the order in which LAPACK returns them, so it can miss that they have settled.
    _report('IRKA', _change(*reductor.sigma_list[-2:]), logger)
    return project(system, reductor.V, biorthonormalize(system, reductor.V, reductor.W))


def isrk(system: System, B: VectorArray, start: Realization, L: Factor, logger: Logger) -> Realization:
    """Interpolate from the right at the mirrored poles, and test with `W = Q E V`, which keeps stability."""
    tol, maxiter = interpolation_limits()
    part, change = start, np.inf
    for _ in range(maxiter):
        assert part.W is not None
        V = orthonormalize(sylvester(system.pencil, B, False, part.A.T, inner(B, part.W)), tol=1e-15)
        # With V orthonormal in the output energy, W^T E V = I needs no ill-conditioned solve.
        U, R = spla.qr(inner(observed(system, L), V), mode='economic')
        if R.shape != part.A.shape or not R.diagonal().all():
            break
        V = V.lincomb(spla.solve_triangular(R, np.eye(len(R))))
        poles, part = spla.eigvals(part.A), project(system, V, biorthonormalize(system, V, L.Z.lincomb(U)))
        if (change := _change(poles, spla.eigvals(part.A))) < tol:
            break
    _report('ISRK', change, logger)
    return part


def _change(old: np.ndarray, new: np.ndarray) -> float:
    """Return the largest relative distance of a point from the nearest one of the other set."""
    distances = np.abs(old[:, None] - new) / np.abs(old)[:, None]
    return float(max(distances.min(axis=0).max(), distances.min(axis=1).max()))


def _report(name: str, change: float, logger: Logger) -> None:
    tol, maxiter = interpolation_limits()
    if not change < tol:
        logger.warning(f'{name} did not converge in {maxiter} iterations: the poles last changed by {change:.1e}, '
                       f'above {tol:.1e}. The error bound is that of the last iterate.')
