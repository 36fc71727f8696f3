"""The master of a box of parameters, and its distance from the full model at any value.

The master is a Galerkin projection of `E x' = -K x + B u`, `y = C x` onto a basis `V`, which is not kept here. Its
distance bounds `integral |h(t)| exp(-growth t) dt` for the error `h` of the impulse response. `compressor.py` derives
it as an integral along the `Rays`, moved right by `growth`:

    integral |r_C| |r_B| / (pi POLE_SHARE (growth - Re s)) d radius.

Here `r_B` and `r_C` are the residuals of the master's solutions of `(K + s E) x = B` (primal) and `= C^T` (dual). Their
norm is that of the inverse of `stiffness + radius mass`. These two matrices do not depend on the parameter: they bound
`K + (growth - decay) E` and `E` from below on the whole box; see `LowerBounds`.

This file evaluates the integral with no work of full order: a residual is a combination of fixed vectors, whose
triangular factor gives its norm.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_inhom._base.arrays import EPS
from pymor_inhom._compressors.box.modes import SymmetricMaster, SymmetricModes
from pymor_inhom._compressors.rays import POLE_SHARE, STEP, Rays
from pymor_inhom._linalg.dense.orthonormal import DROPPED

_PROJECTION_ROUNDING = 4 * EPS  # of an entry of `V^T K V`, relative to that of `|V|^T |K| |V|`


class RayResiduals(NamedTuple):
    """The master's solutions at the points `s`, and their residuals.

    The columns are first the sources, which are the columns of `B` and then `K x0` for each start, and then the
    outputs.

    Attributes
    ----------
    s
        The nodes of the quadrature, on the upper ray. The lower one gives the complex conjugates.
    solutions
        By the master's state, point and column.
    vectors
        The residuals by coordinate, point and column. The coordinates are orthonormal for the inverse of `stiffness`.
    norms
        Bounds of the residuals' norms for the inverse of `stiffness + radius mass`, by point and column.
    weights
        The distance is the sum over the points of these times the product of two norms, plus `rounding`.
    rounding
        The allowance for rounding, with a row for each output and a column for each source.
    dropped
        The part of the `norms` that allows for what their factors have dropped. No further vector lowers it.
    unit_norms
        By point, the largest such norm of any unit vector. They are zero unless the master is for a field.
    """

    s: np.ndarray
    solutions: np.ndarray
    vectors: np.ndarray
    norms: np.ndarray
    weights: np.ndarray
    rounding: np.ndarray
    dropped: np.ndarray
    unit_norms: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The distance without rounding, by point, output and source."""
        sources, outputs = np.hsplit(self.norms, [self.rounding.shape[1]])
        return self.weights[:, None, None] * outputs[:, :, None] * sources[:, None, :]

    @property
    def distance(self) -> np.ndarray:
        """A bound of the L1 norm of `exp(-growth t)` times the impulse response's error, by output and source."""
        return self.shares.sum(axis=0) + self.rounding

    @property
    def field_shares(self) -> np.ndarray:
        """The distance of any entry of the state, by point and source. It rests on no orthogonality."""
        return (self.weights * self.unit_norms)[:, None] * self.norms[:, :self.rounding.shape[1]]

    @property
    def field_rounding(self) -> np.ndarray:
        """The part of that distance which is due to `dropped`, by source."""
        return (self.weights * self.unit_norms) @ self.dropped[:, :self.rounding.shape[1]]


@dataclass(frozen=True, eq=False)
class BoxMaster(SymmetricMaster):
    """The projection of a model onto the columns of `V`, whose span holds its initial states.

    Attributes
    ----------
    limits
        The least and the largest value of each coefficient of `K` and then of `E` for which `LowerBounds` hold.
        These are its two rows.
    factors
        For the inverse of `stiffness` and for that of `mass`: `R` with `|R a|` equal to the norm of `F a`. The
        columns of `F` are those of the terms of `B` and of `C^T`, and then for each column of `V` its products with the
        terms of `K` and of `E`.
    magnitudes
        `|v|^T |M| |v|`, with a row for each column `v` of `V` and a column for each of those terms `M`.
    floors
        Those of the `LowerBounds`.
    """

    limits: np.ndarray
    factors: tuple[np.ndarray, np.ndarray]
    magnitudes: np.ndarray
    floors: tuple[float, float] | None = None

    @cached_property
    def _column_norms(self) -> list[np.ndarray]:
        return [np.linalg.norm(R, axis=0, keepdims=True) for R in self.factors]

    def residuals(self, mu: Mu, modes: SymmetricModes | None = None, offset: float = 0.0, step: float = STEP
                  ) -> RayResiduals:
        """Return the residuals along the upper ray at one value, whose `modes` may be known already.

        The points are `step` apart in `log radius`, and are moved down by `offset`. Only the defaults give a bound.
        """
        modes = modes or self.modes(mu)
        weights = _ByMatrix(*(M.weights(mu) for M in (self.model.B, self.model.C, self.model.K, self.model.E)))
        pencil_weights = np.append(weights.K, weights.E)
        self._require_within_limits(mu, pencil_weights)

        fastest = max(self.fastest, modes.rates.max() + self.growth)
        rays = Rays.of(self.decay, fastest, offset, step)
        radii, s, rule = rays.radii, rays.s + self.growth, rays.for_integral

        right_sides = np.hstack([modes.sources, modes.C.T])
        denominators = modes.rates[:, None] + s
        solutions = _product(modes.shapes, right_sides[:, None, :] / denominators[:, :, None])
        vectors, dropped_of_stiffness = self._residuals_in(0, weights, s, solutions)
        of_mass, dropped_of_mass = self._residuals_in(1, weights, s, solutions)
        norms = _joint_norms(_norms(vectors) + dropped_of_stiffness, _norms(of_mass) + dropped_of_mass, radii)
        dropped = _joint_norms(dropped_of_stiffness, dropped_of_mass, radii)
        unit_norms = np.zeros(len(radii))
        if self.floors:
            unit_norms = 1 / np.sqrt(self.floors[0] + radii * self.floors[1])

        rounding = np.tensordot(rule, self._rounding(mu, s, solutions, np.abs(pencil_weights)), 1)
        return RayResiduals(s, solutions, vectors, norms, rule / POLE_SHARE, rounding, dropped, unit_norms)

    def _require_within_limits(self, mu: Mu, weights: np.ndarray) -> None:
        low, high = self.limits
        if not ((low <= weights) & (weights <= high)).all():
            raise ValueError(f'At mu = {mu}, a coefficient of A or E leaves the range that a search of the box found '
                             'for it, so the error has no bound there. Make that coefficient a parameter of its own.')

    def _residuals_in(self, index: int, weights: '_ByMatrix', s: np.ndarray, solutions: np.ndarray
                      ) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals in the coordinates of one of the `factors`, and the norms of what those may lack."""
        X0 = self.model.X0
        slopes = solutions * s[:, None]
        B, C, K, E = self._combined(self.factors[index], weights)
        vectors = np.hstack([B, K @ X0, C])[:, None, :] - _product(K, solutions) - _product(E, slopes)

        # Orthonormalisation may drop the share `DROPPED` of each column of `F`, and those shares need not cancel.
        B, C, K, E = self._combined(self._column_norms[index], _ByMatrix(*map(np.abs, weights)))
        uncancelled = np.hstack([B, K @ np.abs(X0), C]) + _product(K, np.abs(solutions)) + _product(E, np.abs(slopes))
        return vectors, DROPPED * uncancelled[0]

    def _combined(self, R: np.ndarray, weights: '_ByMatrix') -> '_ByMatrix':
        """Sum the affine terms of `B`, `C^T`, `K V` and `E V`, given as columns of `R` in the order of `factors`."""
        rows = len(R)
        m, p = self.model.B.shape[1], self.model.C.shape[0]
        B_count, C_count, K_count, E_count = map(len, weights)
        loads, outputs, products = np.hsplit(R, np.cumsum([B_count * m, C_count * p]))
        products = products.reshape(rows, self.model.order, K_count + E_count)
        return _ByMatrix(B=weights.B @ loads.reshape(rows, B_count, m),
                         C=weights.C @ outputs.reshape(rows, C_count, p),
                         K=products[:, :, :K_count] @ weights.K,
                         E=products[:, :, K_count:] @ weights.E)

    def _rounding(self, mu: Mu, s: np.ndarray, solutions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Bound `|p^T r|` for each dual solution `p` and residual `r`, which vanishes in exact arithmetic.

        The formula for the distance rests on this Galerkin orthogonality. `weights` are the moduli of the coefficients
        of `K` and `E`. The axes of the result are the point, the output and the source.
        """
        model = self.model
        source_count = solutions.shape[2] - model.C.shape[0]
        primal = np.ascontiguousarray(solutions[:, :, :source_count])
        dual = solutions[:, :, source_count:]

        # The rounding of the small solves shows in the master's own residuals.
        K, E = model.K.at(mu), model.E.at(mu)
        sources = np.hstack([model.B.at(mu), K @ model.X0])
        residuals = sources[:, None, :] - _product(K, primal) - s[:, None] * _product(E, primal)
        of_solves = np.abs(dual.transpose(1, 2, 0) @ residuals.transpose(1, 0, 2))

        # That of the projection follows from the sizes of the solutions, in both matrices without cancellation.
        # It takes `|v_i|^T |M| |v_j|` as the geometric mean of the `magnitudes` of `v_i` and `v_j`.
        K_magnitudes, E_magnitudes = np.hsplit(self.magnitudes * weights, [len(model.K.terms)])
        K_scale = np.sqrt(K_magnitudes.sum(axis=1))
        E_scale = np.sqrt(E_magnitudes.sum(axis=1))
        sizes = np.abs(solutions)
        in_K = np.tensordot(K_scale, sizes, 1)
        in_K[:, model.B.shape[1]:source_count] += K_scale @ np.abs(model.X0)
        in_E = np.sqrt(np.abs(s))[:, None] * np.tensordot(E_scale, sizes, 1)
        of_projection = (in_K[:, source_count:, None] * in_K[:, None, :source_count]
                         + in_E[:, source_count:, None] * in_E[:, None, :source_count])
        return of_solves + _PROJECTION_ROUNDING * of_projection


class _ByMatrix(NamedTuple):
    """An array for each of the matrices that a residual is made of."""

    B: np.ndarray
    C: np.ndarray
    K: np.ndarray
    E: np.ndarray


def _joint_norms(stiffness_norms: np.ndarray, mass_norms: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For the inverse of `stiffness + radius mass`, `|r|^-2 >= stiffness_norm^-2 + radius mass_norm^-2`."""
    with np.errstate(divide='ignore'):
        return 1 / np.hypot(1 / stiffness_norms, np.sqrt(radii)[:, None] / mass_norms)


def _product(M: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Multiply the first axis by a real matrix, in real arithmetic."""
    return (M @ a.reshape(len(a), -1).view(float)).view(a.dtype).reshape(len(M), *a.shape[1:])


def _norms(vectors: np.ndarray) -> np.ndarray:
    """Return the norms of complex vectors along the first axis."""
    parts = vectors.view(float)
    squares = np.einsum('ijk,ijk->jk', parts, parts)
    return np.sqrt(squares[:, ::2] + squares[:, 1::2])
