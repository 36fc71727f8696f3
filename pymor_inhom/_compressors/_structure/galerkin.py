"""The projection of a structure on a Lanczos basis."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import EPS, serial_blas, svd, wrap
from pymor_inhom._base.distance import Distance
from pymor_inhom._compressors._structure.lanczos import DEFLATION, Basis, Statics
from pymor_inhom._compressors._structure.modes import Modes, resolved_masses
from pymor_inhom._compressors._structure.residuals import ROUNDING, Residuals, Rounding, Sensors, Sources
from pymor_inhom._compressors.projection import Projection
from pymor_inhom.solvers._dense.compensated import Sliced
from pymor_inhom.solvers._pencil.structure import StructurePencil

_SOFT = 1e-11  # a mode whose strain energy would round by more than this share gets compensated products
_IN_SPAN = 8 * DEFLATION  # what the steps of the iteration together may have dropped of a start


class _Shapes(NamedTuple):
    """Modes of unit stiffness and their elastic forces, as rows."""

    displacements: np.ndarray
    forces: np.ndarray


def _eigenpairs(M: np.ndarray, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of `K^-1 M`, and eigenvectors of unit stiffness, for nearly diagonal matrices.

    As singular values of a square root, the high frequencies keep twice the digits.
    """
    scale = np.sqrt(np.maximum(M.diagonal(), EPS * M.max()))[:, None]
    values, Q = spla.eigh(M / scale / scale.T, driver='evd')
    L = spla.cholesky(K, lower=True)
    U, roots, _ = svd(spla.solve_triangular(L, scale * Q * np.sqrt(np.maximum(values, 0)), lower=True))
    return roots ** 2, spla.solve_triangular(L, U, lower=True, trans='T')


class Galerkin:
    """A structure's sensors and sources, in terms of the weighted displacement `q` and its derivative.

    Attributes
    ----------
    start
        The displacements from which the Krylov space must grow.
    """

    def __init__(self, pencil: StructurePencil, B: VectorArray, C: VectorArray, X0: VectorArray | None) -> None:
        self._pencil, self._structure, self._B = pencil, pencil.structure, B
        self._damping = pencil.structure.damping.weighted(pencil.alpha)
        self.statics = Statics(pencil)
        positions, velocities = pencil.split(C.to_numpy())
        self._sensors = positions + pencil.alpha * velocities, velocities
        q, p = self._inputs()
        q0, v0 = self._starts(B.space.empty() if X0 is None else X0)
        self._sources = None if X0 is None else (np.hstack([q, q0]), np.hstack([p, self._structure.M @ v0]))
        forces = np.hstack([p, *self._sensors, self._damping.dampers])
        start = np.hstack([self.statics.deflections(forces), self.statics.condense(np.hstack([q, q0, v0]))])
        start = start[:, start.any(axis=0)]
        self.start = start if start.size else self.statics.deflections(self._structure.M.diagonal()[:, None])

    def _inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and momenta just after unit impulses."""
        q, p = self._pencil.split(self._B.to_numpy())
        return q, p - self._pencil.alpha * (self._structure.M @ q)

    def _starts(self, states: VectorArray) -> tuple[np.ndarray, np.ndarray]:
        q, v = self._pencil.split(states.to_numpy())
        return q, v - self._pencil.alpha * q

    def accuracy(self, basis: Basis) -> float:
        """Estimate the relative error of the projection, with little work of full order."""
        masses, Y = spla.eigh(basis.H, driver='evd')
        rounding = Rounding(*np.zeros((4, len(Y))))
        residuals = self._residuals(masses, basis.R @ Y, lambda forces: Y.T @ (basis.V @ forces), rounding)
        if self._sources is None:
            return residuals.accuracy(None)
        q, p = self._sources
        none = np.zeros(q.shape[1])
        return residuals.accuracy(Sources(Y.T @ (basis.KV @ q), Y.T @ (basis.V @ p), none, none))

    def _residuals(self, masses: np.ndarray, R: np.ndarray, modal: Callable[[np.ndarray], np.ndarray],
                   rounding: Rounding) -> Residuals:
        """`modal` maps forces on the structure to those on the modes."""
        damping = self._damping
        modes = Modes(resolved_masses(masses, damping.b), damping.a, damping.b, modal(damping.dampers))
        least, largest = self._mass_range
        span = min(least, modes.masses.min()), 2 * max(largest, modes.masses.max())
        rounding = rounding._replace(mass=rounding.mass + np.abs(modes.masses - masses))
        return Residuals(modes, R, span, Sensors(*map(modal, self._sensors)), rounding)

    @cached_property
    def _mass_range(self) -> tuple[float, float]:
        """The ends of the spectrum of `K^-1 M`: a bound by Gershgorin's theorem, and an estimate."""
        structure, alpha = self._structure, self._pencil.alpha
        a, b, mass = structure.damping.a, structure.damping.b, structure.M.diagonal()
        lowest = (1 + alpha * b) * structure.lowest[0] + alpha * (a + alpha)
        scale = np.divide(1, np.sqrt(mass), out=np.zeros(len(mass)), where=(mass > 0) & ~structure.static)
        highest = (scale * (abs(self._pencil.stiffness) @ scale)).max()
        return structure.mass_floor / highest, 1 / lowest if lowest > 0 else 0.0

    @cached_property
    def _exact_stiffness(self) -> Sliced:
        return Sliced(self._structure.K)

    def _elastic_forces(self, X: np.ndarray) -> np.ndarray:
        """Return the product with the weighted stiffness, without the cancellation that a smooth shape suffers."""
        alpha, damping = self._pencil.alpha, self._structure.damping
        forces = (1 + alpha * damping.b) * self._exact_stiffness.times(X).high
        if alpha:
            F = damping.dampers
            forces += alpha * ((damping.a + alpha) * (self._structure.M @ X) + F @ (F.T @ X))
        return forces

    def _modes(self, basis: Basis) -> tuple[_Shapes, Residuals]:
        """Solve the projected eigenproblem.

        An error of the basis changes the responses by its square, but one of the projected matrices by itself. So it
        is enough to form the projected stiffness accurately.
        """
        Y = spla.eigh(basis.H, driver='evd')[1]
        shapes, forces = Y.T @ basis.V, Y.T @ basis.KV
        diagonal = self._pencil.stiffness.diagonal()
        soft = EPS * np.einsum('ij,ij,j->i', shapes, shapes, diagonal) > _SOFT
        if soft.any():
            forces[soft] = self._elastic_forces(shapes[soft].T).T
        stiffness = forces @ shapes.T
        stiffness[np.ix_(~soft, soft)] = stiffness[np.ix_(soft, ~soft)].T
        masses, Z = _eigenpairs(shapes @ (self._structure.M @ shapes.T), (stiffness + stiffness.T) / 2)
        shapes, forces = Z.T @ shapes, Z.T @ forces

        squares = shapes ** 2
        cancellation, misfit = squares @ diagonal, squares @ self._damping.misfit
        asymmetry = np.abs(Z.T @ (stiffness - stiffness.T) @ Z).sum(axis=1)
        stiffness_error = (asymmetry + np.minimum(EPS * cancellation, _SOFT) + ROUNDING
                           + abs(self._pencil.alpha) * misfit)
        mass_error = ROUNDING * (np.sqrt(masses * masses.max()) + squares @ self._structure.M.diagonal())
        damping_error = misfit + self._damping.a * mass_error + self._damping.b * stiffness_error
        # The error of a solve lies mostly along the softest modes, and Lanczos' method has taken those into the basis.
        solve_error = ROUNDING * np.sqrt(cancellation * np.median(cancellation)) * masses
        rounding = Rounding(mass_error, damping_error, stiffness_error, solve_error + basis.dropped @ np.abs(Y @ Z))
        return _Shapes(shapes, forces), self._residuals(masses, basis.R @ Y @ Z, shapes.__matmul__, rounding)

    @serial_blas()
    def project(self, basis: Basis) -> Projection:
        shapes, residuals = self._modes(basis)
        pencil, alpha, form = self._pencil, self._pencil.alpha, residuals.modes.first_order
        V, W = (np.empty((len(form.A), pencil.dim)).T for _ in range(2))
        (V_q, V_v), (W_q, W_v) = pencil.split(V), pencil.split(W)
        V_q[:], V_v[:] = (form.positions @ shapes.displacements).T, (form.velocities @ shapes.displacements).T
        W_q[:], W_v[:] = (form.positions @ shapes.forces).T, (form.loads @ shapes.displacements).T
        if alpha:
            V_v += alpha * V_q
            W_q -= alpha * (self._structure.M @ shapes.displacements.T) @ form.loads.T
        C = (form.positions @ residuals.sensors.positions + form.velocities @ residuals.sensors.velocities).T
        poles = residuals.modes.poles
        rates = float(min(-poles.real.max(), self._slowest_decay(residuals))), float(np.abs(poles).max())
        return Projection(form.A, C, wrap(W), wrap(V), partial(self._distance, shapes, residuals),
                          self._state_distance(residuals), ROUNDING, rates)

    def _slowest_decay(self, residuals: Residuals) -> float:
        """Return the least decay rate without dampers. It is that of the lowest or of the highest mode."""
        least, largest = residuals.masses[0], residuals.modes.masses.max()
        poles = self._damping.poles(1 / np.array([largest, least or EPS * largest]))
        return float(-poles.real.max())

    def _state_distance(self, residuals: Residuals) -> float:
        moving = 1.0 * ~self._structure.static
        norm_K, norm_M = ((moving * (abs(S) @ moving)).max() for S in (self._pencil.stiffness, self._structure.M))
        momenta = np.hypot(1, self._pencil.alpha) * np.sqrt(norm_M * residuals.masses[1])
        return residuals.state_distance(np.sqrt(norm_K), momenta, DEFLATION)

    @serial_blas()
    def _distance(self, shapes: _Shapes, residuals: Residuals, states: VectorArray | None, slope: bool = False
                  ) -> Distance:
        if states is None:
            (q, p), v = self._inputs(), None
        else:
            q, v = self._starts(states)
            p = self._structure.M @ v
        if not q.shape[1] or not residuals.sensors.positions.shape[1]:
            return Distance.zero(residuals.sensors.positions.shape[1], q.shape[1])
        outside = partial(self._outside, shapes)
        sources = Sources(shapes.forces @ q, shapes.displacements @ p, outside(self.statics.condense(q)),
                          outside(self.statics.deflections(p)))
        distance = residuals.distance(sources, slope)
        if not slope:
            return distance
        # The derivative of a response whose first value is off, or whose modes have no fastest one, has no bound.
        exposed = self._sensors[1].any(axis=0) | (not residuals.masses[0])
        unmatched = p.any(axis=0) if v is None else outside(self.statics.condense(v)) > 0
        unknown = np.where(np.outer(exposed, unmatched), np.inf, 0)
        return distance + Distance(unknown, unknown)

    def _outside(self, shapes: _Shapes, X: np.ndarray) -> np.ndarray:
        """Return the norms of what the displacements have outside the basis, or zero for those it was made from."""
        within = shapes.forces @ X
        X = X - shapes.displacements.T @ within
        X -= shapes.displacements.T @ (shapes.forces @ X)
        norms = np.sqrt(np.abs(np.einsum('ij,ij->j', X, self._pencil.stiffness @ X)))
        return np.where(norms > _IN_SPAN * np.linalg.norm(within, axis=0), norms, 0.0)
