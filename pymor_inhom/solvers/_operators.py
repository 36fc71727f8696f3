"""Pencils of operators that offer only pyMOR's abstract interface.

Some backends drop the imaginary part of a shift, or solve with the operator when asked for its adjoint. Every solve
is therefore checked against the operators' own products.
"""

from functools import cached_property

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._arrays import EPS, frobenius
from pymor_inhom.errors import BackendError
from pymor_inhom.solvers._lu import Factorization, FactorizationCache
from pymor_inhom.solvers._pencil import Pencil


class OperatorPencil(Pencil):
    """A pencil of operators. `samples` stand in for random vectors in spaces that cannot make any."""

    def __init__(self, A: Operator, E: Operator | None, discrete: bool, samples: VectorArray,
                 solver: Solver | None = None, cache: FactorizationCache | None = None) -> None:
        super().__init__(discrete, cache)
        self.A, self.space, self.samples, self.solver = A, A.source, samples, solver
        # pyMOR's MPI wrapper hides an identity in an operator that cannot be added to another.
        if E is not None and all(frobenius(E.apply(x) - x) == 0 for x in map(self.probe, (0, 1))):
            E = None
        self.has_mass = E is not None
        self.E = E or IdentityOperator(self.space)

    def _apply(self, op: Operator, V: VectorArray, trans: bool) -> VectorArray:
        if len(V) == 0:
            return self.space.empty()
        if not trans or self.symmetric:
            return op.apply(V)
        try:
            return op.apply_adjoint(V)
        except NotImplementedError as e:
            raise BackendError(f'The model is not symmetric, and its operator {op.name} has no apply_adjoint. '
                               'Implement it.') from e

    def apply_A(self, V: VectorArray, trans: bool = False) -> VectorArray:
        return self._apply(self.A, V, trans)

    def apply_E(self, V: VectorArray, trans: bool = False) -> VectorArray:
        return self._apply(self.E, V, trans)

    @cached_property
    def symmetric(self) -> bool:
        x, y = self.probe(0), self.probe(1)
        # Two vectors from one sample say nothing, so the second is taken from further along.
        y.axpy(frobenius(y) / (frobenius(self.A.apply(x)) or 1), self.A.apply(x))
        for op in (self.A, self.E):
            ox, oy = op.apply(x), op.apply(y)
            if abs(y.inner(ox) - x.inner(oy)).item() > 8 * EPS * (frobenius(x) * frobenius(oy)
                                                                  + frobenius(y) * frobenius(ox)):
                return False
        return True

    def _factorize(self, a: complex, e: complex) -> Factorization:
        return _CheckedSolve(self, a, e)

    def _derive(self, A: tuple[float, float], E: tuple[float, float] | None, discrete: bool) -> Pencil:
        def combination(coefficients: tuple[float, float]) -> Operator:
            return LincombOperator([self.A, self.E], coefficients, solver=self.A.solver)

        mass = (self.E if self.has_mass else None) if E is None else combination(E)
        return OperatorPencil(combination(A), mass, discrete, self.samples, self.solver, self.cache)

    def operators(self) -> tuple[Operator, Operator | None]:
        return self.A, self.E if self.has_mass else None

    def probe(self, seed: int = 0) -> VectorArray:
        return self.memo(('probe', seed), lambda: self._probe(seed)).copy()

    def _probe(self, seed: int) -> VectorArray:
        try:
            with new_rng(seed):
                return self.space.random(1, distribution='normal')
        except NotImplementedError:
            pass
        rng, x = np.random.default_rng(seed), self.space.zeros(1)
        if len(self.samples):
            norms = self.samples.norm()
            x = self.samples.lincomb(rng.standard_normal((len(norms), 1)) / np.where(norms > 0, norms, 1)[:, None])
        if frobenius(x) == 0:
            raise BackendError('The vector space makes no random vectors, and B, C and X0 are all zero. '
                               'Implement VectorSpace.random.')
        y = x.copy()
        for _ in range(4):  # powers of A bring in the fast modes
            y = self.A.apply(y)
            y.scal(1 / (frobenius(y) or 1))
            x.axpy(rng.standard_normal(), y)
        return x * (np.sqrt(self.dim) / frobenius(x))

    @cached_property
    def norms(self) -> tuple[float, float]:
        """Rough norms of `A` and `E`."""
        def power(op: Operator) -> float:
            x, best = self.probe(), 0.0
            for _ in range(4):
                x = op.apply(x * (1 / (frobenius(x) or 1)))
                best = max(best, frobenius(x))
            return best

        return power(self.A), power(self.E)


class _CheckedSolve:
    """Solves with `a A + e E`, refined until the backward error is at rounding level."""

    def __init__(self, pencil: OperatorPencil, a: complex, e: complex) -> None:
        self.pencil, self.a, self.e = pencil, a, complex(e)
        # A backend's factorisation cannot be measured; this is the size of one for a two-dimensional mesh.
        self.nbytes = 1000 * pencil.dim

    @cached_property
    def _operator(self) -> Operator:
        p = self.pencil
        return p.E if self.a == 0 else (p.A + (self.e if self.e.imag else self.e.real) * p.E).assemble()

    def _raw(self, V: VectorArray, trans: bool) -> VectorArray:
        p, op = self.pencil, self._operator
        solver = None if self.a == 0 else p.solver or op.solver
        if solver is None and self.a != 0 and not hasattr(p.A, 'matrix'):
            solver = p.A.solver
        if not trans or p.symmetric:
            return op.apply_inverse(V, solver=solver)
        X = op.apply_inverse_adjoint(V, solver=solver)
        return X.conj() if self.e.imag else X

    def _residual(self, V: VectorArray, X: VectorArray, trans: bool) -> tuple[list[VectorArray], float]:
        """Return the real and imaginary residual and the backward error, by real arithmetic alone."""
        p, e = self.pencil, self.e
        parts = [X.real, X.imag] if e.imag else [X]
        EX = [p.apply_E(part, trans) for part in parts]
        residuals = [p.apply_A(part, trans) * -self.a - mass * e.real for part, mass in zip(parts, EX, strict=True)]
        residuals[0] += V
        if e.imag:
            residuals[0].axpy(e.imag, EX[1])
            residuals[1].axpy(-e.imag, EX[0])
        scale = (abs(self.a) * p.norms[0] + abs(e) * p.norms[1]) * sum(part.norm() for part in parts) + V.norm()
        return residuals, float(np.max(sum(R.norm() for R in residuals) / np.where(scale > 0, scale, 1)))

    def solve(self, V: VectorArray, trans: bool) -> VectorArray:
        if len(V) == 0:
            return V.copy()
        what = 'E' if self.a == 0 else f'A + ({self.e if self.e.imag else self.e.real:.3g}) E'
        what = f'the adjoint of {what}' if trans else what
        remedy = 'Give the model a shifted_system_solver that can (see "What a backend must offer" in the manual).'
        try:
            X = self._raw(V, trans)
            residuals, error = self._residual(V, X, trans)
            for _ in range(4):
                if not 8 * EPS < error < 1e-2:
                    break
                refined = X + self._raw(residuals[0], trans)
                if self.e.imag:
                    refined.axpy(1j, self._raw(residuals[1], trans))
                residuals, refined_error = self._residual(V, refined, trans)
                if not refined_error < error / 2:
                    break
                X, error = refined, refined_error
        except InversionError as e:
            if 'has no solver' not in str(e) and not self.e.imag:
                raise
            raise BackendError(f'The backend cannot solve with {what} ({e}). {remedy}') from e
        except (NotImplementedError, TypeError, AssertionError) as e:
            raise BackendError(f'The backend cannot solve with {what} ({e!r}). {remedy}') from e
        if not error < 1e-9:
            raise BackendError(f'The backend does not solve with {what} (backward error {error:.1e}). {remedy}')
        self.pencil.precision = max(self.pencil.precision, error)
        return X
