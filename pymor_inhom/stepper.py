"""A small model that advances one step at a time, as in a control loop."""

from collections.abc import Callable
from math import hypot
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu

from pymor_inhom._base import checks
from pymor_inhom._linalg.dense.hold import step_length, step_matrix
from pymor_inhom._problem.field import NO_FIELD

__all__ = ['Stepper']

# Maps parameter values to A, B, C and D.
_MatricesAt = Callable[[Any], tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]
_FieldMatrices = tuple[ArrayLike, ArrayLike]


class Stepper:
    """Advances `x' = A x + B u`, `y = C x + D u` exactly, for an input that is held during each step.

    :meth:`ReducedModel.stepper` makes one. A step costs two small matrix products and no call into pyMOR.

    Parameters
    ----------
    A, B, C, D
        The matrices, with any `E` solved for.
    dt
        The length of a step. In discrete time it is a whole multiple of `sampling_time`, and by default that itself.
    sampling_time
        If positive, the model is `x[k + 1] = A x[k] + B u[k]`.
    state
        The initial state, by default zero.
    field
        The matrices `V` and `F` of the field `V x + F u`, if :meth:`field` is to work.

    Raises
    ------
    ValueError
        If the shapes do not match, `dt` is missing or does not suit the model, or one step overflows.

    Examples
    --------
    >>> lag = Stepper([[-1]], [[1]], [[1]], [[0]], np.log(2), state=[5])
    >>> lag.step([1]), lag.step([1])
    (array([3.]), array([2.]))
    >>> lag.state = [9]
    >>> lag.step([1])
    array([5.])
    """

    _mu: Any = None  # the last parameter values that were given
    _field: np.ndarray | None = None  # acts on the state and the input, like the other matrices

    def __init__(self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, dt: float | None = None, *,
                 sampling_time: float = 0.0, state: ArrayLike | None = None,
                 field: _FieldMatrices | None = None) -> None:
        A = checks.real_array(A, 'A')
        B = checks.real_array(B, 'B')
        C = checks.real_array(C, 'C')
        D = checks.real_array(D, 'D')
        _check_shapes(A, B, C, D)
        sampling_time = checks.number(sampling_time, 'sampling_time', least=0)
        self._dt = step_length(dt, sampling_time)
        self._order, self._inputs = B.shape

        # Both matrices act on one vector, which holds the state and then the input.
        self._vector = np.zeros(self._order + self._inputs)
        self._update = step_matrix(A, B, self._dt, sampling_time)
        self._output = np.hstack([C, D])
        self._adds = sampling_time == 0  # in continuous time, the update gives the change of the state
        if field is not None:
            self._field = _checked_field(field, self._order, self._inputs)
        if state is not None:
            self.state = state

    @property
    def dt(self) -> float:
        """The length of a step."""
        return self._dt

    @property
    def state(self) -> np.ndarray:
        """A copy of the reduced state. Set it to restart, for instance to `rom.X0 @ z0`."""
        return self._vector[:self._order].copy()

    @state.setter
    def state(self, value: ArrayLike) -> None:
        state = checks.bounded_array(value, 'state')
        if state.size != self._order or state.squeeze().ndim > 1:
            raise ValueError(f'state must have shape ({self._order},), got {state.shape}.')
        self._vector[:self._order] = state.ravel()

    def step(self, u: ArrayLike = (), mu: Any = None) -> np.ndarray:
        """Hold the input `u` for `dt`, and return the output `C x + D u` at the end, of shape `(p,)`.

        For a model with a box of parameters, `mu` is their value from this step on. A new value costs one matrix
        exponential. The model's `peak_error` is for constant values, and a change may add to the error.

        Raises
        ------
        ValueError
            If `u` is not one number for each input, within the limit of magnitudes, or `mu` is outside the box.
            Nothing has changed then.
        """
        # The full check takes longer than a step, so the usual input passes a quick one. That fails for NaN too.
        u = np.asarray(u)
        has_usual_form = u.shape == (self._inputs,) and u.dtype.kind in 'fi'
        if not (has_usual_form and hypot(*u.tolist()) <= checks.MAX_MAGNITUDE):
            u = self._checked_input(u)
        if mu is not None and mu is not self._mu and not _same_values(mu, self._mu):
            self._set_parameters(mu)

        vector = self._vector
        order = self._order
        vector[order:] = u
        if self._adds:
            vector[:order] += self._update.dot(vector)
        else:
            vector[:order] = self._update.dot(vector)
        return self._output.dot(vector)

    def field(self) -> np.ndarray:
        """Return the present field of a model that was reduced with `field_tol`.

        Entries that follow an input at once, such as Dirichlet values, have the input of the last step, or zero before
        the first.

        Raises
        ------
        ValueError
            If the model has no field.
        """
        if self._field is None:
            raise ValueError(NO_FIELD)
        return self._field.dot(self._vector)

    def _set_parameters(self, mu: Any) -> None:
        raise ValueError('This stepper has no parameters. Take that of a model with a box of parameters.')

    def _checked_input(self, u: np.ndarray) -> np.ndarray:
        u = checks.bounded_array(u, 'u')
        if u.size != self._inputs or u.squeeze().ndim > 1:
            raise ValueError(f'u must have shape ({self._inputs},), one entry per input, got {u.shape}.')
        return u.ravel()

    def __copy__(self) -> 'Stepper':
        """Return a stepper that shares the matrices, but has a state of its own."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _vector=self._vector.copy())
        return copy


class ParametricStepper(Stepper):
    """A stepper that gets its matrices from a function of the parameter values."""

    def __init__(self, matrices_at: _MatricesAt, mu: Any, dt: float | None, state: ArrayLike | None,
                 field: _FieldMatrices | None = None) -> None:
        super().__init__(*matrices_at(mu), dt, state=state, field=field)
        self._matrices_at = matrices_at

    def _set_parameters(self, mu: Any) -> None:
        A, B, C, D = self._matrices_at(mu)
        self._update = step_matrix(A, B, self._dt, sampling_time=0.0)
        self._output = np.hstack([C, D])
        self._mu = _as_lists(mu)


def _checked_field(field: _FieldMatrices, order: int, inputs: int) -> np.ndarray:
    V, F = (checks.real_array(M, 'field') for M in field)
    if V.ndim != 2 or V.shape[1] != order or F.shape != (len(V), inputs):
        raise ValueError(f'field must have the shapes (N, {order}) and (N, {inputs}), got {V.shape} and {F.shape}.')
    return np.hstack([V, F])


def _check_shapes(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> None:
    n, m = np.atleast_2d(B).shape[:2]
    p = len(np.atleast_2d(C))
    shapes = [A.shape, B.shape, C.shape, D.shape]
    if shapes != [(n, n), (n, m), (p, n), (p, m)]:
        raise ValueError(f'A, B, C and D must have shapes (n, n), (n, m), (p, n) and (p, m), got {shapes}.')


def _as_lists(mu: Any) -> Any:
    """Return a copy of parameter values in lists, which the user cannot change in place."""
    if isinstance(mu, dict):
        return {name: np.asarray(value).tolist() for name, value in mu.items()}
    if isinstance(mu, Mu):  # is immutable
        return mu
    return np.asarray(mu).tolist()


def _same_values(mu: Any, known: Any) -> bool:
    """Compare parameter values with a result of `_as_lists`, which for lists costs next to nothing."""
    try:
        return bool(mu == known or _as_lists(mu) == known)
    except ValueError:  # arrays have no truth value
        return bool(_as_lists(mu) == known)
