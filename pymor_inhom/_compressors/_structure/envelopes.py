"""The distance of a lightly damped structure from its projection, mode by mode. See docs/methods/structures.md.

Such a structure has more resonances than a master can hold. The modes that have converged cancel, and all others are
bounded by their total weight and the largest response that any single mode can have.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pymor_inhom._compressors._structure.residuals import Residuals

_COUPLINGS = 3  # terms through which a mode's residual acts, none of them larger than the first
_SAMPLES = 400  # frequencies at which the largest response is sought; it varies like a power of them


class Forces(NamedTuple):
    """Columns by their modal weights, the norm for `K^-1` of what these leave out, and their norm for `M^-1`."""

    weights: np.ndarray
    outside: np.ndarray
    inertial: np.ndarray


class Norms(NamedTuple):
    """The L1 norm, the L2 norm and the largest modulus of responses."""

    variation: np.ndarray
    energy: np.ndarray
    largest: np.ndarray


@dataclass(frozen=True, eq=False)
class Envelopes:
    """For a projection without dampers, of a structure that has a fastest mode.

    `sensors` holds the weights of the positions, and those of the velocities.
    """

    residuals: Residuals
    sensors: tuple[Forces, Forces]

    def distance(self, sources: tuple[Forces, Forces], slope: bool) -> Norms:
        """Bound the distance for the starts with these elastic forces and these momenta."""
        parts = (self._between(self.sensors[velocity], sources[momentum], velocity + momentum, slope)
                 for velocity, momentum in product((0, 1), repeat=2))
        return Norms(*np.sum(list(parts), axis=0))

    def _unit_norms(self, omega: np.ndarray, power: int, slope: bool = False) -> np.ndarray:
        """Bound the :class:`Norms` of `omega^power` times an entry of a mode's flow, in coordinates of its energy."""
        modes = self.residuals.modes
        decay = (modes.a + modes.b * omega ** 2) / 2
        norms = np.array([2 / (np.pi * decay) + 4 / omega + 2 * decay / omega ** 2,
                          np.sqrt(1 / (4 * decay) + decay / omega ** 2), np.ones(len(omega))])
        return norms * omega ** float(power) * (omega + 2 * decay) ** slope

    def _largest_norms(self, power: int, slope: bool) -> np.ndarray:
        """Return the largest of the unit norms over the full structure's frequencies, for the three axes of a sum."""
        least, largest = self.residuals.masses
        omega = 1 / np.sqrt(np.geomspace(least, largest, _SAMPLES))
        return self._unit_norms(omega, power, slope).max(axis=1)[:, None, None, None]

    def _couplings(self) -> np.ndarray:
        """Return for each mode the L1 norm of the force by which its motion fails the full structure's equation."""
        modes = self.residuals.modes
        omega = 1 / np.sqrt(modes.masses)
        residuals = np.linalg.norm(self.residuals.R, axis=0) + self.residuals.rounding.relation
        variation = self._unit_norms(omega, 0)[0]
        return _COUPLINGS * residuals * omega ** 2 * (1 + (omega + modes.b * omega ** 2) * variation)

    def _rounded_shares(self) -> np.ndarray:
        """Return the share of each mode's response that its rounding may change."""
        rounding, omega = self.residuals.rounding, 1 / np.sqrt(self.residuals.modes.masses)
        errors = rounding.stiffness + omega * rounding.damping + omega ** 2 * rounding.mass
        return _COUPLINGS * errors * self._unit_norms(omega, 1)[0]

    def _between(self, sensors: Forces, sources: Forces, power: int, slope: bool) -> np.ndarray:
        """Return the three norms for each output and source, with the best number of modes taken as converged.

        A velocity as the output, and a momentum as the source, each give a response one `power` of the frequency.
        """
        couplings = self._couplings()
        order = np.argsort(couplings)
        masses, couplings = self.residuals.modes.masses[order], couplings[order, None]
        c, g = np.abs(sensors.weights[order]), np.abs(sources.weights[order])
        c_rest, g_rest = _rests(c, sensors, masses), _rests(g, sources, masses)

        converged = self._largest_norms(power, slope) * (
            c_rest[0][0, :, None] * _before(couplings * g)[:, None] + _before(couplings * c)[:, :, None] * g_rest[0][0])
        # A norm for `M^-1` takes up one power of the frequency.
        full = np.min([self._largest_norms(power - i - j, slope) * c_rest[i][:, :, None] * g_rest[j][:, None]
                       for i, j in product((0, 1), repeat=2)], axis=0)
        own = np.einsum('nk,ki,kj->knij', self._unit_norms(1 / np.sqrt(masses), power, slope), c, g)
        rounded = np.tensordot(self._rounded_shares()[order], own, 1)
        return (converged + full + np.moveaxis(_from(own), 1, 0)).min(axis=1) + rounded


def _rests(weights: np.ndarray, forces: Forces, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the norms for `K^-1` and for `M^-1` of the forces without their first modes, from none to all."""
    inertial = forces.inertial ** 2 - _before(weights ** 2 / masses[:, None])
    return np.sqrt(forces.outside ** 2 + _from(weights ** 2)), np.sqrt(np.abs(inertial))


def _before(terms: np.ndarray) -> np.ndarray:
    """Return the sums of the first terms, from none to all."""
    return np.concatenate([0 * terms[:1], np.cumsum(terms, axis=0)])


def _from(terms: np.ndarray) -> np.ndarray:
    """Return the sums of the last terms, from all to none."""
    return _before(terms[::-1])[::-1]
