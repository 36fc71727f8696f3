"""The distance of a projected structure from the full one, frequency by frequency. See docs/methods/structures.md.

The structure is `M q'' + D q' + K q = 0`, with the dynamic stiffness `Z(s) = K + s D + s^2 M`. Its master is the
Galerkin projection on a Krylov space, in modes of unit stiffness: the mass of a mode is `1 / omega^2`. Displacements
have the norm of `K`, and forces that of `K^-1`.

A start with the positions `q` and the momenta `p` acts as the force `f = p - K q / s`, and an output `C_p q + C_v q'`
as the force `c = C_p^T + s C_v^T`, its sensor. Let `r_f` be the least residual `f - Z x` over all `x` in the Krylov
space, and `r_c` that of `c`. The full model and the master each differ from one common value by a term
`r_c^T Z^-1 r_f`, so they are at most this far apart:

    2 |Z(s)^-1| |r_c(s)| |r_f(s)|.

What the rounding of the modes changes is added to that. All is sampled on a grid that resolves the master's poles.
Arrays have the frequency as their first axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymor_inhom._base.distance import Distance
from pymor_inhom._compressors.structure.master import ROUNDING, ModalStarts, StructureMaster
from pymor_inhom._compressors.structure.weighted import Sensors

_STEP = 0.5  # the spacing of the grid over the distance to the nearest pole; a peak exceeds its samples by at most 7%
_BETWEEN_SAMPLES = 1.25  # the factor on the samples that covers such peaks
_ROUNDING_MARGIN = 4  # as the modes' rounding is an estimate
_GRID_EXTENSION = 1e2  # the grid reaches so far beyond the smallest and the largest pole
_PROBES = 16  # frequencies of an estimate besides those of the poles, which may leave wide gaps
_CHUNK_ENTRIES = 2**18  # responses are formed for as many frequencies at once as fit the cache


class _HarmonicResponses(NamedTuple):
    """The master's responses to the sensors and to the starts at the points `s`, with a column for each.

    Attributes
    ----------
    s
        The points `i omega - margin`.
    flexibility
        A bound of the norm of `Z(s)^-1` at each, for the full structure and for the master.
    to_sensors, to_starts
        The modal displacements under the forces `c` and `f`, of shape `(frequencies, modes, outputs or starts)`.
        Those under `f` are relative to the initial positions.
    sensor_residuals, start_residuals
        Bounds of `|r_c|` and `|r_f|`, of shape `(frequencies, outputs or starts)`.
    """

    s: np.ndarray
    flexibility: np.ndarray
    to_sensors: np.ndarray
    to_starts: np.ndarray
    sensor_residuals: np.ndarray
    start_residuals: np.ndarray

    def truncation_error(self) -> np.ndarray:
        """Bound the error in exact arithmetic, for each frequency, output and start."""
        flexibility = self.flexibility[:, None, None]
        return 2 * flexibility * self.sensor_residuals[:, :, None] * self.start_residuals[:, None, :]


@dataclass(frozen=True, eq=False)
class BoundByFrequency:
    """The bound that holds for any master, with or without discrete dampers.

    Only the range of the full structure's natural frequencies is known, so it assumes a resonance at each in the range.
    """

    master: StructureMaster
    holds_sensors: bool = True  # or else each sensor has the norm one, and is its own residual
    margin: float = 0.0  # the points lie so far left of the axis, which weights the responses by `exp(margin t)`

    @staticmethod
    def for_any_sensor(master: StructureMaster, margin: float = 0.0) -> 'BoundByFrequency':
        """Return the bound with two outputs: any sensor of positions whose norm is one, and any such of velocities."""
        largest_weights = np.ones((len(master.modes.masses), 1))
        sensors = Sensors(positions=largest_weights * [1, 0], velocities=largest_weights * [0, 1])
        return BoundByFrequency(replace(master, sensors=sensors), holds_sensors=False, margin=margin)

    def distance(self, starts: ModalStarts, power: int) -> Distance:
        """Bound the distance of the responses times `s^power`, for each output and start.

        For `power=1` that is the distance of their time derivatives, provided that both have the same initial value.
        """
        errors = []
        for responses in self._responses(self._grid, starts):
            error = responses.truncation_error() + self._rounding_error(responses, starts)
            errors.append(error * np.abs(responses.s[:, None, None]) ** power)
        return self._integrated(np.concatenate(errors))

    def state_distance(self, positions: float, momenta: float, least_residual: float) -> float:
        """Bound the L2 norm of the distance of all outputs together, for any start with at most these norms.

        `positions` is a norm for `K`, and `momenta` one for `K^-1`. Lanczos drops directions whose share is below
        `least_residual`, so that share of the inertial force is added to each sensor's residual.
        """
        errors = []
        for responses in self._responses(self._grid, None):
            omega = np.abs(responses.s)
            inertial_share = np.minimum(omega * np.sqrt(self.master.mass_range.largest), 1)
            floor = least_residual * _norms(self._sensor_forces(responses.s)) * inertial_share[:, None]
            residual = np.linalg.norm(responses.sensor_residuals + floor, axis=1)
            # The start may lie outside the space, so its residual is bounded by that of x = 0, which is its force.
            force = momenta + positions / omega
            errors.append(2 * responses.flexibility * residual * force)
        distance = self._integrated(np.concatenate(errors)[:, None, None])
        return float(distance.energy[0, 0])

    def accuracy(self, starts: ModalStarts | None) -> float:
        """Estimate the largest error relative to the largest response, for these starts or for any."""
        errors = []
        sizes = []
        for responses in self._responses(self._probes, starts):
            if starts is None:
                errors.append(responses.flexibility[:, None, None] * responses.sensor_residuals[:, :, None])
                sizes.append(_norms(responses.to_sensors)[:, :, None])
            else:
                errors.append(responses.truncation_error())
                sizes.append(np.abs(_transposed(self._sensor_forces(responses.s)) @ responses.to_starts))
        error = np.concatenate(errors).max(axis=0)
        size = np.concatenate(sizes).max(axis=0)

        # Units do not matter: each output and each start is scaled by its own largest response.
        output_units = np.where(size.any(axis=1), size.max(axis=1), np.inf)[:, None]
        start_units = np.where(size.any(axis=0), (size / output_units).max(axis=0), np.inf)
        return float((error / output_units / start_units).max(initial=0))

    def accuracy_of_states(self, starts: ModalStarts) -> float:
        """Estimate the largest error of the displacements in the norm of `K`, relative to their largest value."""
        errors = []
        sizes = []
        for responses in self._responses(self._probes, starts):
            errors.append(responses.flexibility[:, None] * responses.start_residuals)
            sizes.append(_norms(responses.to_starts))
        size = np.concatenate(sizes).max(axis=0)
        return float((np.concatenate(errors).max(axis=0) / np.where(size > 0, size, np.inf)).max(initial=0))

    @property
    def _probes(self) -> np.ndarray:
        """The frequencies of an estimate."""
        resonances = np.unique(np.abs(self.master.modes.poles_without_dampers))
        return np.append(resonances, np.geomspace(resonances[0], resonances[-1], _PROBES))

    @cached_property
    def _grid(self) -> np.ndarray:
        """Frequencies whose spacing is a share of the distance to the nearest pole, so that no peak is missed."""
        modes = self.master.modes
        least, largest = self.master.mass_range
        poles = modes.poles[modes.poles.imag >= 0] + self.margin
        slowest = min(np.abs(poles).min(), 1 / np.sqrt(largest))
        # An overdamped mode has a pole near -relaxation_time * omega^2, and one without mass at -1 / relaxation_time.
        if least > 0:
            fastest = 1 / np.sqrt(least) + modes.damping.relaxation_time / least
        else:
            fastest = 1 / modes.damping.relaxation_time
        fastest = max(fastest, np.abs(poles).max())

        omega = slowest / _GRID_EXTENSION
        grid = [omega]
        while omega < _GRID_EXTENSION * fastest:
            to_nearest_pole = np.abs(poles - 1j * omega).min()
            omega = omega + _STEP * min(to_nearest_pole, omega) + np.spacing(omega)
            grid.append(omega)
        # The flexibility is largest where the slowest and the fastest mode of the full structure may lie.
        ends = [1 / np.sqrt(mass) for mass in (least, largest) if mass > 0]
        return np.unique(grid + ends)

    def _integrated(self, errors: np.ndarray) -> Distance:
        """Return the norms of a response with these bounds on the grid."""
        # Each interval of the grid takes the larger of the samples at its ends.
        before = np.concatenate([errors[:1], errors[:-1]])
        envelope = _BETWEEN_SAMPLES * np.maximum(errors, before)
        # Beyond the grid, errors fall at least like 1 / omega. That tail has the energy of one more octave.
        frequencies = np.append(self._grid, 2 * self._grid[-1])
        return Distance.of_samples(frequencies, np.concatenate([envelope, envelope[-1:]]))

    def _sensor_forces(self, s: np.ndarray) -> np.ndarray:
        """Return the forces `c`, of shape `(frequencies, modes, outputs)`."""
        sensors = self.master.sensors
        return sensors.positions + s[:, None, None] * sensors.velocities

    def _responses(self, frequencies: np.ndarray, starts: ModalStarts | None) -> Iterator[_HarmonicResponses]:
        """Yield the responses for a few of the frequencies at a time."""
        order, outputs = self.master.sensors.positions.shape
        if starts is None:
            starts = ModalStarts.exact(np.zeros((order, 0)), np.zeros((order, 0)))
        columns = len(self.master.R) + outputs + starts.positions.shape[1]
        count = max(_CHUNK_ENTRIES // (order * columns), 1)
        for first in range(0, len(frequencies), count):
            yield self._responses_at(1j * frequencies[first:first + count] - self.margin, starts)

    def _responses_at(self, s: np.ndarray, starts: ModalStarts) -> _HarmonicResponses:
        master = self.master
        # Without dampers, Z = of_stiffness K + of_mass M, so a mode has the stiffness of_stiffness + of_mass * mass.
        # Its least modulus over the range of masses bounds the inverse. Dampers only move it away from zero.
        of_stiffness, of_mass = master.modes.damping.multiples(s)
        nearest_mass = np.clip(-(of_stiffness / of_mass).real, *master.mass_range)
        flexibility = 1 / np.abs(of_stiffness + of_mass * nearest_mass)

        start_forces = starts.momenta - starts.positions / s[:, None, None]
        X = master.modes.solve(s, np.concatenate([self._sensor_forces(s), start_forces], axis=2))
        residuals = self._least_residuals(s, of_mass[:, None, None], X)
        # The rounding of R adds to the residuals, as does the part of a start that lies outside the space.
        residuals += np.abs(of_mass[:, None]) * (master.rounding.relation @ np.abs(X))
        outside = starts.outside_momenta + starts.outside_positions / np.abs(s)[:, None]

        outputs = master.sensors.positions.shape[1]
        if not self.holds_sensors:
            residuals[:, :outputs] = np.abs(self._sensor_forces(s)).max(axis=1)
        return _HarmonicResponses(s, flexibility, to_sensors=X[:, :, :outputs], to_starts=X[:, :, outputs:],
                                  sensor_residuals=residuals[:, :outputs],
                                  start_residuals=residuals[:, outputs:] + outside)

    def _least_residuals(self, s: np.ndarray, of_mass: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the norms of the least residuals for the forces whose Galerkin solutions are `X`.

        Any vector of the space may stand for a response. The least residuals have no peaks at spurious modes.

        With the master's `Z`, the vector `X + Z^-1 y` has the residual `y` inside the space and `r + W y` outside it,
        where `r = of_mass R X` is Galerkin's and `W = of_mass R Z^-1`. The least squared norm over all `y` is
        `r^H (I + W W^H)^-1 r`. That is `|T^-T r|^2` for the triangular QR factor `T` of `[I; W^T]`.
        """
        R = self.master.R
        residuals = of_mass * (R @ X)
        if len(R) == 0:  # the space is invariant
            return _norms(residuals)
        identity = np.broadcast_to(np.eye(len(R)), (len(s), len(R), len(R)))
        stacked = np.concatenate([identity, of_mass * self.master.modes.solve(s, R.T)], axis=1)
        triangle = np.asarray(np.linalg.qr(stacked, mode='r'))
        return _norms(np.linalg.solve(_transposed(triangle), residuals))

    def _rounding_error(self, responses: _HarmonicResponses, starts: ModalStarts) -> np.ndarray:
        """Bound, to first order, what the rounding of the modes changes, for each frequency, output and start."""
        rounding = self.master.rounding
        sensors = self.master.sensors
        pole_moduli = np.abs(self.master.modes.poles_without_dampers)
        s = responses.s[:, None, None]
        omega = np.abs(s)
        seen = np.abs(responses.to_sensors)
        motion = responses.to_starts  # This is relative to the initial positions.
        positions = motion + starts.positions / s

        # Each modal weight of a start is off by a share of all of them.
        position_errors = ROUNDING * _norms(starts.positions) + starts.position_errors
        force_errors = ROUNDING * _norms(starts.momenta) + position_errors / np.maximum(omega, pole_moduli.min())
        change = _transposed(seen) @ force_errors

        # An error of a matrix couples the modes that a start excites to those that a sensor sees.
        dynamic_errors = omega * rounding.damping[:, None] + omega ** 2 * rounding.mass[:, None]
        change += _coupling(seen, dynamic_errors, motion)
        change += _coupling(seen, rounding.stiffness[:, None], positions)

        # Each modal weight of a sensor is off by a share of all of them, too.
        for weights, read in (sensors.positions, positions), (sensors.velocities, s * motion):
            change += ROUNDING * _norms(weights)[:, None] * np.abs(read).sum(axis=1, keepdims=True)

        # Beyond all modes, only the first instant is off: that is no response of finite energy.
        roll_off = 1 / np.hypot(1, omega / pole_moduli.max() / 2)
        return _ROUNDING_MARGIN * change * roll_off


def _coupling(seen: np.ndarray, errors: np.ndarray, excited: np.ndarray) -> np.ndarray:
    """Bound `seen^T S excited` by Cauchy-Schwarz, for a symmetric `S` with `|x^T S x| <= errors @ x^2`."""
    roots = np.sqrt(errors)
    return _norms(roots * seen)[:, :, None] * _norms(roots * np.abs(excited))[:, None]


def _norms(vectors: np.ndarray) -> np.ndarray:
    """Return the norms of the columns of one matrix, or of each in a stack."""
    return np.linalg.norm(vectors, axis=-2)


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, 1, 2)
