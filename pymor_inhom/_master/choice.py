"""Which compressors a system gets. A new kind of model is one more entry here."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._compressors import adi, structure, symmetric
from pymor_inhom._compressors.projection import Stage
from pymor_inhom._gramians.solving import has_foreign_factors, uses_dense
from pymor_inhom._problem.system import System
from pymor_inhom.solvers._lyapunov.adi import Limits
from pymor_inhom.solvers._lyapunov.dense import fits_dense
from pymor_inhom.solvers.lyapunov import GalerkinLyapunovSolverLR, SharedADILyapunovSolverLR, default_limits

_PYMOR_TOL = 1e-5  # the residual factor at which pyMOR's ADI stops; better than nothing for a model beyond dense help
_PATIENT = 100  # whoever allows fewer steps wants a quick answer or none
# A model had better be its own master than get one of this many times its order; later if the user chose the solver.
_LARGEST, _LARGEST_CHOSEN = 0.8, 2


class Compressor(NamedTuple):
    """A generator of stages, and if they depend on `X0`."""

    compress: Callable[[System, VectorArray | None], Iterator[Stage]]
    for_states: bool


def compressors_for(system: System, window_limits: Limits | None) -> list[Compressor]:
    """Return the compressors in the order in which they are tried. If none takes the system, it is its own master.

    Presets and a solver that the user chose always win, but on a window, whose Gramians they cannot give.
    """
    solver, pencil = system.solver, system.pencil
    if not window_limits and (has_foreign_factors(system) or uses_dense(system)):
        return []
    chosen = isinstance(solver, GalerkinLyapunovSolverLR | SharedADILyapunovSolverLR)
    limits = window_limits or (Limits(solver.tol, solver.maxiter) if chosen else default_limits())
    if fits_dense(pencil):
        limits = replace(limits, columns=(_LARGEST_CHOSEN if chosen else _LARGEST) * pencil.dim)
    elif not (window_limits or chosen):
        limits = replace(limits, acceptable=_PYMOR_TOL)
    any_model = Compressor(partial(adi.compress, limits=limits), for_states=False)
    if isinstance(solver, SharedADILyapunovSolverLR) and not window_limits:
        return [any_model]
    special = structure.compress if system.is_structure else partial(symmetric.compress, limits=limits)
    return [Compressor(special, for_states=True), any_model]


def may_fall_back(system: System) -> bool:
    """Tell if the system is to be its own master where no compressor converges."""
    return (type(system.solver) is DefaultLyapunovSolverLR and fits_dense(system.pencil)
            and default_limits().maxiter >= _PATIENT)
