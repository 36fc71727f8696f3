"""`pymor-inhom reduce`: from a file to a saved model with its guarantee."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from cyclopts import Parameter
from pymor.models.iosys import LTIModel

from pymor_inhom._base import checks
from pymor_inhom._saving.container import check_target
from pymor_inhom.cli._console import say, working
from pymor_inhom.cli._methods import METHODS, method_named
from pymor_inhom.cli._model import check_horizon, open_model, require_response, summary, with_horizon
from pymor_inhom.cli._output import Output
from pymor_inhom.cli._words import Range, norm_guarantee, peak_guarantee
from pymor_inhom.errors import UnstableModelError
from pymor_inhom.models import ReducedModel

_REPEATED = Parameter(negative=())


def reduce(file: Path, /, *, out: Path, order: int | None = None, tol: float | None = None,
           peak: Annotated[list[float] | None, _REPEATED] = None,
           input: Annotated[list[str] | None, _REPEATED] = None,
           coefficient: Annotated[list[str] | None, _REPEATED] = None,
           method: str | None = None, horizon: float | None = None, initial: Path | None = None,
           sampling_time: float | None = None, states: Annotated[bool, Parameter(negative=())] = False) -> None:
    """Reduce a model, state its guarantee, and save it. Give one of --order, --tol and --peak.

    Parameters
    ----------
    file
        The model: a MAT or .npz file, a set of Matrix Market or CSV files, or a zip archive of these.
    out
        Where to save the reduced model, as .npz or .mat.
    order
        The order to reduce to.
    tol
        The largest factor of the input's L2 norm in the bound.
    peak
        The largest error at any instant, in the outputs' units: one number, or one for each output.
    input
        The range of each input in turn, such as 0:50, or 293.15 for a constant.
    coefficient
        The range of the coefficient of each column of X0 in turn. For a single column it is 1 by default.
    method
        One of peak, shift, split, augmented, perturbation, translated, alpha-bounded, stable-part and time-limited.
        By default peak if there are ranges and no --tol, else time-limited if there is a horizon, else shift, or
        alpha-bounded if the model is unstable.
    horizon
        The time up to which the guarantee is needed, in steps for a discrete-time model.
    initial
        A file with one initial state in each column, in place of the model's X0.
    sampling_time
        The time step of a discrete-time model, or 0 for continuous time, in place of the file's.
    states
        Also save what it takes to start from any full state. The file then grows with the full order.
    """
    _check_goal(order, tol, peak)
    inputs = [_range(text, '--input') for text in input or ()]
    coefficients = [_range(text, '--coefficient') for text in coefficient or ()]
    has_ranges = bool(peak or inputs or coefficients)
    name = _choose(method, tol, peak, has_ranges, horizon)
    check_target(out)
    output = Output(out, [file, initial])

    fom, X0 = open_model(file, initial, sampling_time)
    require_response(fom, X0)
    T = check_horizon(horizon, fom)
    if has_ranges := has_ranges or name == 'peak':
        coefficients = _check_ranges(fom, X0, inputs, coefficients, peak)
    say(summary(fom, X0))

    with working('Reducing'):
        if name == 'peak':
            reductor = METHODS[name](fom, X0, inputs=inputs, coefficients=coefficients, T=T)
            rom = reductor.reduce(order, tol=peak[0] if peak and len(peak) == 1 else peak)
        else:
            name, rom = _balance(name, fom, X0, T, order, tol, may_switch=method is None)
        errors = rom.peak_error(inputs, coefficients, T=T) if has_ranges else None
        rom.save(out, states=states)
    say(f'{METHODS[name].__name__} gives order {rom.order}.')
    if errors is not None:
        say(peak_guarantee(errors, inputs, coefficients, T, fom.sampling_time > 0))
    if name != 'peak':
        say(norm_guarantee(rom))
    output.report()


def _check_goal(order: int | None, tol: float | None, peak: list[float] | None) -> None:
    if sum(goal is not None for goal in (order, tol, peak)) != 1:
        raise ValueError('give exactly one of --order, --tol and --peak.')
    if order is not None:
        checks.integer(order, '--order')
    if tol is not None:
        checks.number(tol, '--tol', above=0)
    for value in peak or ():
        checks.number(value, '--peak', above=0)


def _range(text: str, option: str) -> Range:
    try:
        low, high = map(float, text.split(':') if ':' in text else (text, text))
    except ValueError:
        raise ValueError(f'{option} takes a range like 0:50, or one number like 293.15, got {text!r}.') from None
    if not -np.inf < low <= high < np.inf:
        raise ValueError(f'{option} must be finite, with the lower end first, got {text!r}.')
    return low, high


def _choose(method: str | None, tol: float | None, peak: list[float] | None, has_ranges: bool,
            horizon: float | None) -> str:
    if method is None:
        if has_ranges and tol is None:
            return 'peak'
        return 'shift' if horizon is None else 'time-limited'
    name = method_named(method)
    if peak and name != 'peak':
        raise ValueError(f'--peak needs the method peak. With {name} give --order or --tol, and the ranges.')
    if tol and name == 'peak':
        raise ValueError('the method peak takes --peak or --order, not --tol.')
    if name == 'time-limited' and horizon is None:
        raise ValueError('the method time-limited needs --horizon.')
    return name


def _check_ranges(fom: LTIModel, X0: np.ndarray | None, inputs: list[Range], coefficients: list[Range],
                  peak: list[float] | None) -> list[Range]:
    """Check the numbers of ranges, and return those of the coefficients."""
    count = 0 if X0 is None else X0.shape[1]
    if count == 1 and not coefficients:
        coefficients = [(1.0, 1.0)]
    if len(inputs) != fom.dim_input:
        raise ValueError(f'give one --input range for each of the {fom.dim_input} inputs, not {len(inputs)}.')
    if len(coefficients) != count:
        raise ValueError(f'give one --coefficient range for each of the {count} columns of X0, not '
                         f'{len(coefficients)}.')
    if peak and len(peak) not in (1, fom.dim_output):
        raise ValueError(f'give one --peak, or one for each of the {fom.dim_output} outputs, not {len(peak)}.')
    return coefficients


def _balance(name: str, fom: LTIModel, X0: np.ndarray | None, T: float | None, order: int | None, tol: float | None,
             may_switch: bool) -> tuple[str, ReducedModel]:
    """Reduce by a method of balancing, and return its name too."""
    try:
        return name, _reductor(name, fom, X0, T).reduce(order, tol)
    except UnstableModelError as e:
        if not may_switch:
            pole = e.pole if e.pole.imag else e.pole.real
            raise ValueError(f'the method {name} needs a stable model, but this one has the pole {pole:.6g}. Leave out '
                             '--method, or choose alpha-bounded, stable-part or time-limited.') from None
    return _balance('alpha-bounded', fom, X0, T, order, tol, may_switch=False)


def _reductor(name: str, fom: LTIModel, X0: np.ndarray | None, T: float | None) -> Any:
    if name in ('translated', 'stable-part') and X0 is not None and X0.shape[1] > 1:
        raise ValueError(f'the method {name} takes one initial state, but X0 has {X0.shape[1]}. Pass it as --initial.')
    if name != 'stable-part':
        return METHODS[name](fom if T is None else with_horizon(fom, T), X0)
    # This method takes the start from the model, and pyMOR gives none to a model without a horizon.
    if T is None and X0 is not None:
        raise ValueError('the method stable-part needs --horizon for a model with an initial state.')
    return METHODS[name](fom if T is None else with_horizon(fom, T, X0))
