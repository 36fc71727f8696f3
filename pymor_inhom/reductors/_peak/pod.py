"""The proper orthogonal decomposition (POD) of a symmetric master, which gives a fit its first subspaces.

The snapshots are taken at some parameter `values`, for the columns that the `weights` make of the sources. The inner
product is the energy `K + (growth + decay) E` at the `centre` of the box, in which the vectors are orthonormal.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.parameters.base import Mu

from pymor_inhom._compressors.box.modes import SymmetricMaster
from pymor_inhom._peak.box import step_responses

_SMALLEST_IMPORTANCE = 1e-6  # a relative singular value below this is rounding
TINY = np.finfo(float).tiny


class POD(NamedTuple):
    """All vectors in the master's coordinates, the most important first, and their singular values over the first."""

    basis: np.ndarray
    importance: np.ndarray


def of_both_sides(master: SymmetricMaster, values: list[Mu], centre: Mu, weights: np.ndarray, scales: np.ndarray
                  ) -> POD:
    """Return the POD of the master's solutions for its columns, and for its outputs in units of the `scales`.

    The snapshots are `(K + s E)^-1 b` for each column's load `b` (primal) and each row of `C` (dual), at the parameter
    `values` and at real shifts `s` that span the spectrum, a factor of `e` apart.
    """
    model = master.model
    energy_factor = _energy_factor(master, centre)
    shifts = master.growth + np.exp(np.arange(np.log(master.decay), np.log(master.fastest) + 1))
    gram = np.zeros_like(energy_factor)
    for mu in values:
        modes = master.modes(mu)
        # Under the weight of a window every start decays, so one that hardly moves gets into the snapshots too.
        sources = np.hstack([modes.B, (modes.rates + master.growth)[:, None] * modes.X0])
        shapes = energy_factor @ modes.shapes
        rates = (modes.rates[:, None] + shifts)[:, :, None]
        # The axes of these are the mode, the shift and the column.
        primal = (sources @ weights)[:, None, :]
        dual = (modes.C.T / scales)[:, None, :]
        for own, other in ((primal, dual), (dual, primal)):
            solutions = shapes @ (own / rates).reshape(model.order, -1)
            # A Galerkin error is the product of the primal and the dual one. So at each shift, the squared norms of
            # either side's snapshots are scaled to sum to the product of the two sides' energy norms.
            energies = (own ** 2 / rates).sum(axis=0)
            squares = energies / _energy_norm(own, rates) * _energy_norm(other, rates)
            solutions *= np.sqrt(squares.ravel()) / (np.linalg.norm(solutions, axis=0) + TINY)
            gram += solutions @ solutions.T
    return _principal_directions(gram, energy_factor)


def of_responses(master: SymmetricMaster, values: list[Mu], centre: Mu, weights: np.ndarray, times: np.ndarray) -> POD:
    """Return the POD of the starts, and of the changes of the step responses from one time to the next.

    This suits a field, whose nodes are too many for a subspace to serve their dual solutions.
    """
    model = master.model
    energy_factor = _energy_factor(master, centre)
    starts = energy_factor @ model.X0 @ weights[len(weights) - model.X0.shape[1]:]
    gram = len(values) * starts @ starts.T
    for mu in values:
        modes = master.modes(mu)
        changes = np.diff(step_responses(times, modes.rates), axis=0)
        excitations = modes.sources @ weights
        shapes = energy_factor @ modes.shapes
        gram += shapes @ (changes.T @ changes * (excitations @ excitations.T)) @ shapes.T
    return _principal_directions(gram, energy_factor)


def _energy_factor(master: SymmetricMaster, centre: Mu) -> np.ndarray:
    model = master.model
    return spla.cholesky(model.K.at(centre) + (master.growth + master.decay) * model.E.at(centre))


def _principal_directions(gram: np.ndarray, energy_factor: np.ndarray) -> POD:
    squares, directions = spla.eigh(gram, driver='evd')
    squares, directions = squares[::-1], directions[:, ::-1]
    relative = squares / squares[0] if squares[0] else squares
    importance = np.sqrt(np.maximum(relative, _SMALLEST_IMPORTANCE ** 2))
    return POD(spla.solve_triangular(energy_factor, directions), importance)


def _energy_norm(right_sides: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return the norm in `K + s E` of the solutions for all columns together, with a row for each shift `s`."""
    energies = (right_sides ** 2 / rates).sum(axis=0)
    return np.sqrt(energies.sum(axis=1, keepdims=True)) + TINY
