"""Separate reduction of the responses to the input and to the initial state."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_inhom._base import checks
from pymor_inhom._gramians.balancing import Balancing
from pymor_inhom._gramians.realization import Realization
from pymor_inhom._master.master import Master
from pymor_inhom._problem.parameters import matrix_parameters
from pymor_inhom._problem.problem import pose
from pymor_inhom.models import ErrorBound, ReducedModel
from pymor_inhom.reductors._parts.shifting import Shifts, check_alpha
from pymor_inhom.reductors._parts.split import CalledInputPart, InitialPart, Part, ShiftedInitialPart
from pymor_inhom.reductors.base import check_request
from pymor_inhom.reductors.truncating import TruncatingReductor

__all__ = ['SplitReductor']

_Method = str | Callable[[LTIModel, int], LTIModel]


class SplitReductor(TruncatingReductor):
    r"""Reduce the responses of a stable model to its input and to its initial state apart, each to its own order.

    The reduced model is block diagonal, with the input's part first. The response to the initial state is the impulse
    response for the input matrix :math:`E X_0`, so any method can reduce it (C. Beattie, S. Gugercin and V. Mehrmann,
    Model reduction for large-scale dynamical systems with inhomogeneous initial conditions, arXiv:1610.03262).

    Parameters
    ----------
    fom, X0, alpha, mu
        As for :class:`ShiftBTReductor`; `alpha` matters only for `initial_method='shift'`.
    input_method
        `'bt'`, or a callable `(model, order) -> LTIModel`, which gets `fom` and whose matrices are kept as they are.
        Its `error_bound.input` is the H-infinity error.
    initial_method
        `'bt'` (BT-BT), `'shift'` (sShiftBT, with its a priori bound and :math:`y_r(0) = y(0)`), `'irka'`, `'isrk'`
        (which keeps stability) or a callable. Except for `'shift'`, `error_bound.initial` is the H2 error. IRKA and
        ISRK start from balanced truncation and need continuous time. An unconverged or unstable result is reported,
        and the latter has an infinite bound.

    Examples
    --------
    >>> from pymor_inhom.examples import convection_diffusion
    >>> fom, X0 = convection_diffusion(10, inputs=1)
    >>> reductor = SplitReductor(fom, X0)
    >>> reductor.reduce((3, 7)).order
    10
    >>> reductor.reduce(10).error_bound(1, 1) <= reductor.reduce((3, 7)).error_bound(1, 1)
    True
    """

    def __init__(self, fom: LTIModel, X0: Any = None, *, input_method: _Method = 'bt', initial_method: _Method = 'bt',
                 alpha: float | str = 'optimal', mu: Any = None) -> None:
        for name, method, options in (('input_method', input_method, ('bt',)),
                                      ('initial_method', initial_method, ('bt', 'shift', 'irka', 'isrk'))):
            if not callable(method):
                checks.choice(method, name, options, 'a callable or ')
        self._input_method = input_method
        self._initial_method = initial_method
        self._alpha = check_alpha(alpha)
        super().__init__(pose(fom, mu).with_states(X0))
        if initial_method in ('irka', 'isrk') and self._system.discrete:
            raise ValueError(f'initial_method={initial_method!r} needs a continuous-time model, but the sampling time '
                             f"is {self.fom.sampling_time}. Use 'bt' or 'shift'.")

    @property
    def _parts(self) -> tuple[Part, Part]:
        """The two parts, on the best master: either may be asked for any order."""
        return self._kept('parts', lambda: (self._input_part(self._master()), self._initial_part(self._master())))

    def _balance(self, master: Master) -> Balancing:
        return Balancing.of(self._columns(master), [self._columns(master).B])

    def _input_part(self, master: Master) -> Part:
        balancing = self._balancings(master).at(None)
        if not callable(self._input_method):
            return Part(balancing, master)
        fom = self.fom
        if matrix_parameters(fom):
            fom = fom.with_(new_type=LTIModel, **{name: getattr(fom, name).assemble(self.mu) for name in 'ABCDE'})
        return CalledInputPart(balancing, master, self._input_method, fom)

    def _initial_part(self, master: Master) -> Part:
        columns = self._columns(master)
        if self._initial_method == 'shift':
            return ShiftedInitialPart(Shifts(master, columns, [], self._states, self._alpha, beta=1.0))
        return InitialPart(Balancing.of(columns, [columns.EX0]), master, self._states, self._initial_method, self.fom)

    def hsv(self, r: int | tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        """Return the singular values of the input's and of the initial state's part. `r` matters for `'shift'`."""
        self._refresh()
        first, second = self._parts
        balancing = second.balancing
        if r is not None and isinstance(second, ShiftedInitialPart):
            balancing = second.shifts.balancing(self.alpha_for(r))
        return first.balancing.values.copy(), balancing.values.copy()

    def alpha_for(self, r: int | tuple[int, int]) -> float:
        """Return the value of `alpha` that `initial_method='shift'` uses at the orders `r`."""
        self._refresh()
        second = self._parts[1]
        if not isinstance(second, ShiftedInitialPart):
            raise ValueError(f"Only initial_method='shift' has an alpha, got {self._initial_method!r}.")
        return second.shifts.alpha_for(self._split(_check_orders(r))[1])

    def error_bounds(self) -> np.ndarray:
        """Return an array whose entry `k - 1` is an upper bound of `reduce((k, l)).error_bound.input`."""
        if callable(self._input_method):
            raise NotImplementedError('The bound for a callable input_method needs its result. Use '
                                      'reduce(r).error_bound, or reduce(tol=...).')
        return np.array(list(self._settled_bounds(self._master())))

    def reduce(self, r: int | tuple[int, int] | None = None, tol: float | tuple[float, float] | None = None,
               projection: str = 'sr') -> ReducedModel:
        """Return the reduced model.

        Parameters
        ----------
        r
            The orders `(k, l)` of the input's and of the initial state's part, one of which may be zero. Or their
            total, split so that `error_bound(1, 1)` is smallest; IRKA, ISRK and callables take the split of `'bt'`.
            With `tol`, these are the largest orders.
        tol
            A tolerance for each of `error_bound.input` and `error_bound.initial`, or one for both.
        projection
            As for :meth:`ShiftBTReductor.reduce`, for each part.

        Raises
        ------
        UnstableModelError
            If the model is not asymptotically stable.
        ValueError
            If there is neither `r` nor `tol`, or no order reaches `tol`.
        """
        check_request(r, tol, projection)
        r = None if r is None else _check_orders(r)
        master = self._master()
        (first, input), (second, initial) = self._realize(r or 0) if tol is None else self._meet_both(tol, r)
        first, second = (self._recast(master, part, projection) for part in (first, second))
        if projection != 'sr' and not callable(self._input_method):  # other coordinates round differently
            input = master.input_bound(self._parts[0].balancing, first)
        errors = self._free_errors(master, second, self._source) if np.isfinite(initial) else None
        if errors and projection != 'sr':
            initial = max(initial, self._estimated(errors))
        return self._model(master, [first, second], ErrorBound(input, initial), errors)

    def _meet_both(self, tol: Any, r: int | tuple[int, int] | None) -> list[tuple[Realization, float]]:
        tols = [checks.number(t, 'tol', above=0) for t in (_pair(tol, 'tol') if np.ndim(tol) else (tol, tol))]
        largest = r if isinstance(r, tuple) else (r, r)
        met = [self._meet(*request) for request in zip(self._parts, tols, largest, strict=True)]
        if isinstance(r, int) and sum(order for order, _ in met) > r:
            return self._realize(r)
        return [result for _, result in met]

    def _realize(self, r: int | tuple[int, int]) -> list[tuple[Realization, float]]:
        orders = self._split(r)
        if not any(part.rank for part in self._parts):
            self._parts[0].balancing.truncate(sum(orders), self.logger)  # says that there is nothing to keep
        return [part.realize(order, self.logger) for part, order in zip(self._parts, orders, strict=True)]

    def _split(self, r: int | tuple[int, int]) -> tuple[int, int]:
        if isinstance(r, tuple):
            return r
        first, second = self._parts
        if r >= first.rank + second.rank:
            return (first.rank, r - first.rank) if second.rank else (r, 0)
        best, chosen = np.inf, 0
        for k in range(min(r, first.rank), max(0, r - second.rank) - 1, -1):
            if first.guide(k) >= best:  # the input's bound only grows from here
                break
            if (total := first.guide(k) + second.guide(r - k)) < best:
                best, chosen = total, k
        return chosen, r - chosen

    def _meet(self, part: Part, tol: float, largest: int | None) -> tuple[int, tuple[Realization, float]]:
        """Return the lowest order that meets `tol`, with its model; methods other than BT start from BT's order."""
        top, best = part.rank if largest is None else min(part.rank, largest), np.inf
        for order in range(min(part.lowest_order(tol), top), top + 1):
            result = part.realize(order, self.logger)
            best = min(best, result[1])
            if result[1] <= tol or (order == top and largest is not None):
                return order, result
        raise self._out_of_reach(part.master, tol, best)


def _pair(values: Any, name: str) -> tuple[Any, Any]:
    if len(values) != 2:
        raise ValueError(f'{name} must be one number or a pair (input, initial), got {values!r}.')
    return values[0], values[1]


def _check_orders(r: Any) -> int | tuple[int, int]:
    if not np.ndim(r):
        return checks.integer(r, 'r')
    k, l = (checks.integer(order, 'each order in r', least=0) for order in _pair(r, 'r'))
    if k + l == 0:
        raise ValueError(f'At least one order in r must be positive, got {r!r}.')
    return k, l
