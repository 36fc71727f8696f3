"""Who solves a Lyapunov equation: a preset, the solver that the user set, or ours."""

from typing import Any

import numpy as np
from pymor.bindings.scipy import ScipyLyapunovSolverLR
from pymor.operators.constructions import IdentityOperator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.solvers.matrix_equations.utils import chol
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import EPS, frobenius
from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.progress import task
from pymor_inhom._gramians.factor import Factor, FactorError
from pymor_inhom._gramians.foreign import ResidualCheck
from pymor_inhom._linalg.dense.hammarling import is_diagonal
from pymor_inhom._linalg.size_limit import check_dense
from pymor_inhom._problem.states import as_states
from pymor_inhom._problem.system import System
from pymor_inhom.errors import BackendError, ConvergenceError
from pymor_inhom.solvers._lyapunov.dense import dense_factor, prefers_dense
from pymor_inhom.solvers.lyapunov import (
    GalerkinLyapunovSolverLR,
    SchurLyapunovSolverLR,
    SharedADILyapunovSolverLR,
    default_limits,
    low_rank_factor,
)

_OURS = (DefaultLyapunovSolverLR, GalerkinLyapunovSolverLR, SchurLyapunovSolverLR, SharedADILyapunovSolverLR)
_OUTPUT_PRESETS = ('o_lr', 'o_dense')  # of the transposed equation
_INPUT_PRESETS = ('c_lr', 'c_dense')

_logger = get_logger('pymor_inhom.gramians')

# A relative residual beyond this is no inaccuracy: the factor belongs to another equation, or its solver gave up.
_WRONG_RESIDUAL = 1e-4
# pyMOR's ADI judges its residual in the user's units and without rounding, so ours may come out this much larger.
_ADI_RESIDUAL_FACTOR = 100
_RESIDUAL_ROUNDING = 1e-9


@task('Solving Lyapunov equations')
def solve(system: System, check: ResidualCheck, B: VectorArray, trans: bool, cascade: bool = False) -> Factor:
    """Return the factor for the right-hand side `B B^T`. See :class:`Gramians` for `cascade`."""
    preset = _preset(system, check, B, trans)
    if preset is not None:
        return preset
    if _has_foreign_solver(system):
        return _foreign(system, check, B, trans)

    pencil = system.pencil
    if not uses_dense(system):  # it is to go with a preset, and is no better than that
        Z = low_rank_factor(pencil, B, trans, default_limits())
        return check.assess(B, trans, Z).factor
    graded = cascade and not is_diagonal(pencil.schur.T)
    dense = dense_factor(pencil, B, trans, graded)
    return Factor(dense.Z, dense.rounding, dense.state_rounding, dense.extend, graded=graded)


def has_foreign_factors(system: System) -> bool:
    """Tell if presets or another solver give some of the factors."""
    has_preset = any(key in system.presets for key in _OUTPUT_PRESETS + _INPUT_PRESETS)
    return has_preset or _has_foreign_solver(system)


def _has_foreign_solver(system: System) -> bool:
    return type(system.solver) not in _OURS  # a subclass of one of ours may solve differently


def uses_dense(system: System) -> bool:
    """Tell if our own work on the system should be dense. The choice of solver decides, if there is one."""
    if isinstance(system.solver, GalerkinLyapunovSolverLR | SharedADILyapunovSolverLR | ADILyapunovSolver):
        return False
    if isinstance(system.solver, SchurLyapunovSolverLR):
        return True
    solved_side = system.B if system.any_output else system.C
    return prefers_dense(system.pencil, len(solved_side))


def _preset(system: System, check: ResidualCheck, B: VectorArray, trans: bool) -> Factor | None:
    """Return the factor that the model's presets hold for this equation, if they do."""
    if trans:
        candidates = _OUTPUT_PRESETS
    elif B is system.B:
        candidates = _INPUT_PRESETS
    else:
        return None
    keys = [key for key in candidates if key in system.presets]
    if not keys:
        return None

    key = keys[0]
    name = f'The preset {key!r}'
    Z = system.presets[key]
    if key.endswith('dense'):
        Z = chol(Z)
    factor, residual = check.assess(B, trans, _inward(system, Z, trans, name))
    if residual > _WRONG_RESIDUAL:
        _logger.warning(f'{name} leaves a relative residual of {residual:.1e} in its Lyapunov equation, so the error '
                        'bounds will be large. Does it belong to another model? LTIModel.with_ keeps presets.')
    return factor


def _foreign(system: System, check: ResidualCheck, B: VectorArray, trans: bool) -> Factor:
    """Return the factor from the user's solver, which gets the equation in the user's coordinates."""
    solver = system.solver
    pencil = system.pencil
    name = type(solver).__name__
    if isinstance(solver, ScipyLyapunovSolverLR) or name == 'SlycotLyapunovSolverLR':
        check_dense(pencil.dim, pencil.dim, name, 'Use SharedADILyapunovSolverLR.')
    if system.constrained:
        raise BackendError(f'{name} needs a regular E, but the model has algebraic equations. Leave the choice of '
                           'solver to the reductor.')
    check.require_stable()  # other solvers fail late, or not at all, on an unstable model
    if frobenius(B) == 0:
        return Factor(pencil.space.empty(), EPS, foreign=FactorError.zero(pencil.space))

    E = None if isinstance(system.E, IdentityOperator) else system.E
    rhs = system.coordinates.outward(B, 'output' if trans else 'input')
    Z = solver.solve(LyapunovEquation(system.A.assemble(), E, rhs, trans=trans, cont_time=not system.discrete))
    if not np.isfinite(frobenius(Z)):
        raise _not_converged(name, np.inf)

    factor, residual = check.assess(B, trans, _inward(system, Z, trans, f'The result of {name}'))
    allowed = _WRONG_RESIDUAL
    if isinstance(solver, ADILyapunovSolver):
        allowed = _ADI_RESIDUAL_FACTOR * solver.adi_tol
    if residual > allowed + _RESIDUAL_ROUNDING:
        raise _not_converged(name, residual)
    return factor


def _not_converged(name: str, residual: float) -> ConvergenceError:
    return ConvergenceError.because(
        f'{name} did not converge: it leaves a relative residual of {residual:.1e} in the Lyapunov equation.',
        'Allow it more steps, or leave the choice of solver to the reductor.')


def _inward(system: System, Z: Any, trans: bool, name: str) -> VectorArray:
    """Check a factor in the user's coordinates, and return it in the working ones."""
    Z = as_states(Z, system.coordinates.space, name)
    return system.coordinates.inward(Z, 'test' if trans else 'state')
