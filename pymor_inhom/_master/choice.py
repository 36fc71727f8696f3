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
from pymor_inhom.errors import TooLargeError
from pymor_inhom.solvers._lyapunov.dense import fits_dense
from pymor_inhom.solvers._lyapunov.stopping import Limits
from pymor_inhom.solvers.limits import max_ports
from pymor_inhom.solvers.lyapunov import GalerkinLyapunovSolverLR, SharedADILyapunovSolverLR, default_limits

_PYMOR_TOL = 1e-5  # the residual factor at which pyMOR's ADI stops; better than nothing for a model beyond dense help
# A model had better be its own master than get one of this many times its order; later if the user chose the solver.
_LARGEST_MASTER = 0.8
_LARGEST_CHOSEN_MASTER = 2


class Compressor(NamedTuple):
    """A generator of stages, and if they depend on `X0`."""

    compress: Callable[[System, VectorArray | None], Iterator[Stage]]
    for_states: bool


def compressors_for(system: System, window_limits: Limits | None) -> list[Compressor]:
    """Return the compressors in the order in which they are tried. If none takes the system, it is its own master.

    Presets and a solver that the user chose always win, but on a window, whose Gramians they cannot give.
    """
    keeps_solver = has_foreign_factors(system) and not system.any_output
    if window_limits is None and (keeps_solver or uses_dense(system)):
        return []
    limits = _limits(system, window_limits)
    if system.any_output:
        return _for_any_output(system, limits)
    any_model = Compressor(partial(adi.compress, limits=limits), for_states=False)
    few_inputs = Compressor(partial(adi.compress_inputs, limits=limits), for_states=True)
    if window_limits is None and isinstance(system.solver, SharedADILyapunovSolverLR):
        return [few_inputs, any_model]
    if system.is_structure:
        return [Compressor(structure.compress, for_states=True), any_model]
    return [Compressor(partial(symmetric.compress, limits=limits), for_states=True), few_inputs, any_model]


def _for_any_output(system: System, limits: Limits) -> list[Compressor]:
    """Return those that work on the inputs and the starts alone. No foreign solver gives such a master."""
    any_model = Compressor(partial(adi.compress_any_output, limits=limits), for_states=True)
    if system.is_structure:
        return [Compressor(structure.compress, for_states=True), any_model]
    return [Compressor(partial(symmetric.compress_any_output, limits=limits), for_states=True), any_model]


def require_few_ports(system: System, X0: VectorArray) -> None:
    """Refuse a large system if even its cheaper side would give a master too large for dense work."""
    if fits_dense(system.pencil):
        return
    sources, outputs, limit = len(system.B) + len(X0), len(system.C), max_ports()
    if system.any_output and sources > limit // 2:
        ports = f'{sources} inputs and starts, beyond the limit of {limit // 2} for a field'
    elif min(sources, outputs) > limit:
        ports = f'{outputs} outputs and {sources} inputs and starts, both beyond the limit of {limit}'
    else:
        return
    raise TooLargeError.because(
        f'The model has {ports}. The work grows like the cube of that number, and would take hours.',
        'Join sources that are driven together into one input. To raise the limit, set the pyMOR default '
        "'pymor_inhom.solvers.limits.max_ports.value'.")


def _limits(system: System, window_limits: Limits | None) -> Limits:
    """Return when an iteration is to stop, and when it is to give up."""
    solver, pencil = system.solver, system.pencil
    is_chosen = isinstance(solver, GalerkinLyapunovSolverLR | SharedADILyapunovSolverLR)
    if window_limits:
        limits = window_limits
    elif is_chosen:
        limits = Limits(solver.tol, solver.maxiter)
    else:
        limits = default_limits()

    if fits_dense(pencil):
        share = _LARGEST_CHOSEN_MASTER if is_chosen else _LARGEST_MASTER
        return replace(limits, columns=share * pencil.dim)
    if window_limits or is_chosen:
        return limits
    return replace(limits, acceptable=_PYMOR_TOL)


def has_dense_fallback(system: System) -> bool:
    """Tell if the system can be its own master where no compressor converges."""
    return type(system.solver) is DefaultLyapunovSolverLR and fits_dense(system.pencil)
