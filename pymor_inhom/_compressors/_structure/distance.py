"""The distance of a projected structure from the full one, for its inputs or for any starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import serial_blas
from pymor_inhom._base.distance import Distance
from pymor_inhom._compressors._structure.envelopes import Envelopes, Forces, Norms
from pymor_inhom._compressors._structure.lanczos import DEFLATION
from pymor_inhom._compressors._structure.residuals import Residuals, Sources
from pymor_inhom._compressors._structure.weighted import WeightedStructure

_IN_SPAN = 8 * DEFLATION  # what the steps of the iteration together may have dropped of a start


@dataclass(frozen=True, eq=False)
class StructureDistance:
    """The smaller of two bounds. The rows of `shapes` are the projection's modes, and `forces` their elastic forces."""

    structure: WeightedStructure
    shapes: np.ndarray
    forces: np.ndarray
    residuals: Residuals

    @serial_blas()
    def __call__(self, states: VectorArray | None, slope: bool = False) -> Distance:
        structure = self.structure
        q, v, p = structure.starts(states)
        if not q.shape[1] or not structure.outputs:
            return Distance.zero(structure.outputs, q.shape[1])
        sources = self._sources(q, p)
        distance = self.residuals.distance(sources, slope)
        if slope:  # the transform of a derivative whose first value is off does not decay
            exposed = structure.sensors[1].any(axis=0) | (not self.residuals.masses[0])
            unmatched = p.any(axis=0) if v is None else self._outside(structure.condense(v)) > 0
            unknown = np.where(np.outer(exposed, unmatched), np.inf, 0)
            distance += Distance(unknown, unknown)
        if self._has_envelopes and (structure.rings_throughout or np.isinf(distance.energy).any()):
            norms = self._norms(q, p, sources, slope)
            return Distance(np.minimum(distance.gain, norms.variation), np.minimum(distance.energy, norms.energy))
        return distance

    @serial_blas()
    def peak(self, states: VectorArray | None) -> np.ndarray | float:
        """Bound the distance at every instant: for these states, or for all inputs of modulus one."""
        q, _, p = self.structure.starts(states)
        if not (self._has_envelopes and q.shape[1] and self.structure.outputs):
            return np.inf
        norms = self._norms(q, p, self._sources(q, p), False)
        return norms.variation if states is None else norms.largest

    def for_any_state(self) -> float:
        """Bound the L2 norm of all outputs' distance, for any state of norm one."""
        norm_K, norm_M = self.structure.norms
        momenta = np.hypot(1, self.structure.alpha) * np.sqrt(norm_M * self.residuals.masses[1])
        return self.residuals.state_distance(np.sqrt(norm_K), momenta, DEFLATION)

    def _sources(self, q: np.ndarray, p: np.ndarray) -> Sources:
        return Sources(self.forces @ q, self.shapes @ p, self._outside(self.structure.condense(q)),
                       self._outside(self.structure.deflections(p)))

    def _outside(self, X: np.ndarray) -> np.ndarray:
        """Return the norms of what the displacements have outside the basis, or zero for those it was made from."""
        within = self.forces @ X
        X = X - self.shapes.T @ within
        X -= self.shapes.T @ (self.forces @ X)
        norms = np.sqrt(np.abs(np.einsum('ij,ij->j', X, self.structure.K @ X)))
        return np.where(norms > _IN_SPAN * np.linalg.norm(within, axis=0), norms, 0.0)

    @property
    def _has_envelopes(self) -> bool:
        return bool(self.residuals.masses[0]) and not self.residuals.modes.dampers.size

    @cached_property
    def _envelopes(self) -> Envelopes:
        inside = np.zeros(self.structure.outputs)
        positions, velocities = (Forces(self.shapes @ weights, inside, self.structure.inertial_norms(weights))
                                 for weights in self.structure.sensors)
        return Envelopes(self.residuals, (positions, velocities))

    def _norms(self, q: np.ndarray, p: np.ndarray, sources: Sources, slope: bool) -> Norms:
        structure = self.structure
        elastic = Forces(sources.positions, sources.other_positions, structure.inertial_norms(structure.K @ q))
        momenta = Forces(sources.momenta, sources.other_momenta, structure.inertial_norms(p))
        return self._envelopes.distance((elastic, momenta), slope)
