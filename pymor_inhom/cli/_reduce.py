"""`pymor-inhom reduce`: from a file to a saved model with its guarantee."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pymor_inhom.cli._console import refusals, say, warn, working
from pymor_inhom.cli._options import WHOLE, Flag, Numbers, Output, Range, Source, Words, as_ranges, varying_parameters
from pymor_inhom.errors import UnstableModelError

if TYPE_CHECKING:
    import numpy as np
    from pymor.models.iosys import LTIModel

    from pymor_inhom.models import ReducedModel


@dataclass(frozen=True)
class _Goal:
    """What the user asks of the reduced model. An option that is left out is `None` or empty."""

    order: int | None
    tol: float | None
    peak: list[float] | None
    field_peak: float | None
    inputs: list[Range]
    coefficients: list[Range]
    horizon: float | None
    parameters: dict[str, list[Range]]

    @property
    def has_ranges(self) -> bool:
        return bool(self.peak or self.field_peak or self.inputs or self.coefficients or self.parameters)

    @property
    def tolerance(self) -> float | list[float] | None:
        """The `tol` of the reductor."""
        if self.peak is None:
            return self.tol
        if len(self.peak) == 1:
            return self.peak[0]
        return self.peak


def reduce(
    file: Path,
    /,
    *,
    out: Path,
    order: Annotated[int | None, WHOLE] = None,
    tol: float | None = None,
    peak: Numbers = None,
    field_peak: float | None = None,
    input: Words = None,
    coefficient: Words = None,
    method: str | None = None,
    horizon: float | None = None,
    states: Flag = False,
    source: Source | None = None,
) -> None:
    """Reduce a model, state its guarantee, and save it. Give one of --order, --tol and --peak, or --field-peak.

    Parameters
    ----------
    file
        The model: a file, a folder or a zip archive, from MATLAB, NumPy, a spreadsheet or a finite element program.
    out
        Where to save the reduced model, as .npz or .mat.
    order
        The number of states to keep by balancing. The model can get more, since some methods add states that carry
        the initial state: shift, the default, adds up to one for each column of X0.
    tol
        The largest factor of the input's L2 norm in the bound.
    peak
        The largest error at any instant, in the outputs' units: one number, or one for each output.
    field_peak
        The same for every state, or every displacement of a structure. The model then keeps its field, and needs no
        --sensors. It goes alone, with --peak, or with an --order that is not to be exceeded.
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
    states
        Also save what it takes to start from any full state. The file then grows with the full order.
    """
    from pymor_inhom._saving.container import check_target
    from pymor_inhom.cli._model import a_priori_guarantee, ask_for_parameters, guarantee_in_ranges, open_model, summary
    from pymor_inhom.io._loading import is_saved_model

    source = source or Source()
    goal = _Goal(order=order, tol=tol, peak=peak, field_peak=field_peak, inputs=as_ranges(input, '--input'),
                 coefficients=as_ranges(coefficient, '--coefficient'), horizon=horizon,
                 parameters=varying_parameters(source.parameter))
    _check_goal(goal)
    output = Output(out, [file])
    name = _choose_method(method, goal)
    check_target(out)
    if is_saved_model(file):
        raise ValueError(f'{file} is already reduced, so a bound from it would not hold for the full model. Reduce the '
                         'full model again. The command info tells the guarantee of this one.')

    reading = open_model(file, source, needs_sensors=field_peak is None or peak is not None)
    output.spare(reading.paths)
    fom = reading.fom
    X0 = reading.X0
    if fom.parametric and not goal.parameters:
        raise ValueError(f'{file} {ask_for_parameters(fom, "LOW:HIGH")}')
    needs_ranges = goal.has_ranges or name == 'peak'
    goal = _fit_to_model(goal, fom, X0, needs_ranges=needs_ranges)
    say(summary(fom, X0))

    _warn_if_unstable(name, fom, goal)
    with working('Reducing'):
        name, rom = _reduce_with(name, fom, X0, goal, may_switch=method is None)
        errors = None
        if needs_ranges:
            errors = rom.peak_error(goal.inputs, goal.coefficients, T=goal.horizon)
        field_error = None
        if field_peak is not None:
            field_error = rom.field_error(goal.inputs, goal.coefficients, T=goal.horizon).max()
        rom.save(out, states=states)

    say(f'The method {name} gives order {rom.order}.{_explain_order(rom.order, goal)}')
    if errors is not None:
        say(guarantee_in_ranges(rom, errors, goal.inputs, goal.coefficients, goal.horizon or math.inf, field_error))
    if field_peak and field_error and field_error > field_peak:
        warn(f'With at most {order} states, the field misses --field-peak {field_peak:g}.')
    if name != 'peak':
        say(a_priori_guarantee(rom))
    output.report()


def _check_goal(goal: _Goal) -> None:
    """Check what can be checked without the model."""
    from pymor_inhom._base import checks

    given = [value for value in (goal.order, goal.tol, goal.peak) if value is not None]
    if goal.field_peak is None and len(given) != 1:
        raise ValueError('give exactly one of --order, --tol and --peak, or give --field-peak.')
    if goal.field_peak is not None:
        if goal.tol is not None or len(given) > 1:
            raise ValueError('--field-peak goes alone, with --peak, or with --order.')
        checks.scale(goal.field_peak, '--field-peak')
    if goal.order is not None:
        checks.integer(goal.order, '--order')
    if goal.tol is not None:
        checks.number(goal.tol, '--tol', above=0)
    for value in goal.peak or ():
        checks.number(value, '--peak', above=0)
        checks.check_divisor(value, '--peak')


def _choose_method(method: str | None, goal: _Goal) -> str:
    """Return the short name of the method that is asked for, or else of the one that suits the goal."""
    from pymor_inhom.cli._methods import method_named

    if goal.parameters and (goal.tol or method_named(method or 'peak') != 'peak'):
        raise ValueError('only the method peak, with --peak or --order, takes a range of a --parameter. Give the other '
                         'methods one value.')
    if method is None:
        if goal.has_ranges and goal.tol is None:
            return 'peak'
        if goal.horizon is not None:
            return 'time-limited'
        return 'shift'

    name = method_named(method)
    if goal.peak and name != 'peak':
        raise ValueError(f'--peak needs the method peak. With {name} give --order or --tol, and the ranges.')
    if goal.field_peak and name != 'peak':
        raise ValueError(f'--field-peak needs the method peak, not {name}.')
    if goal.tol and name == 'peak':
        raise ValueError('the method peak takes --peak or --order, not --tol.')
    if name == 'time-limited' and goal.horizon is None:
        raise ValueError('the method time-limited needs --horizon.')
    return name


def _fit_to_model(goal: _Goal, fom: 'LTIModel', X0: 'np.ndarray | None', *, needs_ranges: bool) -> _Goal:
    """Check the goal against the model, and return it with the defaults that depend on that."""
    from pymor_inhom.cli._model import check_horizon, check_ranges, require_response

    require_response(fom, X0)
    goal = replace(goal, horizon=check_horizon(goal.horizon, fom))
    if needs_ranges:
        goal = replace(goal, coefficients=check_ranges(fom, X0, goal.inputs, goal.coefficients))
    if goal.peak and len(goal.peak) not in (1, fom.dim_output):
        raise ValueError(f'give one --peak, or one for each of the {fom.dim_output} outputs, not {len(goal.peak)}.')
    return goal


def _warn_if_unstable(name: str, fom: 'LTIModel', goal: _Goal) -> None:
    """Warn where the method would take an unstable model in silence. One that needs a stable model finds out itself."""
    from pymor_inhom.cli._methods import NEED_STABILITY, Stability

    needs_stability = name in NEED_STABILITY or (name == 'peak' and goal.horizon is None)
    if needs_stability or fom.parametric:
        return
    with suppress(*refusals()), working('Finding the least stable pole'):
        stability = Stability.estimated(fom)
        if not stability.stable:
            warn(stability)


def _reduce_with(name: str, fom: 'LTIModel', X0: 'np.ndarray | None', goal: _Goal, *,
                 may_switch: bool) -> tuple[str, 'ReducedModel']:
    """Return the name of the method that gave a model, and that model. If allowed, an unstable one gets another."""
    from pymor_inhom.cli._methods import NEED_STABILITY, Stability

    of_field = {} if goal.field_peak is None else {'field_tol': goal.field_peak}
    try:
        return name, _reductor(name, fom, X0, goal).reduce(goal.order, tol=goal.tolerance, **of_field)
    except UnstableModelError as e:
        verdict = Stability.refused(e, fom)
        if name == 'peak':
            raise ValueError(f'{verdict} Give the --horizon up to which the guarantee is to hold.') from None
        if not may_switch or name not in NEED_STABILITY:
            raise ValueError(f'the method {name} needs a stable model. {verdict} Leave out --method, or choose '
                             'alpha-bounded, stable-part or time-limited.') from None
        warn(verdict)
    return _reduce_with('alpha-bounded', fom, X0, goal, may_switch=False)


def _reductor(name: str, fom: 'LTIModel', X0: 'np.ndarray | None', goal: _Goal) -> Any:
    from pymor_inhom.cli._methods import METHODS, TAKE_ONE_START
    from pymor_inhom.cli._model import count_starts, with_horizon

    reductor = METHODS[name]
    T = goal.horizon
    if name == 'peak':
        return reductor(fom, X0, inputs=goal.inputs, coefficients=goal.coefficients, T=T,
                        parameters=goal.parameters or None)

    starts = count_starts(X0)
    if name in TAKE_ONE_START and starts > 1:
        raise ValueError(f'the method {name} takes one initial state, but X0 has {starts}. Pass it as --initial.')

    if name == 'stable-part':
        # This method takes the start from the model, and pyMOR gives none to a model without a horizon.
        if T is not None:
            return reductor(with_horizon(fom, T, X0))
        if X0 is not None:
            raise ValueError('the method stable-part needs --horizon for a model with an initial state.')
        return reductor(fom)

    if T is not None:
        fom = with_horizon(fom, T)
    return reductor(fom, X0)


def _explain_order(order: int, goal: _Goal) -> str:
    wanted = goal.order
    if wanted is None or order == wanted or goal.field_peak:
        return ''
    if order < wanted:
        return f' That is below --order {wanted}, since the method gains nothing from more states.'
    return (f' --order {wanted} counts the states kept by balancing, and the method adds {order - wanted} to carry the '
            'initial state.')
