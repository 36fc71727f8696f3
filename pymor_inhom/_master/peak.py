"""The work of full order that makes a master model. See docs/methods/peak.md."""

from dataclasses import replace
from functools import partial

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import combine, inner, serial_blas, spectral_norm
from pymor_inhom._gramians.accuracy import settle
from pymor_inhom._gramians.balancing import Balancing, block
from pymor_inhom._gramians.measurement import resolved_poles
from pymor_inhom._gramians.realization import Realization, idle_state
from pymor_inhom._gramians.sharing import Gramians
from pymor_inhom._gramians.solving import EquationSolver
from pymor_inhom._gramians.weighting import stabilize
from pymor_inhom._master.dense_model import PeakMaster
from pymor_inhom._problem.system import System
from pymor_inhom.solvers._dense.schur import SMALL
from pymor_inhom.solvers._lyapunov.factor import Equation
from pymor_inhom.solvers._pencil.pencil import Pencil

_CLOSE = 1e-5  # an estimated distance below this share of the responses is not worth the time of a measurement


def _reciprocal(norms: np.ndarray) -> np.ndarray:
    return 1 / np.where(norms > 0, norms, 1)


def _normalised(pencil: Pencil, U: VectorArray, trans: bool = False) -> tuple[VectorArray, np.ndarray]:
    """Return the vectors scaled to steady states of norm one, or zero, and what they were divided by.

    Their own norms would not do: a point sensor has a far larger one than a mean, though they read alike.
    """
    if len(U) == 0:
        return U, np.zeros(0)
    try:
        norms = pencil.shifted(pencil.origin).solve(U, trans).norm()
    except InversionError:  # the solver will say which pole is unstable
        norms = U.norm()
    return combine(U, np.diag(_reciprocal(norms))), norms


def _change(system: System, V: VectorArray, trans: bool = False) -> VectorArray:
    """Return `A V`, or `(A - E) V` in discrete time."""
    if len(V) == 0:
        return V
    pencil = system.pencil
    return pencil.apply_A(V, trans) - pencil.apply_E(V, trans) if system.discrete else pencil.apply_A(V, trans)


def _stable_master(X0: VectorArray, gramians: Gramians) -> tuple[PeakMaster, Realization]:
    """Truncate the system with the input matrix `[B, A X0]` at its numerical rank."""
    system = gramians.system
    C, output_norms = _normalised(system.pencil, system.C, trans=True)
    B, input_norms = _normalised(system.pencil, system.B)
    slopes, slope_norms = _normalised(system.pencil, _change(system, X0))
    scaled = replace(system, B=B, C=C, presets={})
    L, *factors = EquationSolver(scaled).factors([Equation(C, True), Equation(B, False), Equation(slopes, False)], 0.0)
    blocks = [block(scaled, L, R) for R in factors]
    # In units of its own accuracy, neither block spoils the other.
    units = [(b.noise + b.doubt + b.floor) or 1.0 for b in blocks]
    balancing = Balancing(system, L, [b / unit for b, unit in zip(blocks, units, strict=True)])
    part = balancing.truncate(balancing.rank)
    order = part.order
    part = part if order else idle_state(system)
    assert part.W is not None
    reduced_slopes = inner(part.W, slopes)

    gain = balancing.bound(order)
    gain_to_peak = 4 * order + 1
    responses = [spectral_norm(b.matrix) for b in balancing.blocks if b.matrix.any()]
    if order and balancing.is_coarse(order) and gramians.measurable and gain_to_peak * gain > _CLOSE * min(responses):
        sources = cat_arrays([B * (1 / units[0]), slopes * (1 / units[1])])
        B_m = np.hstack([part.B * _reciprocal(input_norms) / units[0], reduced_slopes / units[1]])
        C_m = part.C * _reciprocal(output_norms)[:, None]
        D = np.zeros((len(C), len(sources)))
        gauge = gramians.gauge(sources, C, D, resolved_poles(scaled, L, *factors))
        gain = settle(balancing.least(order), gain, gauge.gain_bound(replace(part, B=B_m, C=C_m, D=D)))
    distances = gain_to_peak * gain * output_norms

    # A free response is what remains of the step response to `A x0`. With this map, the same holds for the master.
    change = part.A - system.discrete * np.eye(part.order)
    part = replace(part, rows=combine(_change(system, part.W, True), np.linalg.inv(change).T))
    X0_m = np.linalg.solve(change, reduced_slopes * slope_norms)
    first_error = np.abs(inner(system.C, X0) - part.C @ X0_m)  # shows the rounding of `A X0`
    input_distance = np.outer(distances, units[0] * input_norms)
    initial_distance = np.outer(distances, units[1] * slope_norms) + gain_to_peak * first_error
    master = PeakMaster(part.A, part.B, part.C, part.D, X0_m, system.discrete, input_distance, initial_distance, 0.0)
    return master, part


def build_master(system: System, X0: VectorArray, T: float | None) -> tuple[PeakMaster, Realization]:
    """Return the master for the states `X0`, in the user's coordinates, and its bases.

    An infinite `T` needs a stable system. With `T = None`, the master suits windows of a few time constants.
    """
    truncate = partial(_stable_master, system.coordinates.inward(X0, 'state'))
    for_all_time = T is not None and np.isinf(T)
    with serial_blas(system.pencil.dim < SMALL):
        if for_all_time:
            return truncate(Gramians(system))
        alpha, (master, part) = stabilize(Gramians(system), T, truncate)
    if system.discrete:
        master = replace(master, A=alpha * master.A, B=alpha * master.B, growth=float(np.log(alpha)))
    else:
        master = replace(master, A=master.A + alpha * np.eye(part.order), growth=alpha)
    return master, replace(part, A=master.A, B=master.B)
