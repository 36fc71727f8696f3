"""`pymor-inhom compare`: every method on one model."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Annotated, Any

import numpy as np
from cyclopts import Parameter
from pymor.models.iosys import LTIModel

import pymor_inhom as inhom
from pymor_inhom._base import checks
from pymor_inhom.cli._console import refusals, say, table, working
from pymor_inhom.cli._model import check_horizon, open_model, require_response, summary, with_horizon
from pymor_inhom.cli._trial import Result, Trial, default_horizon
from pymor_inhom.io._reading import read_states

_DENSE = 2000  # above this order a sparse model is kept from dense methods, which would take most of the time


@dataclass(frozen=True)
class _Candidate:
    name: str  # in the table
    label: str  # in the picture
    make_reductor: Callable[[LTIModel], Any]


def compare(model: Path | None = None, /, *, initial: Path | None = None, order: int = 12,
            sampling_time: float | None = None, horizon: float | None = None, out: Path = Path('.'),
            quick: Annotated[bool, Parameter(show_default=False)] = False) -> None:
    """Compare order, bound, estimate, simulated error and time of each method that applies to a model.

    Parameters
    ----------
    model
        A MAT or .npz file, a set of Matrix Market or CSV files, or a zip archive of these. By default a heat equation.
    initial
        A file with one initial state in each column, in place of the model's X0.
    order
        The number of balanced states.
    sampling_time
        The time step of a discrete-time model, or 0 for continuous time, in place of the file's.
    horizon
        The end of the simulation, in steps for a discrete-time model. By default a few of the slowest time constants.
    out
        Folder for the picture.
    quick
        Use longer time steps, and a smaller built-in model.
    """
    checks.integer(order, '--order')
    fom, X0 = _built_in(initial, sampling_time, quick) if model is None else open_model(model, initial, sampling_time)
    require_response(fom, X0)
    X0 = X0 if X0 is not None and X0.any() else None
    T = check_horizon(horizon, fom)
    out.mkdir(parents=True, exist_ok=True)
    say(summary(fom, X0))

    with working('Simulating the full model'):
        # This is the one method that takes any spectrum.
        T = T or default_horizon(inhom.AlphaBoundedBTReductor(fom, X0).reduce(order))
        trial = Trial(fom, X0, T, 100 if quick else 500)
    say(f'The simulation runs on [0, {T:g}].'
        + (f' Each input is a sine, and ||u|| = {trial.u_norm:.2e}.' if fom.dim_input else '')
        + (' It starts from X0 @ z0, with equal coefficients and ||z0|| = 1.' if X0 is not None else '')
        + f' The output has the L2 norm {trial.y_norm:.2e}.')

    results = _try_all(fom, X0, order, trial)
    from pymor_inhom.cli._picture import draw  # matplotlib is slow to load, and the other commands do without it
    draw(f'{fom.name}, order {order}', trial, results, out / 'compare_methods.png')
    say(f'Saved {out / "compare_methods.png"}')


def _built_in(initial: Path | None, sampling_time: float | None, quick: bool) -> tuple[LTIModel, np.ndarray]:
    if sampling_time:
        raise ValueError('--sampling-time needs a MODEL, because the built-in one is in continuous time.')
    fom, X0 = inhom.examples.heat(10 if quick else 50, mass=True)
    return fom, X0.to_numpy() if initial is None else read_states(initial, fom.order)


def _candidates(X0: np.ndarray | None, beta: float) -> list[_Candidate]:
    def candidate(reductor: type, **options: Any) -> _Candidate:
        return _Candidate(reductor.__name__.removesuffix('Reductor'), reductor.__name__, partial(reductor, **options))

    # With no initial state to balance, the augmented method is plain BT, started from the projected state.
    found = [_Candidate('BT', 'plain balanced truncation',
                        lambda fom: inhom.AugmentedBTReductor(fom, np.zeros(fom.order)))]
    if X0 is not None:  # otherwise all of these are plain BT
        found.append(candidate(inhom.ShiftBTReductor, X0=X0, beta=beta))
        for method in ('bt', 'shift', 'irka', 'isrk'):
            split = partial(inhom.SplitReductor, X0=X0, initial_method=method)
            found.append(_Candidate(f'Split, {method}', f'SplitReductor, {method!r}', split))
        found.append(candidate(inhom.AugmentedBTReductor, X0=X0, beta=beta))
        found.append(candidate(inhom.TranslatedBTReductor))
    found.append(candidate(inhom.SingularPerturbationReductor, X0=X0, beta=beta))
    found.append(candidate(inhom.AlphaBoundedBTReductor, X0=X0, beta=beta))
    found.append(_Candidate('StablePartBT', 'StablePartBTReductor', _stable_part))
    found.append(candidate(inhom.TimeLimitedBTReductor, X0=X0, beta=beta))
    return found


def _stable_part(fom: LTIModel) -> inhom.StablePartBTReductor:
    if fom.order > _DENSE and getattr(fom.A, 'sparse', True):
        raise ValueError(f'It needs dense matrices, and the model is sparse with {fom.order} states.')
    return inhom.StablePartBTReductor(fom)


def _try_all(fom: LTIModel, X0: np.ndarray | None, order: int, trial: Trial) -> dict[str, Result]:
    """Print the table, and return the results by their labels."""
    rows, results = [], {}
    refused = defaultdict(list)
    for candidate in _candidates(X0, trial.u_norm or 1.0):
        # Reductors of one model share its Gramians, so each gets a copy, to be timed with its own.
        copy = with_horizon(fom, trial.T, trial.x0, steps=1)  # the trial has its own time stepping
        try:
            with working(candidate.label):
                start = perf_counter()
                rom = candidate.make_reductor(copy).reduce(order)
                seconds = perf_counter() - start
                result = trial.measure(rom)
        except refusals() as e:
            refused[str(e)].append(candidate.name)
            continue
        if candidate.name == 'BT' and X0 is not None:  # its bound does not cover the start
            result = replace(result, bound=None)
        results[candidate.label] = result
        promises = ['none' if value is None else value for value in (result.bound, result.estimate)]
        rows.append([candidate.name, rom.order, result.norm, *promises, result.l2_error, result.max_error,
                     f'{seconds:.2f}'])
    if not rows:
        raise ValueError(f'no method applies to this model. {list(refused)[-1]}')
    table(f'Results at order {order}',
          ['method', 'order', 'norm', 'bound', 'estimate', 'L2 error', 'max error', 'seconds'], rows)
    say('Bound and estimate limit the error in the norm that is named. The bound holds for every input and z0 of these '
        'sizes, and the estimate for this initial state. The errors come from a simulation with '
        f'{len(trial.times) - 1} steps.')
    for reason, names in refused.items():
        say(f'Not applicable: {"; ".join(names)}. {reason}')
    return results
