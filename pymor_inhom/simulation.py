"""Exact responses of small and reduced models, and a bound of their error at each time."""

from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base import checks
from pymor_inhom._base.arrays import OUTPUT_ROUNDING, wrap
from pymor_inhom._base.progress import task
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._certificate.certificate import certificate_of
from pymor_inhom._certificate.peak_error import start_coefficients, with_master
from pymor_inhom._linalg.dense.schur import SMALL
from pymor_inhom._linalg.pencil.coordinates import Coordinates
from pymor_inhom._linalg.size_limit import check_dense
from pymor_inhom._master.sharing import regular_masters_of
from pymor_inhom._problem.conversion import default_input
from pymor_inhom._problem.dense_model import DenseModel
from pymor_inhom._problem.problem import Problem, pose
from pymor_inhom._problem.signals import as_signal, interpolate, is_numeric
from pymor_inhom._problem.states import Start, as_states

__all__ = ['simulate']


@task('Simulating')
def simulate(model: LTIModel, times: Any, input: Any = None, *, x0: Any = None, z0: Any = None, mu: Any = None,
             return_error: bool = False, return_field: bool = False) -> Any:
    """Return the outputs at `times`, of shape `(p, len(times))`, exact for an input that is linear between them.

    Parameters
    ----------
    model
        A model of at most :func:`~pymor_inhom.solvers.limits.max_dense_size` states. It starts at time zero.
    times
        Any non-decreasing times from zero on; whole numbers of steps in discrete time. Repeat a time to let a sampled
        input jump there.
    input
        A callable of the time, samples of shape `(m, len(times))`, or anything that pyMOR takes as an input. Samples
        keep their first value before `times[0]`. In discrete time a function is evaluated at every step. By default
        the model's own input, or else zero.
    x0
        The initial state, in place of `model.initial_data`.
    z0
        For a :class:`ReducedModel`, in place of `x0`: start from the image of `X0 @ z0`.
    mu
        Parameter values.
    return_error
        For a :class:`ReducedModel`: return `(y, error)`, where `error[i, k]` bounds the distance of `y[i, k]` from the
        full model's output for the same start and the same input, linear between the `times`.
    return_field
        For a model that was reduced with `field_tol`: return its field as the last result, with a row for each entry
        of the full state, or for each displacement of a structure, and a column for each time.

    Raises
    ------
    TooLargeError
        If the model is too large for dense matrices.
    ValueError
        If `times`, `input` or the start has the wrong form or is beyond the limits of magnitudes and of steps, or if
        the error or the field is asked for and cannot be known.

    Examples
    --------
    >>> lag = LTIModel.from_matrices(np.array([[-1.0]]), np.array([[1.0]]), np.array([[1.0]]))
    >>> simulate(lag, [0, np.log(2), np.log(4)], input=1.0, x0=[5.0])
    array([[5., 3., 2.]])
    """
    problem = pose(model, mu)
    if certificate_of(model).box:
        problem = pose(model.at(problem.mu), problem.mu)
    model = problem.model
    mu = problem.mu
    times = _checked_times(times, problem.discrete)
    if x0 is not None and (z0 is not None or return_error):
        raise ValueError('x0 is a reduced state, whose counterpart in the full model is unknown, so it goes with '
                         'neither z0 nor return_error. Pass z0 alone, or use with_initial_state.')

    field = certificate_of(model).required_field() if return_field else None
    start = certificate_of(model).start
    if z0 is not None:
        X0 = _initial_basis(model)
        start = Start(None, list(checks.coefficients(z0, X0.shape[1])))
        x0 = X0 @ start.at(mu)
    dense, coordinates = _dense_model(problem, x0, T=times[-1])

    grid, requested = _time_grid(times, problem.discrete)
    u = _input_on_grid(problem, input, times, grid)
    y, _ = _outputs(dense, np.ones(1), grid, u)
    results = [y[:, requested]]
    if return_error:
        results.append(_error_bound(problem, start, grid, u, y)[:, requested])
    if field is not None:
        results.append(field.at(_states(dense, coordinates, grid, u)[:, requested], u[:, requested]))
    return results[0] if len(results) == 1 else tuple(results)


def _checked_times(times: Any, discrete: bool) -> np.ndarray:
    times = np.atleast_1d(checks.bounded_array(times, 'times'))
    if times.ndim != 1 or len(times) == 0 or times[0] < 0 or (np.diff(times) < 0).any():
        raise ValueError(f'times must be a non-empty, non-decreasing sequence from zero on, got {times}.')
    if discrete:
        if (times != np.round(times)).any():
            raise ValueError(f'In discrete time, times count steps and must be whole numbers, got {times}.')
        checks.check_steps(times[-1], 'The last time')
    elif times[-1] > 0:
        checks.check_divisor(times[-1], 'The last time')
    return times


def _initial_basis(model: LTIModel) -> np.ndarray:
    X0 = certificate_of(model).X0
    if X0 is None:
        raise ValueError('z0 needs a reduced model that knows its X0. Pass the state as x0.')
    return X0


def _dense_model(problem: Problem, x0: Any, T: float) -> tuple[DenseModel, Coordinates]:
    """Return the model for a run on `[0, T]`, and its coordinates. The one column of its `X0` is the start."""
    remedy = "Use the model's own output method, with a time stepper."
    order = problem.model.order
    check_dense(order, order, 'simulate', remedy)
    slowest_rate = 1.0
    if T > 0:
        slowest_rate = 1 / T
    system = regular_masters_of(problem, slowest=slowest_rate).system
    A, B, C = system.dense('simulate', remedy)

    state = _initial_state(problem.model, x0, problem.mu)
    system.settling(state)  # warns if the outputs start after the transient of a penalty
    X0 = system.coordinates.inward(state, 'state').to_numpy()
    return DenseModel(A, B, C, system.D, X0, problem.discrete), system.coordinates


def _initial_state(model: LTIModel, x0: Any, mu: Mu) -> VectorArray:
    """Return `x0`, or else the model's initial data, or else zero."""
    if x0 is None:
        x0 = model.initial_data
    if x0 is None:
        return model.solution_space.zeros(1)
    state = as_states(x0, model.solution_space, 'The initial state', mu)
    if len(state) != 1:
        raise ValueError(f'x0 must be one state, of shape ({model.order},), got {len(state)} states.')
    return state


def _time_grid(times: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray | slice]:
    """Return all the times that a run passes, from zero on, and the places of `times` among them."""
    if discrete:
        return np.arange(times[-1] + 1), times.astype(int)
    return np.append(0, times), slice(1, None)


def _input_on_grid(problem: Problem, input: Any, times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the input at each point of the grid. If it is given by samples, they are those at `times`."""
    if input is None:
        input = default_input(problem.model, problem.mu)
    m = problem.model.dim_input
    is_sampled = m > 0 and is_numeric(input) and np.shape(input) not in ((), (m,))
    if not is_sampled:
        signal = as_signal(input, m)
        return signal(grid)

    samples = np.atleast_2d(checks.bounded_array(input, 'input'))
    if samples.shape != (m, len(times)):
        raise ValueError(f'Samples of the input must have shape ({m}, {len(times)}), got {np.shape(input)}.')
    if problem.discrete:
        return interpolate(grid, times, samples)
    # The grid is zero and then the times. Interpolation would lose the jump at a repeated time.
    return np.hstack([samples[:, :1], samples])


def _outputs(model: DenseModel, z: np.ndarray, grid: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs on the grid for the start `X0 @ z`, and what they would be without any cancellation."""
    y = model.D @ u
    uncancelled = np.abs(model.D) @ np.abs(u)
    C_moduli = np.abs(model.C)
    with serial_blas(model.order < SMALL), np.errstate(all='ignore'):
        for k, x in enumerate(model.states(z, grid, u[:, :-1], np.diff(u))):
            y[:, k] += model.C @ x
            uncancelled[:, k] += C_moduli @ np.abs(x)

    is_finite = np.isfinite(y).all(axis=0)
    if not is_finite.all():
        first_overflow = grid[~is_finite][0]
        raise ValueError(f'The response grows beyond the range of floating point numbers at time {first_overflow:g}. '
                         'Simulate a shorter time.')
    return y, uncancelled


def _states(model: DenseModel, coordinates: Coordinates, grid: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the states on the grid, in the user's coordinates."""
    with serial_blas(model.order < SMALL):
        working = np.column_stack(list(model.states(np.ones(1), grid, u[:, :-1], np.diff(u))))
    return coordinates.outward(wrap(working), 'state').to_numpy()


def _error_bound(problem: Problem, start: Start | None, grid: np.ndarray, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bound the error of the outputs `y`: their difference from the master's, plus its distance, plus rounding."""
    own_states = None
    if start is not None:
        own_states = start.states
    master, _ = with_master(problem.model, grid[-1], own_states)
    z = start_coefficients(start, _initial_basis(problem.model).shape[1], problem.mu, 'Pass z0.')
    y_master, uncancelled = _outputs(master, z, grid, u)

    largest_input_so_far = np.maximum.accumulate(np.abs(u), axis=1)
    distance = master.distance(largest_input_so_far.T, np.abs(z), grid[:, None]).T
    if master.settling:
        distance = distance + master.settling.along(grid, u, z)
    rounding = OUTPUT_ROUNDING * np.cumsum(uncancelled, axis=1)
    return np.abs(y_master - y) + distance + rounding
