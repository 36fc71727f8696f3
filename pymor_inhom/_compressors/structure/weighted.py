"""A structure whose signals carry the weight `exp(-alpha t)`, as a structure of its own.

Its stiffness is `K + alpha D + alpha^2 M`, and its damping `D + 2 alpha M`. This file has all that the compressor does
with the full matrices, but for plain products.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import EPS, wrap
from pymor_inhom._compressors.any_output import Outputs
from pymor_inhom._linalg.dense.compensated import Sliced
from pymor_inhom._linalg.direct.definite import DefiniteFactors, in_even_units
from pymor_inhom._linalg.structure.pencil import StructurePencil

_MASS_SOLVE = 1e-4  # the relative residual of a solve with `M` that serves a norm


class InitialMotion(NamedTuple):
    """A column for each start. An impulse of an input gives no `velocities` without `M^-1`."""

    positions: np.ndarray
    velocities: np.ndarray | None
    momenta: np.ndarray


class Sensors(NamedTuple):
    """The outputs' weights of the positions and of their derivatives, with a column for each output."""

    positions: np.ndarray
    velocities: np.ndarray


class MassRange(NamedTuple):
    """The ends of the spectrum of `K^-1 M`, which holds the masses of the modes of unit stiffness."""

    least: float
    largest: float


class WeightedStructure:
    """`M q'' + D q' + K q = f` for the weighted displacement, whose derivative is the state's `v - alpha q`.

    Attributes
    ----------
    outputs
        The number of sensors.
    dimension, rigid_modes
        The number of unknowns that are not static, and that of the given structure's rigid-body modes.
    """

    def __init__(self, pencil: StructurePencil, B: VectorArray, C: VectorArray) -> None:
        given = pencil.structure
        self.pencil = pencil
        self.alpha = pencil.alpha
        self.M = given.M
        self.K = pencil.stiffness
        self.damping = given.damping.weighted(self.alpha)
        positions, velocities = pencil.split(C.to_numpy())
        self.sensors = Sensors(positions + self.alpha * velocities, velocities)
        self.outputs = len(C)
        self.dimension = int(np.count_nonzero(~given.static))
        self.rigid_modes = int(np.count_nonzero(given.lowest == 0))

        self._given = given
        self._B = B
        self._static = given.static
        self._static_rows = self.K[given.static]
        self._static_factors = None
        if given.static.any():
            self._static_factors = DefiniteFactors(self._static_rows[:, given.static])

    def initial_motion(self, states: VectorArray | None) -> InitialMotion:
        """Return these states, or for `None` the motion just after a unit impulse of each input."""
        if states is None:
            positions, loads = self.pencil.split(self._B.to_numpy())
            return InitialMotion(positions, None, loads - self.alpha * (self.M @ positions))
        positions, velocities = self.pencil.split(states.to_numpy())
        velocities = velocities - self.alpha * positions
        return InitialMotion(positions, velocities, self.M @ velocities)

    def condense(self, X: np.ndarray) -> np.ndarray:
        """Return the displacements with the static unknowns in equilibrium: a projection, orthogonal for `K`."""
        if self._static_factors is None:
            return X
        X = np.where(self._static[:, None], 0.0, X)
        X[self._static] = -self._static_factors.solve_array(self._static_rows @ X)
        return X

    def deflections(self, forces: np.ndarray) -> np.ndarray:
        """Return `K^-1 forces`, condensed."""
        X = np.zeros(forces.shape)
        loaded = forces.any(axis=0)
        if loaded.any():
            factors = self.pencil.stiffness_factors()
            X[:, loaded] = factors.solve(wrap(forces[:, loaded]), trans=False).to_numpy()
        return self.condense(X)

    def sensor_norms(self, outputs: Outputs) -> Sensors:
        """Bound the norms for `K^-1` of each output's weights of the positions and of their derivatives."""
        def as_states(positions: float, velocities: float, X: np.ndarray) -> np.ndarray:
            states = np.empty((self.pencil.dim, X.shape[1]))
            first, second = self.pencil.split(states)
            first[:] = positions * X
            second[:] = velocities * X
            return states

        norms = partial(outputs.inverse_norms, self.K.diagonal(), self.deflections)
        return Sensors(norms(partial(as_states, 1, self.alpha)), norms(partial(as_states, 0, 1)))

    def exact_forces(self, X: np.ndarray) -> np.ndarray:
        """Return `K X` without the cancellation that a smooth shape suffers."""
        damping = self._given.damping
        of_stiffness, of_mass = damping.multiples(self.alpha)
        scale, sliced = self._sliced_stiffness
        forces = of_stiffness * sliced.times(X / scale).high / scale
        if self.alpha:
            forces += of_mass * (self.M @ X) + self.alpha * damping.dampers @ (damping.dampers.T @ X)
        return forces

    @cached_property
    def _sliced_stiffness(self) -> tuple[np.ndarray, Sliced]:
        scale, K = in_even_units(self._given.K)  # slices are cut by the largest entry
        return scale, Sliced(K)

    @cached_property
    def damping_rest(self) -> sps.csr_array:
        """What the given damping matrix has beyond its form."""
        given = self._given
        return given.damping.rest(given.M, given.D, given.K)

    @cached_property
    def _mass_scale(self) -> np.ndarray:
        """The scaling that gives `M` a unit diagonal, and is zero where an unknown is static or has no mass."""
        mass = self.M.diagonal()
        moving = (mass > 0) & ~self._static
        return np.divide(1, np.sqrt(mass), out=np.zeros(len(mass)), where=moving)

    def inertial_norms(self, forces: np.ndarray) -> np.ndarray:
        """Bound the norms for `M^-1` of the forces, as they act on the unknowns that are not static."""
        if self._static_factors is not None:
            forces = forces - self._static_rows.T @ self._static_factors.solve_array(forces[self._static])
        scale = spsla.aslinearoperator(sps.diags_array(self._mass_scale))
        mass = scale @ spsla.aslinearoperator(self.M) @ scale
        squares = []
        for force in (scale @ forces).T:
            x, _ = spsla.cg(mass, force, rtol=_MASS_SOLVE)
            residual = force - mass @ x
            squares.append((force + residual) @ x + residual @ residual / self._given.mass_floor)
        return np.sqrt(squares)

    @cached_property
    def all_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """All natural frequencies, and modes of unit stiffness as columns, by dense methods. `M` must be regular."""
        moving = np.flatnonzero(~self._static)
        K = self.K[moving][:, moving].toarray()
        M = self.M[moving][:, moving].toarray()
        if self._static_factors is not None:
            coupling = self._static_rows[:, moving].toarray()
            K -= coupling.T @ self._static_factors.solve_array(coupling)
        squares, vectors = spla.eigh(K, M, overwrite_a=True, overwrite_b=True)
        frequencies = np.sqrt(np.maximum(squares, EPS * squares[-1]))
        modes = np.zeros((len(self._static), len(moving)))
        modes[moving] = vectors / frequencies
        return frequencies, self.condense(modes)

    @cached_property
    def mass_range(self) -> MassRange:
        """The least mass is a bound by Gershgorin's theorem, and the largest one an estimate."""
        scale = self._mass_scale
        row_sums = scale * (abs(self.K) @ scale)
        least = self._given.mass_floor / row_sums.max()

        of_stiffness, of_mass = self._given.damping.multiples(self.alpha)
        lowest_square = of_stiffness * self._given.lowest[0] + of_mass
        largest = 1 / lowest_square if lowest_square > 0 else 0.0
        return MassRange(least, float(largest))

    @property
    def top_damping_ratio(self) -> float:
        """A bound of the fastest mode's damping ratio, without dampers."""
        if self.mass_range.least == 0:
            return np.inf
        omega = 1 / np.sqrt(self.mass_range.least)
        return float(self.damping.decay(omega) / omega)

    def _norm(self, matrix: sps.csr_array) -> float:
        moving = ~self._static
        row_sums = abs(matrix) @ moving.astype(float)
        return float(row_sums[moving].max())

    @cached_property
    def norms(self) -> tuple[float, float]:
        """Bounds of the spectral norms of `K` and of `M`, on the unknowns that are not static."""
        return self._norm(self.K), self._norm(self.M)
