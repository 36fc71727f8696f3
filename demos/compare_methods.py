"""Try every method on one model."""

from pathlib import Path
from time import perf_counter

import numpy as np
from _common import OUT, figure, finish, graded_times, l2, peak, response, running_l2, save, say, set_up, table
from _loading import InputError, load_model, load_states
from cyclopts import App
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.analyticalproblems.functions import GenericFunction

import pymor_inhom as inhom

SMALL = 500  # up to this order a model is simulated exactly, with dense matrices
DENSE = 2000  # above this order a sparse model is kept from dense methods
REFUSALS = (ValueError, inhom.BackendError, inhom.ConvergenceError)

app = App(help_on_error=True)


@app.default
def main(model: Path | None = None, /, *, initial: Path | None = None, order: int = 12, sampling_time: float = 0.0,
         horizon: float | None = None, out: Path = OUT, quick: bool = False):
    """Compare order, bound, estimate, simulated error and time of each method that applies to a model.

    Parameters
    ----------
    model
        A .mat file with the variables A, B, C and optionally D, E and X0. Or the NAME of a Matrix Market set, whose
        files are called NAME.A, NAME.A.mtx, NAME_A.mtx or NAME/A.mtx, and so on. By default a heat equation.
    initial
        A .mat, Matrix Market, NumPy or text file with one initial state in each column, in place of the model's X0.
    order
        The number of balanced states.
    sampling_time
        The time step of a discrete-time model; zero for continuous time.
    horizon
        The end of the simulation, in steps for a discrete-time model. By default a few of the slowest time constants.
    out
        Folder for the picture.
    quick
        Use longer time steps, and a smaller built-in model.
    """
    try:
        check_options(order, sampling_time, horizon, model)
        set_up(out, 'WARNING')
        if model is None:
            fom, X0 = inhom.examples.heat(10 if quick else 50, mass=True)
            X0 = X0.to_numpy()
        else:
            fom, X0 = load_model(model, sampling_time)
        X0 = X0 if initial is None else load_states(initial, fom.order)
        X0 = X0 if X0 is not None and X0.any() else None
        if X0 is None and fom.dim_input == 0:
            raise InputError('the model has no input and no initial state, so its output is zero. Pass --initial.')
        # The one method that takes any spectrum. What it refuses, such as a singular E, all methods refuse.
        probe = inhom.AlphaBoundedBTReductor(fom, X0).reduce(order)
        compare(fom, X0, order, horizon or default_horizon(probe), 100 if quick else 500, out)
    except (InputError, *REFUSALS) as e:
        raise SystemExit(f'Error: {e}') from None


def check_options(order, sampling_time, horizon, model):
    if order < 1:
        raise InputError(f'--order must be at least 1, got {order}.')
    if not 0 <= sampling_time < np.inf:
        raise InputError(f'--sampling-time must be positive, or zero for continuous time, got {sampling_time}.')
    if sampling_time and model is None:
        raise InputError('--sampling-time needs a MODEL, because the built-in one is in continuous time.')
    if horizon is not None and not 0 < horizon < np.inf:
        raise InputError(f'--horizon must be positive and finite, got {horizon}.')
    if sampling_time and horizon and horizon != int(horizon):
        raise InputError(f'--horizon counts steps in discrete time, so it must be a whole number, got {horizon}.')


def default_horizon(rom):
    """Return five time constants of the slowest or the most unstable pole, but at most 16 periods of it."""
    poles = rom.poles()
    if rom.sampling_time > 0:
        poles = np.log(poles + 1e-10 + 0j)
    rates = np.maximum(np.abs(poles.real), np.abs(poles) / 20)
    rates = rates[rates > 1e-7 * rates.max()]  # integrators have no time constant
    T = float(f'{5 / max(poles.real.max(), rates.min() if len(rates) else 1):.1g}')
    return min(max(round(T), 10), 2000) if rom.sampling_time > 0 else T


def methods(X0, beta):
    """Return functions that make each method's reductor for a model."""
    def stable_part(fom):
        if fom.order > DENSE and fom.A.sparse:
            raise ValueError(f'It needs dense matrices, and the model is sparse with {fom.order} states.')
        return inhom.StablePartBTReductor(fom)

    # With no initial state to balance, the augmented method is plain BT, started from the projected state.
    result = {'BT': lambda fom: inhom.AugmentedBTReductor(fom, np.zeros(fom.order))}
    if X0 is not None:  # otherwise all of these are plain BT
        result['ShiftBT'] = lambda fom: inhom.ShiftBTReductor(fom, X0, beta=beta)
        for method in ('bt', 'shift', 'irka', 'isrk'):
            result[f'Split, {method}'] = lambda fom, method=method: inhom.SplitReductor(fom, X0, initial_method=method)
        result['AugmentedBT'] = lambda fom: inhom.AugmentedBTReductor(fom, X0, beta=beta)
        result['TranslatedBT'] = inhom.TranslatedBTReductor
    return {**result,
            'SingularPerturbation': lambda fom: inhom.SingularPerturbationReductor(fom, X0, beta=beta),
            'AlphaBoundedBT': lambda fom: inhom.AlphaBoundedBTReductor(fom, X0, beta=beta),
            'StablePartBT': stable_part,
            'TimeLimitedBT': lambda fom: inhom.TimeLimitedBTReductor(fom, X0, beta=beta)}


def compare(fom, X0, order, T, steps, out):
    discrete, m, q = fom.sampling_time > 0, fom.dim_input, 0 if X0 is None else X0.shape[1]
    T = int(T) if discrete else T
    times = np.arange(T + 1) if discrete else graded_times(T, steps)
    x0 = X0.sum(axis=1) / np.sqrt(q) if q else np.zeros(fom.order)
    say(f'{fom.name}: order {fom.order}, {"discrete" if discrete else "continuous"} time. Inputs: {m}, '
        f'outputs: {fom.dim_output}, initial states: {q}.')

    def running(y):
        return np.sqrt(np.cumsum((y**2).sum(axis=0))) if discrete else running_l2(y, times)

    def norm(y):
        return np.linalg.norm(y) if discrete else l2(y, times)

    def run(model, amplitude, x0):
        def u(t):
            return amplitude * np.sin(frequencies * t)
        return inhom.simulate(model, times, u, x0=x0) if fom.order <= SMALL else response(model, times, u, x0)

    frequencies = np.linspace(2, 5, m) * 2 * np.pi / T
    with np.errstate(over='ignore', invalid='ignore'):
        try:
            free, forced = run(fom, 0, x0), run(fom, 1, 0 * x0)
        except ValueError as e:
            raise InputError(f'{e} Set --horizon, and --sampling-time if the model is in discrete time.') from None
        if not np.isfinite(norm(free) + norm(forced)):
            raise InputError(f'the output overflows before T = {T:g}. Choose a shorter --horizon. If the model is in '
                             'discrete time, pass --sampling-time.')
    amplitude = norm(free) / norm(forced) if free.any() and forced.any() else 1.0
    y, u_norm = free + amplitude * forced, amplitude * norm(np.sin(np.outer(frequencies, times)))
    u = GenericFunction(lambda t: amplitude * np.sin(frequencies * t), shape_range=(m,)) if m else None
    say(f'The simulation runs on [0, {T:g}].' + (f' Each input is a sine, and ||u|| = {u_norm:.2e}.' if m else '')
        + (' It starts from X0 @ z0, with equal coefficients and ||z0|| = 1.' if q else '')
        + f' The output has the L2 norm {norm(y):.2e}.')

    rows, refused, errors = [], {}, {}
    for name, make_reductor in methods(X0, u_norm or 1.0).items():
        # Reductors of one model share its Gramians, so each gets a copy, to be timed with its own.
        copy = fom.with_(T=T, time_stepper=None if discrete else ImplicitMidpointTimeStepper(100),
                         initial_data=fom.solution_space.from_numpy(x0[:, None]))
        try:
            tic = perf_counter()
            rom = make_reductor(copy).reduce(order)
            seconds = perf_counter() - tic
            with np.errstate(over='ignore', invalid='ignore'):
                error = y - run(rom, amplitude, rom.initial_data.as_range_array().to_numpy())
                sizes, errors[name] = [norm(error), peak(error)], running(error)
            kind, bound, estimate = certificate(rom, T, u, u_norm, float(q > 0))
        except REFUSALS as e:
            refused.setdefault(str(e), []).append(name)
            errors.pop(name, None)
            continue
        rows.append([name, rom.order, kind, 'none' if name == 'BT' and q else bound, estimate, *sizes,
                     f'{seconds:.2f}'])
    table(f'Results at order {order}',
          ['method', 'order', 'norm', 'bound', 'estimate', 'L2 error', 'max error', 'seconds'], rows)
    say('Bound and estimate limit the error in the norm that is named. The bound holds for every input and z0 of these '
        'sizes, and the estimate for this initial state. The errors come from a simulation with '
        f'{len(times) - 1} steps.')
    for reason, names in refused.items():
        say(f'Not applicable: {"; ".join(names)}. {reason}')
    if not rows:
        raise InputError('no method applies to this model.')
    draw(times, errors, rows, 'step $k$' if discrete else 'time $t$', out)


def certificate(rom, T, u, u_norm, z0_norm):
    """Return the name of the norm, the bound and the estimate, all on `[0, T]` and without a weight."""
    rom.disable_caching()  # pyMOR warns that it cannot cache results for a GenericFunction
    estimate = 'none' if rom.error_estimator is None else float(rom.estimate_output_error(input=u)[0, -1])
    if rom.error_bound is None:
        return 'L2', 'none', estimate
    plain = rom.error_bound.on_window(T)
    if 'weighted' in rom.error_bound.norm and rom.error_bound(1, 1) > 0:
        estimate *= plain(1, 1) / rom.error_bound(1, 1)
    return plain.norm.split()[0], plain(u_norm, z0_norm), estimate


def draw(times, errors, rows, time, out):
    fig, (left, right) = figure(1, 2)
    fig.set_size_inches(12, 5.5)
    for i, (name, error) in enumerate(errors.items()):
        left.plot(times, np.where(error > 0, error, np.nan), ('-', '--', ':')[i % 3], label=name)
    left.set_yscale('log')
    if ends := [error[-1] for error in errors.values() if 0 < error[-1] < np.inf]:
        left.set_ylim(min(ends) / 100, 3 * max(ends))
    finish(left, time, '$L_2$ error so far')
    left.legend(fontsize='small', ncols=3, loc='upper center', bbox_to_anchor=(0.5, -0.15))
    columns = {'bound': [row[3] for row in rows], 'estimate': [row[4] for row in rows],
               'error': [row[6 if row[2] == 'max' else 5] for row in rows]}
    for (label, values), marker in zip(columns.items(), '<ox', strict=True):
        right.plot([value if value != 'none' and 0 < value < np.inf else np.nan for value in values], range(len(rows)),
                   marker, fillstyle='none', label=label)
    right.set_xscale('log')
    right.set_yticks(range(len(rows)), [f'{row[0]} ({row[2]})' for row in rows])
    right.invert_yaxis()
    finish(right, 'error in the norm of the bound', '')
    right.legend(fontsize='small', ncols=3, loc='upper center', bbox_to_anchor=(0.5, -0.15))
    save(fig, out, 'compare_methods')


if __name__ == '__main__':
    app()
