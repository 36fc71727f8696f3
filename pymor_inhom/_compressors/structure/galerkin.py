"""The Galerkin projection of a structure on a Lanczos basis, in the basis of its modes.

:func:`accuracy` is the cheap look at each stage. :func:`project` forms the projected matrices anew from the full ones,
estimates their rounding, and returns the result as a model of first order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import EPS, svd, wrap
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._compressors.any_output import Outputs
from pymor_inhom._compressors.projection import Projection
from pymor_inhom._compressors.structure.by_frequency import BoundByFrequency
from pymor_inhom._compressors.structure.distance import StructureDistance
from pymor_inhom._compressors.structure.lanczos import LanczosRelation
from pymor_inhom._compressors.structure.master import ROUNDING, ModalStarts, ModeRounding, StructureMaster
from pymor_inhom._compressors.structure.modes import FirstOrderForm, ModalStructure, resolved_masses
from pymor_inhom._compressors.structure.weighted import InitialMotion, MassRange, Sensors, WeightedStructure

_SOFT = 1e-11  # a mode whose strain energy would round by more than this share gets compensated products
_MISFIT = 2e-9  # if the rounding of `D` may change a mode's damping by more, the master takes it in, and is dense


@dataclass(frozen=True, eq=False, kw_only=True)
class StructureProjection(Projection):
    """A projection that keeps its form of second order.

    That is the `master`, with the modal `loads` of the inputs, and with `further_damping` added to its damping matrix.
    """

    master: StructureMaster
    loads: ModalStarts
    further_damping: np.ndarray | None


class _RitzModes(NamedTuple):
    """The projection's modes of unit stiffness.

    Attributes
    ----------
    shapes, forces
        The modes and their products with `K`, as rows.
    Y, Z
        Their product holds the modes' coordinates in the Lanczos basis. `Z` corrects the eigenvectors `Y` of `H`.
    asymmetry
        The row sums of what rounding has left unsymmetric in the projected stiffness.
    """

    masses: np.ndarray
    shapes: np.ndarray
    forces: np.ndarray
    Y: np.ndarray
    Z: np.ndarray
    asymmetry: np.ndarray


def accuracy(structure: WeightedStructure, relation: LanczosRelation, motions: list[InitialMotion] | None,
             any_output: bool = False) -> float:
    """Estimate the relative error of the projection, for the starts that the basis grew from or for any."""
    masses, Y = spla.eigh(relation.H, driver='evd')
    zero = np.zeros(len(masses))
    no_rounding = ModeRounding(mass=zero, damping=zero, stiffness=zero, relation=zero)
    master = _master(structure, masses, relation.R @ Y, lambda forces: Y.T @ (relation.V @ forces), no_rounding)
    starts = None
    if motions is not None:
        positions = np.hstack([relation.KV @ motion.positions for motion in motions])
        momenta = np.hstack([relation.V @ motion.momenta for motion in motions])
        starts = ModalStarts.exact(Y.T @ positions, Y.T @ momenta)
    if any_output:
        assert starts is not None
        return BoundByFrequency.for_any_sensor(master).accuracy_of_states(starts)
    return BoundByFrequency(master).accuracy(starts)


@serial_blas()
def project(structure: WeightedStructure, relation: LanczosRelation, all_modes: bool) -> StructureProjection:
    """Return the projection. With `all_modes`, its distance may solve the full eigenproblem to be sharper."""
    ritz = _ritz_modes(structure, relation)
    rounding, further_damping = _rounding(structure, relation, ritz)
    R = relation.R @ ritz.Y @ ritz.Z
    master = _master(structure, ritz.masses, R, lambda forces: ritz.shapes @ forces, rounding)
    impulses = structure.initial_motion(None)
    loads = ModalStarts.exact(ritz.forces @ impulses.positions, ritz.shapes @ impulses.momenta)

    form = master.modes.first_order
    A = form.A
    if further_damping is not None:
        unweighted_velocities = form.velocities + structure.alpha * form.positions
        A = A - form.loads @ further_damping @ unweighted_velocities.T
    B = form.positions @ loads.positions + form.loads @ loads.momenta
    C = (form.positions @ master.sensors.positions + form.velocities @ master.sensors.velocities).T

    distance = StructureDistance(structure, ritz.shapes, ritz.forces, master, all_modes)
    projection = StructureProjection(
        A, B, C, test_basis=partial(_test_basis, structure, form, ritz.shapes, ritz.forces),
        trial_basis=partial(_trial_basis, structure, form, ritz.shapes), distance=distance,
        state_distance=distance.for_any_state(), rounding=ROUNDING, rates=_rates(structure, master),
        peak=distance.peak, master=master, loads=loads, further_damping=further_damping)
    return replace(projection, for_outputs=partial(_with_outputs, projection, structure, distance))


def _with_outputs(projection: Projection, structure: WeightedStructure, distance: StructureDistance, outputs: Outputs
                  ) -> Projection:
    assert projection.trial_basis is not None
    norms = structure.sensor_norms(outputs)
    slowest, _ = projection.rates
    peak = None
    if structure.damping.dampers.size == 0:  # left of the axis, a damper may bring the stiffness nearer to zero
        peak = partial(distance.peak_for_sensors, norms, slowest)
    return replace(projection, C=outputs.read(projection.trial_basis().to_numpy()), peak=peak,
                   distance=partial(distance.for_sensors, norms))


def _ritz_modes(structure: WeightedStructure, relation: LanczosRelation) -> _RitzModes:
    """Return the projection's modes.

    An error of the basis changes the responses by its square, but one of the projected matrices by itself. So it is
    enough to form the projected stiffness accurately.
    """
    _, Y = spla.eigh(relation.H, driver='evd')
    shapes = Y.T @ relation.V
    forces = Y.T @ relation.KV

    # Through the basis, the softest mode spoils all others a little.
    energy_rounding = EPS * np.einsum('ij,ij,j->i', shapes, shapes, structure.K.diagonal())
    soft = np.maximum(energy_rounding, energy_rounding.max() ** 2) > _SOFT
    if soft.any():
        forces[soft] = structure.exact_forces(shapes[soft].T).T
    stiffness = forces @ shapes.T
    stiffness[np.ix_(~soft, soft)] = stiffness[np.ix_(soft, ~soft)].T
    mass = shapes @ (structure.M @ shapes.T)

    masses, Z = _eigenpairs(mass, (stiffness + stiffness.T) / 2)
    asymmetry = np.abs(Z.T @ (stiffness - stiffness.T) @ Z).sum(axis=1)
    return _RitzModes(masses, Z.T @ shapes, Z.T @ forces, Y, Z, asymmetry)


def _eigenpairs(M: np.ndarray, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of `K^-1 M`, and eigenvectors of unit stiffness, for nearly diagonal matrices.

    As singular values of a square root, the high frequencies keep twice the digits.
    """
    least = EPS * M.max() if M.any() else 1.0
    scale = np.sqrt(np.maximum(M.diagonal(), least))[:, None]
    values, Q = spla.eigh(M / scale / scale.T, driver='evd')
    root_of_M = scale * Q * np.sqrt(np.maximum(values, 0))
    try:
        L = spla.cholesky(K, lower=True)
    except spla.LinAlgError:
        raise ValueError('The last digits of the stiffness matrix decide how the structure drifts within this time. '
                         'Choose a shorter horizon T.') from None
    U, roots, _ = svd(spla.solve_triangular(L, root_of_M, lower=True))
    return roots ** 2, spla.solve_triangular(L, U, lower=True, trans='T')


def _rounding(structure: WeightedStructure, relation: LanczosRelation, ritz: _RitzModes
              ) -> tuple[ModeRounding, np.ndarray | None]:
    """Estimate the rounding of each mode. Also return the projected rest of `D`, if that is too large to leave out."""
    masses = ritz.masses
    damping = structure.damping
    alpha = abs(structure.alpha)
    # What the diagonals alone make of each mode shows how much its energies cancel.
    diagonals = np.array([structure.K.diagonal(), structure.M.diagonal(), damping.misfit])
    uncancelled_stiffness, uncancelled_mass, misfit = diagonals @ (ritz.shapes ** 2).T

    # The error of a solve lies mostly along the softest modes, and Lanczos' method has taken those into the basis.
    elastic = slice(min(structure.rigid_modes, len(masses) - 1), None)
    of_relation = ROUNDING * np.sqrt(uncancelled_stiffness * np.median(uncancelled_stiffness[elastic])) * masses
    of_relation += relation.dropped @ np.abs(ritz.Y @ ritz.Z)

    further_damping = None
    misfit_matters = (misfit > _MISFIT * damping.coefficients(masses)).any()
    if misfit_matters and resolved_masses(masses, damping).all():
        further_damping = ritz.shapes @ (structure.damping_rest @ ritz.shapes.T)
        of_relation += np.sqrt(misfit * np.median(misfit[elastic]) * masses) * (1 + alpha * np.sqrt(masses))
        misfit = np.zeros(len(masses))

    of_stiffness = ritz.asymmetry + np.minimum(EPS * uncancelled_stiffness, _SOFT) + ROUNDING + alpha * misfit
    of_mass = ROUNDING * (np.sqrt(masses * masses.max()) + uncancelled_mass)
    of_damping = misfit + damping.rounding(of_mass, of_stiffness)
    return ModeRounding(of_mass, of_damping, of_stiffness, of_relation), further_damping


def _master(structure: WeightedStructure, masses: np.ndarray, R: np.ndarray,
            to_modes: Callable[[np.ndarray], np.ndarray], rounding: ModeRounding) -> StructureMaster:
    """Return the master with these modal masses. `to_modes` maps forces on the structure to those on the modes."""
    damping = structure.damping
    resolved = resolved_masses(masses, damping)
    modes = ModalStructure(resolved, damping, to_modes(damping.dampers))
    sensors = Sensors(to_modes(structure.sensors.positions), to_modes(structure.sensors.velocities))
    least = min(structure.mass_range.least, resolved.min())
    largest = 2 * max(structure.mass_range.largest, resolved.max())  # as both are estimates
    rounding = rounding._replace(mass=rounding.mass + np.abs(resolved - masses))
    return StructureMaster(modes, sensors, R, MassRange(least, largest), rounding)


def _rates(structure: WeightedStructure, master: StructureMaster) -> tuple[float, float]:
    """Return the slowest decay rate and the largest modulus of a pole."""
    largest = max(master.modes.masses.max(), structure.mass_range.largest)
    least = master.mass_range.least
    if least == 0:
        least = EPS * largest
    # Without dampers, the lowest or the highest mode decays most slowly.
    end_poles, _ = structure.damping.poles(1 / np.sqrt([largest, least]))
    poles = master.modes.poles
    slowest = -max(poles.real.max(), end_poles.real.max())
    return float(slowest), float(np.abs(poles).max())


def _test_basis(structure: WeightedStructure, form: FirstOrderForm, shapes: np.ndarray, forces: np.ndarray
                ) -> VectorArray:
    W = np.empty((structure.pencil.dim, len(form.A)), order='F')
    for_positions, for_velocities = structure.pencil.split(W)
    for_positions[:] = (form.positions @ forces).T
    for_velocities[:] = (form.loads @ shapes).T
    if structure.alpha:
        for_positions -= structure.alpha * (structure.M @ shapes.T) @ form.loads.T
    return wrap(W)


def _trial_basis(structure: WeightedStructure, form: FirstOrderForm, shapes: np.ndarray) -> VectorArray:
    V = np.empty((structure.pencil.dim, len(form.A)), order='F')
    positions, velocities = structure.pencil.split(V)
    positions[:] = (form.positions @ shapes).T
    velocities[:] = (form.velocities @ shapes).T
    if structure.alpha:
        velocities += structure.alpha * positions
    return wrap(V)
