"""`pymor-inhom info`: what a file holds, and which methods apply."""

from pathlib import Path

import numpy as np
import scipy.sparse as sps
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator

from pymor_inhom._gramians.weighting import least_stable_pole
from pymor_inhom._problem.system import System
from pymor_inhom.cli._console import refusals, say, table, working
from pymor_inhom.cli._methods import METHODS
from pymor_inhom.cli._model import gramians_for, open_model, summary
from pymor_inhom.cli._words import saved_guarantee
from pymor_inhom.io._loading import is_saved_model, load
from pymor_inhom.solvers._dense.stability import decay, margin
from pymor_inhom.solvers.limits import max_dense_size

_SYMMETRIC = 1e-12  # assembling leaves this much asymmetry, relative to the largest entry


def info(file: Path, /, *, initial: Path | None = None, sampling_time: float | None = None) -> None:
    """Tell a model's size, structure and stability, and which methods apply. Of a saved model, tell the guarantee.

    Parameters
    ----------
    file
        The model: a MAT or .npz file, a set of Matrix Market or CSV files, or a zip archive of these.
    initial
        A file with one initial state in each column, in place of the model's X0.
    sampling_time
        The time step of a discrete-time model, or 0 for continuous time, in place of the file's.
    """
    if is_saved_model(file):
        rom = load(file)
        say(f'{file} holds a reduced model. {summary(rom, rom.X0)}')
        say(saved_guarantee(rom))
        return
    fom, X0 = open_model(file, initial, sampling_time)
    say(summary(fom, X0))
    table('Structure', ['matrix', 'shape', 'kind'], [_describe(name, getattr(fom, name)) for name in 'ABCDE'])
    try:
        with working('Finding the least stable pole'):
            gramians = gramians_for(fom)
            pole, poles = least_stable_pole(gramians)
    except refusals() as e:
        say(f'No method applies. {e}')
        return
    system = gramians.system
    if system.constrained:
        say('The model has algebraic equations or boundary conditions in its matrices. All methods allow for them.')
    stable = _say_stability(system, pole, exact=len(poles) == system.pencil.dim)
    table('Methods', ['--method', 'class', 'applies'],
          [[name, reductor.__name__, _applies(name, fom, X0, system, stable)] for name, reductor in METHODS.items()])


def _describe(name: str, operator: Operator) -> list[str]:
    shape = f'{operator.range.dim} x {operator.source.dim}'
    if isinstance(operator, IdentityOperator | ZeroOperator):
        return [name, shape, 'identity' if isinstance(operator, IdentityOperator) else 'zero']
    matrix = to_matrix(operator)
    entries = sps.csr_array(matrix)
    words = [f'sparse with {entries.count_nonzero()} entries' if sps.issparse(matrix) else 'dense']
    if name in 'AE':
        symmetric = abs(entries - entries.T).max() <= _SYMMETRIC * abs(entries).max()
        diagonal = entries.count_nonzero() == np.count_nonzero(entries.diagonal())
        words.append('diagonal' if diagonal else 'symmetric' if symmetric else 'not symmetric')
    return [name, shape, ', '.join(words)]


def _say_stability(system: System, pole: complex, exact: bool) -> bool:
    distance = decay(pole, system.discrete)
    resolution = margin(max(system.pencil.rate, float(system.discrete)))
    stable = distance > resolution
    verdict = 'stable' if stable else 'unstable'
    if abs(distance) <= resolution:
        verdict = 'marginally stable, as far as rounding tells'
    text = f'The model is {verdict}. Its least stable pole is {pole if pole.imag else pole.real:.4g}'
    if system.discrete:
        text += f', of modulus {abs(pole):.6g}'
    elif stable:
        text += f', a time constant of {1 / distance:.3g}'
    say(f'{text}.' if exact else f'{text}. This is an estimate from a few Krylov steps, which can miss a pole.')
    return bool(stable)


def _applies(name: str, fom: LTIModel, X0: np.ndarray | None, system: System, stable: bool) -> str:
    starts = 0 if X0 is None else X0.shape[1]
    if name == 'stable-part' and system.pencil.dim > max_dense_size():
        return 'no: too large for dense matrices'
    if not stable and name in ('shift', 'split', 'augmented', 'perturbation', 'translated'):
        return 'no: needs a stable model'
    if starts > 1 and name in ('translated', 'stable-part'):
        return 'with one initial state as --initial'
    needs = {
        '--input': name == 'peak' and fom.dim_input > 0,
        '--coefficient': name == 'peak' and starts > 1,
        '--horizon': name == 'time-limited' or (name == 'peak' and not stable) or (name == 'stable-part' and starts),
    }
    options = [option for option, needed in needs.items() if needed]
    return f'yes, with {" and ".join(options)}' if options else 'yes'
