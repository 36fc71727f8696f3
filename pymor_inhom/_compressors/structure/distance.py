"""The distance of a projected structure from the full one, for its inputs or for any starts.

This file takes the starts to the master's modes, and returns the smaller of the bounds by frequency and by modes.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.distance import Distance, largest_value
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._compressors.structure.by_frequency import BoundByFrequency
from pymor_inhom._compressors.structure.by_modes import BoundByModes, FullModes, ModalForces, ResponseNorms
from pymor_inhom._compressors.structure.lanczos import DEFLATION
from pymor_inhom._compressors.structure.master import ModalStarts, StructureMaster
from pymor_inhom._compressors.structure.weighted import InitialMotion, Sensors, WeightedStructure

_UNDERDAMPED = 3.0  # a bound of a damping ratio below this may belong to an underdamped mode
_IN_SPAN = 8 * DEFLATION  # what the steps of the iteration together may have dropped of a start


class StructureDistance:
    """The `DistanceFunction` of a structure's master.

    Parameters
    ----------
    shapes, forces
        The master's modes and their elastic forces, as rows.
    all_modes
        If the bound by modes is to solve the full eigenproblem.
    """

    def __init__(self, structure: WeightedStructure, shapes: np.ndarray, forces: np.ndarray, master: StructureMaster,
                 all_modes: bool) -> None:
        self._structure = structure
        self._shapes = shapes
        self._forces = forces
        self._master = master
        self._all_modes = all_modes
        self._by_frequency = BoundByFrequency(master)
        self._has_fastest_mode = master.mass_range.least > 0
        self._has_bound_by_modes = self._has_fastest_mode and master.modes.dampers.size == 0

    @serial_blas()
    def __call__(self, states: VectorArray | None, power: int = 0) -> Distance:
        structure = self._structure
        motion = structure.initial_motion(states)
        count = motion.positions.shape[1]
        if count == 0 or structure.outputs == 0:
            return Distance.zero(structure.outputs, count)

        starts = self._modal_starts(motion)
        distance = self._by_frequency.distance(starts, power)
        if power:  # the transform of a derivative whose first value is off does not decay
            unbounded = np.where(self._may_start_apart(motion), np.inf, 0)
            distance += Distance(unbounded, unbounded)
        if not self._has_bound_by_modes:
            return distance
        if structure.top_damping_ratio < _UNDERDAMPED or np.isinf(distance.energy).any():
            norms = self._norms_by_modes(motion, starts, power)
            return replace(distance, gain=np.minimum(distance.gain, norms.L1),
                           energy=np.minimum(distance.energy, norms.L2))
        return distance

    @serial_blas()
    def peak(self, states: VectorArray | None) -> np.ndarray | float:
        """Bound the distance at every instant: for these states, or for all inputs of modulus one."""
        motion = self._structure.initial_motion(states)
        if not self._has_bound_by_modes or motion.positions.shape[1] == 0 or self._structure.outputs == 0:
            return np.inf
        norms = self._norms_by_modes(motion, self._modal_starts(motion), power=0)
        return norms.L1 if states is None else norms.largest

    @serial_blas()
    def for_sensors(self, norms: Sensors, states: VectorArray | None, power: int = 0, margin: float = 0.0) -> Distance:
        """Return the distance for any outputs whose sensors have these `norms` for `K^-1`.

        The responses are multiplied by `exp(margin t)`.
        """
        starts = self._modal_starts(self._structure.initial_motion(states))
        weights = np.column_stack(norms)
        if starts.positions.shape[1] == 0:
            return Distance.zero(len(weights), 0)
        of_units = BoundByFrequency.for_any_sensor(self._master, margin).distance(starts, power)
        return Distance(weights @ of_units.gain, weights @ of_units.energy)

    def peak_for_sensors(self, norms: Sensors, decay: float, states: VectorArray | None) -> np.ndarray:
        """Like :meth:`peak`, for any such outputs of a structure without dampers whose modes all have this `decay`."""
        if states is not None:
            return largest_value(self.for_sensors(norms, states).energy, self.for_sensors(norms, states, 1).energy)
        # By the Cauchy-Schwarz inequality, the L1 norm is at most the weighted L2 norm times that of `exp(-margin t)`.
        margin = decay / 2
        return self.for_sensors(norms, None, margin=margin).energy / np.sqrt(2 * margin)

    def for_any_state(self) -> float:
        """Bound the L2 norm of all outputs' distance, for any state of norm one."""
        norm_K, norm_M = self._structure.norms
        momenta = np.hypot(1, self._structure.alpha) * np.sqrt(norm_M * self._master.mass_range.largest)
        return self._by_frequency.state_distance(np.sqrt(norm_K), momenta, least_residual=DEFLATION)

    def _modal_starts(self, motion: InitialMotion) -> ModalStarts:
        structure = self._structure
        positions = self._forces @ motion.positions
        errors = np.zeros(positions.shape)
        if motion.positions.any():  # a smooth start magnifies the rounding of the stiff modes' forces
            errors = np.abs(positions - self._shapes @ structure.exact_forces(motion.positions))
        return ModalStarts(positions, momenta=self._shapes @ motion.momenta,
                           outside_positions=self._outside(structure.condense(motion.positions)),
                           outside_momenta=self._outside(structure.deflections(motion.momenta)),
                           position_errors=errors)

    def _outside(self, X: np.ndarray) -> np.ndarray:
        """Return the norms of what the displacements have outside the basis, or zero for those it was made from."""
        within = self._forces @ X
        X = X - self._shapes.T @ within
        X -= self._shapes.T @ (self._forces @ X)
        norms = np.sqrt(np.abs(np.einsum('ij,ij->j', X, self._structure.K @ X)))
        return np.where(norms > _IN_SPAN * np.linalg.norm(within, axis=0), norms, 0.0)

    def _may_start_apart(self, motion: InitialMotion) -> np.ndarray:
        """Tell for each output and start if the two responses may differ in their first instant."""
        if self._has_fastest_mode:
            sees_velocities = self._structure.sensors.velocities.any(axis=0)
        else:  # a position without mass jumps like a velocity
            sees_velocities = np.ones(self._structure.outputs, dtype=bool)
        if motion.velocities is None:
            unmatched = motion.momenta.any(axis=0)
        else:
            unmatched = self._outside(self._structure.condense(motion.velocities)) > 0
        return np.outer(sees_velocities, unmatched)

    def _norms_by_modes(self, motion: InitialMotion, starts: ModalStarts, power: int) -> ResponseNorms:
        elastic = self._modal_forces(self._structure.K @ motion.positions, starts.positions, starts.outside_positions)
        momenta = self._modal_forces(motion.momenta, starts.momenta, starts.outside_momenta)
        return self._by_modes.distance((elastic, momenta), starts.position_errors, power)

    @cached_property
    def _by_modes(self) -> BoundByModes:
        sensors = self._structure.sensors
        nothing = np.zeros(self._structure.outputs)  # the basis was made from the sensors
        of_positions = self._modal_forces(sensors.positions, self._master.sensors.positions, nothing)
        of_velocities = self._modal_forces(sensors.velocities, self._master.sensors.velocities, nothing)
        full_modes = None
        if self._all_modes:
            frequencies, shapes = self._structure.all_modes
            full_modes = FullModes(frequencies, (self._forces @ shapes).T)
        return BoundByModes(self._master, (of_positions, of_velocities), full_modes)

    def _modal_forces(self, forces: np.ndarray, weights: np.ndarray, outside: np.ndarray) -> ModalForces:
        full_weights = None
        if self._all_modes:
            _, shapes = self._structure.all_modes
            full_weights = shapes.T @ forces
        return ModalForces(weights, outside, self._structure.inertial_norms(forces), full_weights)
