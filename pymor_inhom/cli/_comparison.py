"""The work of `compare`."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

import pymor_inhom as inhom
from pymor_inhom._base import checks
from pymor_inhom.cli._console import refusals, say, table, working
from pymor_inhom.cli._model import (
    ask_for_parameters,
    check_horizon,
    check_ranges,
    initial_of,
    open_model,
    require_response,
    summary,
    with_horizon,
    with_labels,
)
from pymor_inhom.cli._options import Range, Source
from pymor_inhom.cli._output import Output
from pymor_inhom.cli._trial import Result, Trial, default_horizon
from pymor_inhom.cli._wording import in_options
from pymor_inhom.io._reading import Reading, read_states

_DENSE_ORDER = 2000  # above this order a sparse model is kept from dense methods, which would take most of the time
_PICTURES = ('.png', '.pdf', '.svg', '.jpg', '.jpeg')


@dataclass(frozen=True)
class _Candidate:
    name: str
    make_reductor: Callable[[LTIModel], Any]


def compare_methods(path: Path | None, source: Source, order: int, inputs: list[Range], coefficients: list[Range],
                    horizon: float | None, out: Path, quick: bool) -> None:
    checks.integer(order, '--order')
    reading = _built_in(source, quick) if path is None else open_model(path, source)
    fom, X0 = reading.fom, reading.X0
    if fom.parametric:
        raise ValueError(f'the methods are compared at one value, but the model {ask_for_parameters(fom, "VALUE")}')
    require_response(fom, X0)
    ranges = (inputs, check_ranges(fom, X0, inputs, coefficients)) if inputs or coefficients else None
    if X0 is not None and not X0.any():
        X0, ranges = None, ranges and (inputs, [])
    T = check_horizon(horizon, fom)
    picture = _picture(out, reading.paths)
    say(summary(fom, X0))

    with working('Simulating the full model'):
        # This is the one method that takes any spectrum.
        T = T or default_horizon(inhom.AlphaBoundedBTReductor(fom, X0).reduce(order))
        trial = Trial(fom, X0, T, 100 if quick else 500, ranges)
    sine = 'a sine that fills its range' if ranges else 'a sine'
    z0 = 'the upper end of each range' if ranges else 'equal coefficients'
    say(f'The simulation runs on [0, {T:g}].'
        + (f' Each input is {sine}, and ||u|| = {trial.u_norm:.2e}.' if fom.dim_input else '')
        + (f' It starts from X0 @ z0, with {z0} and ||z0|| = {trial.z0_norm:.3g}.' if X0 is not None else '')
        + f' The output has the L2 norm {trial.y_norm:.2e}.')

    results = _try_all(fom, X0, order, trial)
    from pymor_inhom.cli._picture import draw  # matplotlib is slow to load, so the table comes first
    draw(f'{fom.name}, order {order}', trial, results, picture.path)
    picture.report()


def _built_in(source: Source, quick: bool) -> Reading:
    of_files = 'sampling_time', 'names', 'symmetric', 'loads', 'sensors', 'fixed', 'rayleigh', 'parameter'
    if given := [name for name in of_files if getattr(source, name)]:
        raise ValueError(f'--{given[0].replace("_", "-")} needs a MODEL; it does not apply to the built-in one.')
    fom, starts = inhom.examples.heat(10 if quick else 50, mass=True)
    initial = initial_of(source)
    X0 = starts.to_numpy() if initial is None else read_states(initial, fom.order)
    return Reading(with_labels(fom, X0, source), X0, [initial] if isinstance(initial, Path) else [])


def _picture(out: Path, sources: list[Path]) -> Output:
    if out.is_dir() or out.suffix.lower() not in _PICTURES:
        if out.is_file():
            raise ValueError(f'--out must end in one of {", ".join(_PICTURES)}, or be a folder, got the file {out}.')
        out.mkdir(parents=True, exist_ok=True)
        out = out / 'compare_methods.png'
    return Output(out, sources)


def _candidates(X0: np.ndarray | None, trial: Trial) -> list[_Candidate]:
    def candidate(reductor: type, **options: Any) -> _Candidate:
        return _Candidate(reductor.__name__.removesuffix('Reductor'), partial(reductor, **options))

    beta = trial.u_norm / (trial.z0_norm or 1.0) or 1.0
    # With no initial state to balance, the augmented method is plain BT, started from the projected state.
    found = [_Candidate('BT', lambda fom: inhom.AugmentedBTReductor(fom, np.zeros(fom.order)))]
    if X0 is not None:  # otherwise all of these are plain BT
        found.append(candidate(inhom.ShiftBTReductor, X0=X0, beta=beta))
        for method in ('bt', 'shift', 'irka', 'isrk'):
            split = partial(inhom.SplitReductor, X0=X0, initial_method=method)
            found.append(_Candidate(f'Split, {method}', split))
        found.append(candidate(inhom.AugmentedBTReductor, X0=X0, beta=beta))
        found.append(candidate(inhom.TranslatedBTReductor))
    found.append(candidate(inhom.SingularPerturbationReductor, X0=X0, beta=beta))
    found.append(candidate(inhom.AlphaBoundedBTReductor, X0=X0, beta=beta))
    found.append(_Candidate('StablePartBT', _stable_part))
    found.append(candidate(inhom.TimeLimitedBTReductor, X0=X0, beta=beta))
    if trial.ranges:
        inputs, coefficients = trial.ranges
        found.append(candidate(inhom.PeakErrorReductor, X0=X0, inputs=inputs, coefficients=coefficients, T=trial.T))
    return found


def _stable_part(fom: LTIModel) -> inhom.StablePartBTReductor:
    if fom.order > _DENSE_ORDER and getattr(fom.A, 'sparse', True):
        raise ValueError(f'It needs dense matrices, and the model is sparse with {fom.order} states.')
    return inhom.StablePartBTReductor(fom)


def _try_all(fom: LTIModel, X0: np.ndarray | None, order: int, trial: Trial) -> dict[str, Result]:
    """Print the table, and return the results by the methods' names."""
    rows, results = [], {}
    refused = defaultdict(list)
    for candidate in _candidates(X0, trial):
        # Reductors of one model share its Gramians, so each gets a copy, to be timed with its own.
        copy = with_horizon(fom, trial.T, trial.x0, steps=1)  # the trial has its own time stepping
        try:
            with working(candidate.name):
                start = perf_counter()
                rom = candidate.make_reductor(copy).reduce(order)
                seconds = perf_counter() - start
                result = trial.measure(rom, in_ranges=candidate.name == 'PeakError')
        except refusals() as e:
            refused[in_options(e)].append(candidate.name)
            continue
        if candidate.name == 'BT' and X0 is not None:  # its bound does not cover the start
            result = replace(result, bound=None)
        results[candidate.name] = result
        promises = ['none' if value is None else value for value in (result.bound, result.estimate)]
        rows.append([candidate.name, rom.order, result.norm, *promises, result.l2_error, result.max_error,
                     f'{seconds:.2f}'])
    if not rows:
        raise ValueError(f'no method applies to this model. {list(refused)[-1]}')
    table(f'Results at order {order}',
          ['method', 'order', 'norm', 'bound', 'estimate', 'L2 error', 'max error', 'seconds'], rows)
    say('Bound and estimate limit the error in the norm that is named. The bound holds for every input and z0 of these '
        'sizes, and the estimate for this initial state. The errors come from a simulation with '
        f'{len(trial.times) - 1} steps.'
        + (' The bound of PeakError holds for every input and z0 in the ranges.' if 'PeakError' in results else ''))
    for reason, names in refused.items():
        say(f'Not applicable: {"; ".join(names)}. {reason}')
    return results
