"""What all reductors share: their problem, the choice of order, and the making of the reduced model."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
from pymor.operators.constructions import ZeroOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.bt import GenericBTReductor
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_inhom._base import checks
from pymor_inhom._base.arrays import combine, frobenius, serial_blas
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._certificate.certificate import Certificate, FreeError, Guarantee
from pymor_inhom._certificate.error_form import ErrorForm, error_form
from pymor_inhom._certificate.maps import InitialMap
from pymor_inhom._certificate.peak.ranges import Ranges
from pymor_inhom._gramians.balancing import Balancing
from pymor_inhom._gramians.columns import Columns
from pymor_inhom._gramians.realization import Realization, idle_state, join, recast
from pymor_inhom._gramians.sharing import Gramians, gramians_of
from pymor_inhom._master.peak_sharing import PeakMasters
from pymor_inhom._problem.channels import channels_of
from pymor_inhom._problem.conversion import default_input
from pymor_inhom._problem.problem import Problem
from pymor_inhom._problem.states import as_states
from pymor_inhom._problem.system import System
from pymor_inhom.models import ErrorBound, ReducedModel, estimator_for
from pymor_inhom.solvers._dense.schur import SMALL
from pymor_inhom.solvers._lyapunov.factor import Factor

# Gives the form of the free response's error for the matrices A and C of a reduced model.
FormBuilder = Callable[[np.ndarray, np.ndarray], ErrorForm]

_FIRST_ACCURACY = 1e-3  # of iterative factors: cheap, yet enough to see roughly how the singular values decay
_ITERATION_SHARE = 1e-3  # of an error bound that may be due to factors which are not iterated to the end


class Reductor(GenericBTReductor):
    """A method says what it balances, in `_balancing`, and what it makes of the truncation, in `_reduce`.

    Whatever a method derives from the matrices is a `cached_property`, so that it can be forgotten as one.
    """

    _slowest = 0.0  # the lowest rate that matters to the method
    _wanted = 0.0  # the accuracy to ask of the factors; zero for all that they can give
    _reached = 0.0  # that of the factors in use, likewise
    _last_accuracy = 1e-9  # beyond it, so little is left to do that going on later would cost more than it saves
    _T = np.inf  # the end of the window that it works on
    _beta: float | None = None  # its weight of the inputs against the initial states, if it has one

    def __init__(self, problem: Problem) -> None:
        # pyMOR's constructor would assert on user input, and demand values for the parameters of the initial data.
        self._problem = problem
        self.fom = problem.model
        self.mu = problem.mu
        self.V: VectorArray | None = None
        self.W: VectorArray | None = None
        self._basis: VectorArray | None = None
        self._fingerprint = problem.fingerprint()
        _ = self._system  # bad matrices are refused at once

    def _derived(self) -> set[str]:
        return {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}

    def _refresh(self) -> None:
        """Forget all results if the matrices were changed in place since, or pyMOR's defaults were."""
        fingerprint = self._problem.fingerprint()
        if fingerprint != self._fingerprint:
            for name in self._derived():
                delattr(self, name)
            self._fingerprint = fingerprint
            self._reached = 0.0

    def _solve(self, gramians: Gramians) -> list[Factor]:
        """Return the factors for `C`, `B` and `E X0`, as accurate as they are wanted."""
        factors = gramians.factors(self._states, self._wanted)
        self._reached = max(factor.tol for factor in factors)
        return factors

    def _demand(self, accuracy: float) -> None:
        """Forget what was derived from factors that were less accurate than this."""
        self._wanted = accuracy
        if accuracy < self._reached:
            for name in self._derived() - {'_gramians'}:
                delattr(self, name)
            self._reached = 0.0

    def _refine(self, r: int | None, tol: float | None) -> None:
        """Have the factors iterated until their error is a negligible share of the bound that is asked for."""
        self._demand(_FIRST_ACCURACY)
        # The balancing for no order comes first, as that for r may take a search.
        for order in (None,) if tol else (None, r):
            while True:
                balancing = self._balancing(order)
                tail = 0.0 if r is None else 2 * balancing.values[r:].sum()
                allowed = _ITERATION_SHARE * max(tail, tol or 0.0)
                if self._reached == 0 or balancing.iteration <= allowed:
                    break
                accuracy = self._reached * allowed / balancing.iteration / 4
                self._demand(accuracy if accuracy > self._last_accuracy else 0.0)
        if tol and self._reached:
            bounds = self._bounds()[:r]
            close_call = ((tol < bounds) & (bounds < (1 + 3 * _ITERATION_SHARE) * tol)).any()
            if close_call or (r is None and bounds.min() > tol):
                self._demand(0.0)

    def __getstate__(self) -> dict[str, Any]:
        # Results hold factorisations, which cannot be pickled. A copy finds them again through the model.
        derived = self._derived()
        return {name: value for name, value in vars(self).items() if name not in derived}

    @cached_property
    def _gramians(self) -> Gramians:
        return gramians_of(self._problem, self._slowest)

    @property
    def _system(self) -> System:
        return self._gramians.system

    @cached_property
    def _states(self) -> VectorArray:
        """`X0` in working coordinates."""
        return self._system.coordinates.inward(self._problem.X0, 'state')

    @cached_property
    def _factors(self) -> list[Factor]:
        """The Gramians' factors for `C`, `B` and `E X0`."""
        return self._solve(self._gramians)

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self._system, self._factors)

    @cached_property
    def _masters(self) -> PeakMasters:
        return PeakMasters(self._system, self._problem.X0, horizon=self._T)

    def _balancing(self, r: int | None) -> Balancing:
        raise NotImplementedError

    def _reduce(self, r: int, projection: str) -> ReducedModel:
        raise NotImplementedError

    def _bounds(self) -> np.ndarray:
        """Return the input's constant for the orders 1, 2, 3, ..., as expected where it is yet to be measured."""
        return self._balancing(None).expected[1:]

    def _coarse(self) -> np.ndarray:
        """Tell for each of the `_bounds` if it is yet to be measured."""
        balancing = self._balancing(None)
        return (balancing.expected < balancing.bounds)[1:]

    def _measured(self, r: int) -> float:
        """Return the input's constant of the model of order `r`."""
        balancing = self._balancing(r)
        return self._gramians.input_bound(balancing, balancing.truncate(r))

    def _settled_bounds(self, tol: float = np.inf) -> Iterator[float]:
        """Yield the bounds for the orders 1, 2, 3, ... Those above `tol` are only as expected, which saves time."""
        measured, minimal = 0.0, False
        for r, (expected, coarse) in enumerate(zip(self._bounds(), self._coarse(), strict=True), start=1):
            if not coarse or expected > tol:
                yield float(expected)
                continue
            if not minimal:  # all higher orders give the minimal model again
                with serial_blas(self.fom.order < SMALL):
                    measured = self._measured(r)
                minimal = r >= max(self._balancing(r).rank, self._balancing(r + 1).rank)
            yield max(float(expected), measured)

    def _order_for(self, tol: float, largest: int | None) -> int:
        """Return the lowest order that meets `tol`, but at most `largest`."""
        best = np.inf
        for r, bound in enumerate(islice(self._settled_bounds(tol), largest), start=1):
            if bound <= tol:
                return r
            best = min(best, bound)
        if largest is None:
            raise self._out_of_reach(tol, best)
        return largest

    def _out_of_reach(self, tol: float, best: float) -> ValueError:
        """Return the error for a tolerance below the `best` bound, which names `beta` if that is the only cause."""
        problem = (f'The tolerance tol = {tol:.3g} is out of reach: the smallest bound that the accuracy of the '
                   f'Gramians supports is {best:.3g}.')
        if self._beta and len(self._system.B) and np.isfinite(best):
            floor = self._balancing(None).bounds[-1]
            floor_of_inputs = self._columns.balance([self._columns.B]).bounds[-1]
            if 0 < 2 * best * floor_of_inputs < tol * floor:  # at equal weights, the floors of both add up
                return ValueError(f'{problem} The cause is beta = {self._beta:g}, which does not fit the units: the '
                                  'initial states outweigh the inputs. Set beta to the expected ratio ||u|| / ||z0||; '
                                  f'both weigh alike at about {self._beta * floor / floor_of_inputs:.2g} here. '
                                  'Or use PeakErrorReductor, which has no beta.')
        return ValueError(f'{problem} Choose a larger tol, or give the order r.')

    def hsv(self, r: int | None = None) -> np.ndarray:
        """Return the singular values that the method truncates. `r` matters only where they depend on the order."""
        r = None if r is None else checks.integer(r, 'r')
        self._refresh()
        self._demand(0.0)
        return self._balancing(r).values.copy()

    def error_bounds(self) -> np.ndarray:
        """Return an array whose entry `r - 1` is an upper bound of `reduce(r).error_bound.input` from now on."""
        self._refresh()
        self._demand(0.0)
        return np.array(list(self._settled_bounds()))

    def reduce(self, r: int | None = None, tol: float | None = None, projection: str = 'sr') -> ReducedModel:
        """Return the reduced model.

        Parameters
        ----------
        r
            The number of balanced states, or their largest number if there is a `tol`. An order above the numerical
            rank gives the minimal model, with a warning.
        tol
            Choose the lowest order whose `error_bound.input` is at most this.
        projection
            As in pyMOR: `'sr'` gives balanced coordinates, `'bfsr'` orthonormal `V` and `W`, and `'biorth'`
            orthonormal `V` with `W^T E V = I`. The input-output behaviour is the same.

        Raises
        ------
        UnstableModelError
            If the method needs a stable model and gets another.
        ValueError
            If there is neither `r` nor `tol`, or no order reaches `tol`.
        ConvergenceError
            If a Gramian could not be computed.
        """
        check_request(r, tol, projection)
        r = None if r is None else checks.integer(r, 'r')
        tol = None if tol is None else checks.number(tol, 'tol', above=0)
        self._refresh()
        with serial_blas(self.fom.order < SMALL):
            self._refine(r, tol)
            order = (r or 0) if tol is None else self._order_for(tol, r)
            rom = self._reduce(order, projection)
        if tol and r is None and rom.error_bound and rom.error_bound.input > tol:
            raise self._out_of_reach(tol, rom.error_bound.input)
        return rom

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the full states for states `u` of the last reduced model."""
        if self._basis is None:
            raise ValueError('There is no basis to reconstruct with. Call reduce first; a method that is given as a '
                             'callable has none.')
        return combine(self._basis, as_states(u, NumpyVectorSpace(len(self._basis)), 'u').to_numpy())

    def _recast(self, part: Realization, projection: str) -> Realization:
        return recast(part, projection, self._system.coordinates)

    def _free_error(self, part: Realization, form: FormBuilder | None = None) -> FreeError:
        """Return the free error of the part of a model that responds to the initial state; by default for all time."""
        system = self._system
        build = partial(form or partial(error_form, self._gramians), part.standard().A, part.C)
        return FreeError(system.coordinates, system.E, InitialMap(system.coordinates, part.rows), Deferred(build))

    def _estimated(self, free_error: FreeError) -> float:
        """Return the constant `initial` for a method that has no published one."""
        X0 = self._problem.X0
        return free_error.measure(X0).bound() if len(X0) else 0.0

    def _published(self, initial: float, balancing: Balancing, r: int, free_error: FreeError) -> float:
        """Return a published constant `initial`, which knows nothing of rounding and so is checked where tiny."""
        if frobenius(self._problem.X0) == 0:
            return 0.0
        return max(initial, self._estimated(free_error)) if balancing.is_tiny(r) else initial

    def _model(self, parts: Sequence[Realization], bound: ErrorBound | None, free_error: FreeError | None,
               a_priori: bool = True, ranges: tuple[Ranges | None, Ranges | None] = (None, None)) -> ReducedModel:
        """Return the model whose output is the sum of those of the parts, and keep its bases."""
        problem, fom = self._problem, self.fom
        whole = join(parts)
        if whole.order == 0:
            whole = join([whole, idle_state(self._system)])
        self._keep_bases(whole)

        initial_map = InitialMap(self._system.coordinates, whole.rows)
        X0 = initial_map(problem.X0)
        basis_errors = Deferred(partial(free_error.measure, problem.X0)) if free_error else None
        guarantee = Guarantee(bound, a_priori, basis_errors, free_error, self._masters, *ranges, self._T)
        certificate = Certificate(X0, initial_map, problem.start, guarantee, problem.matrix_values)

        initial_data = None
        if fom.T is not None:
            start = problem.start
            initial_data = start.as_operator(X0 if start.states is None else initial_map(start.states))
        stepper = fom.time_stepper
        if getattr(stepper, 'solver', None):  # it was chosen for the full model's operators
            stepper = stepper.with_(solver=None)
        A, B, C = (NumpyMatrixOperator(M.copy()) for M in (whole.A, whole.B, whole.C))
        D = None if isinstance(fom.D, ZeroOperator) and not whole.D.any() else NumpyMatrixOperator(whole.D.copy())
        E = None if whole.E is None else NumpyMatrixOperator(whole.E.copy())
        return ReducedModel(A, B, C, D, E, sampling_time=fom.sampling_time, T=fom.T, initial_data=initial_data,
                            time_stepper=stepper, num_values=fom.num_values, error_estimator=estimator_for(certificate),
                            name=f'{fom.name}_reduced', default_input=default_input(fom, problem.mu),
                            certificate=certificate, channels=channels_of(fom))

    def _keep_bases(self, whole: Realization) -> None:
        outward = self._system.coordinates.outward
        self.V = self.W = self._basis = None
        if whole.V is None or whole.W is None:
            return
        self.V = outward(whole.V, 'state')
        self.W = outward(whole.W, 'test')
        self._basis = self.V.copy() if whole.extra is None else cat_arrays([self.V, outward(whole.extra, 'state')])


def check_request(r: Any, tol: Any, projection: Any) -> None:
    if r is None and tol is None:
        raise ValueError('Give the order r, the tolerance tol, or both.')
    checks.choice(projection, 'projection', ('sr', 'bfsr', 'biorth'))
