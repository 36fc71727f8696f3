"""What all reductors share: the work that they keep between calls, and the making of the reduced model.

A method takes a master, and reduces it with dense matrices to one or more parts. The `Workspace` ties those to the full
model, and the `Reductor` hands out the result.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.bt import GenericBTReductor
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_inhom._base import checks
from pymor_inhom._base.arrays import combine, inner
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._base.progress import task
from pymor_inhom._certificate.bound import is_pointwise
from pymor_inhom._certificate.certificate import Certificate, FreeErrorMap
from pymor_inhom._certificate.error_form import Form
from pymor_inhom._certificate.free_errors import FreeErrors
from pymor_inhom._certificate.maps import DeferredInitialMap, InitialMap
from pymor_inhom._certificate.master_form import MasterForm, master_form
from pymor_inhom._gramians.realization import Realization, idle_state, join, recast
from pymor_inhom._linalg.pencil.coordinates import Kind
from pymor_inhom._master.master import Master
from pymor_inhom._master.masters import Masters, MasterSource
from pymor_inhom._master.sharing import masters_of
from pymor_inhom._peak.reference import FullModelReference, Reference
from pymor_inhom._problem.problem import Problem
from pymor_inhom._problem.states import as_states
from pymor_inhom._problem.system import System
from pymor_inhom.models import ErrorBound, ReducedModel, reduced_model

_Value = TypeVar('_Value')

_LARGEST_LOSS = 1e4  # the most accuracy that is given up to have bases that are orthonormal in the user's units


class FullBases(NamedTuple):
    """The user's trial and test basis, and the full `states` that all reduced ones stand for."""

    V: Deferred[VectorArray]
    W: Deferred[VectorArray]
    states: Deferred[VectorArray]


class Reduction(NamedTuple):
    """All that makes up a reduced model. One that is no projection has no `bases`."""

    operators: dict[str, Operator | None]
    certificate: Certificate
    bases: FullBases | None


class Reductor(GenericBTReductor):
    """Keeps a problem, a :class:`Workspace` for its present matrices, and the bases of the last reduced model."""

    _slowest = 0.0  # the lowest rate that matters to the method
    _T = np.inf  # the end of the window that it works on
    _bases: FullBases | None = None

    def __init__(self, problem: Problem) -> None:
        # pyMOR's constructor would assert on user input, and demand values for the parameters of the initial data.
        self._problem = problem
        self.fom = problem.model
        self.mu = problem.mu
        self._last_workspace: Workspace | None = None
        self._check_matrices()

    def _check_matrices(self) -> None:
        """Refuse bad matrices at once, and not at the first reduction."""
        self._refresh()

    @task('Preparing the system')
    def _refresh(self) -> 'Workspace':
        """Start anew if the matrices were changed in place since the last call, or pyMOR's defaults were."""
        fingerprint = self._problem.fingerprint()
        if self._last_workspace is None or self._last_workspace.fingerprint != fingerprint:
            self._last_workspace = Workspace(self._problem, self._find_masters(), self._T, fingerprint)
        return self._last_workspace

    def _find_masters(self) -> Masters:
        return masters_of(self._problem, self._slowest)

    def __getstate__(self) -> dict[str, Any]:
        # Masters hold factorisations, which cannot be pickled. A copy finds them again through the model.
        return vars(self) | {'_last_workspace': None}

    @property
    def _workspace(self) -> 'Workspace':
        return self._last_workspace or self._refresh()

    @property
    def _masters(self) -> Masters:
        return self._workspace.masters

    @property
    def _states(self) -> VectorArray:
        """`X0` in working coordinates."""
        return self._workspace.X0

    @property
    def _system(self) -> System:
        return self._masters.system

    def _kept(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        return self._workspace.kept(key, compute)

    def _estimated(self, errors: Certificate) -> float:
        """Return the constant `initial` for a method that has no published one."""
        if errors.free_errors is None or len(self._states) == 0:
            return 0.0
        return errors.free_errors.get().bound()

    def _model(self, master: Master, parts: Sequence[Realization], bound: ErrorBound | None, errors: Certificate | None
               ) -> ReducedModel:
        """Return the model whose output is the sum of those of the parts; see :meth:`Workspace.reduction`."""
        return self._finish(self._workspace.reduction(master, parts, bound, errors))

    def _finish(self, reduction: Reduction) -> ReducedModel:
        self._bases = reduction.bases
        return reduced_model(self.fom, reduction.operators, reduction.certificate, self.mu)

    @property
    def V(self) -> VectorArray | None:
        """The trial basis of the last reduced model. For a large model, the first use may solve Lyapunov equations."""
        return self._bases.V.get() if self._bases else None

    @property
    def W(self) -> VectorArray | None:
        """The test basis of the last reduced model. For a large model, the first use may solve a Lyapunov equation."""
        return self._bases.W.get() if self._bases else None

    def hsv(self, r: int | None = None) -> Any:
        """Return the singular values that the method truncates, if there is one such sequence."""
        raise NotImplementedError(f'{type(self).__name__} has no one balancing for all orders. Use '
                                  'reduce(r).peak_error(), or plotting.plot_peak_error_by_order.')

    def error_bounds(self) -> np.ndarray:
        """Return the bounds of all orders, if they follow from the singular values."""
        return self.hsv()

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the full states for states `u` of the last reduced model."""
        if self._bases is None:
            raise ValueError('There is no basis to reconstruct with. Call reduce first; a method that is given as a '
                             'callable has none.')
        basis = self._bases.states.get()
        reduced_states = as_states(u, NumpyVectorSpace(len(basis)), 'u')
        return combine(basis, reduced_states.to_numpy())


def check_request(r: Any, tol: Any, projection: Any) -> None:
    if r is None and tol is None:
        raise ValueError('Give the order r, the tolerance tol, or both.')
    checks.choice(projection, 'projection', ('sr', 'bfsr', 'biorth'))


class Workspace:
    """What a reductor for the window `[0, T]` has derived from matrices with this `fingerprint`.

    Attributes
    ----------
    X0
        That of the problem, in working coordinates.
    """

    def __init__(self, problem: Problem, masters: Masters, T: float, fingerprint: Hashable) -> None:
        self.masters = masters
        self.fingerprint = fingerprint
        self._problem = problem
        self._T = T
        self._coordinates = masters.system.coordinates
        self._results: dict[Hashable, Any] = {}
        self.X0 = self._coordinates.inward(problem.X0, 'state')

    def kept(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Return the value of a function of the matrices and the `key`, which is computed once."""
        if key not in self._results:
            self._results[key] = compute()
        return self._results[key]

    @cached_property
    def reference(self) -> FullModelReference:
        """What the peak errors of all its models are measured against."""
        return FullModelReference(self.masters, self._problem.X0, self._T)

    def recast(self, master: Master, part: Realization, projection: str) -> Realization:
        """Return a balanced part in the coordinates of pyMOR's `projection`."""
        coordinates = master.full.coordinates

        def lift(U: VectorArray, kind: Kind) -> VectorArray:
            if kind == 'state':
                working = master.maps.trial(U, part, self._starts_for(master))
            else:
                working = master.maps.test_of(part)
            # In badly mixed units an orthonormal basis would lose the small components, so the scaled ones are used.
            if coordinates.gain >= _LARGEST_LOSS:
                return working
            return coordinates.outward(working, kind)

        return recast(part, projection, lift)

    def free_errors(self, master: Master, part: Realization, masters: MasterSource, pointwise: bool = False
                    ) -> Certificate:
        """Certify the free responses of the part of a model that the start enters, by the best of the `masters`.

        Nothing is computed until it is asked for.
        """
        X0, A, C = self.X0, part.standard().A, part.C
        state_map = self._initial_map(master, part.rows)
        reduced_X0 = state_map(self._problem.X0)

        @cache
        def form(best: Master) -> MasterForm:
            return master_form(best, A, C, pointwise=pointwise)

        def errors_of_X0() -> FreeErrors:
            return form(masters.get(X0)).measure(X0, reduced_X0)

        form_for_any_state = Deferred[Form](lambda: form(masters.get(None)))
        error_map = FreeErrorMap(self._coordinates, self.masters.system.E, state_map, form_for_any_state)
        return Certificate(free_errors=Deferred(errors_of_X0), free_error_map=error_map)

    def reduction(self, master: Master, parts: Sequence[Realization], bound: ErrorBound | None,
                  errors: Certificate | None, reference: Reference | None = None) -> Reduction:
        """Return the model whose output is the sum of those of the parts. Its certificate completes the `errors`.

        Its peak errors are measured against the `reference`, by default the workspace's.
        """
        problem = self._problem
        reference = reference or self.reference
        if not any(part.order for part in parts):
            parts = [*parts, idle_state(master.system)]
        whole = join(parts)

        settling = reference.settling
        if bound and settling:
            transient = settling.per_start(bound.horizon, is_pointwise(bound))
            bound = replace(bound, initial=bound.initial + transient)
        initial_map = self._initial_map(master, whole.rows)
        certificate = replace(errors or Certificate(), X0=initial_map(problem.X0), initial_map=initial_map,
                              mu=problem.matrix_values, bound=bound, reference=reference, horizon=self._T)

        matrices = {'A': whole.A, 'B': whole.B, 'C': whole.C, 'D': whole.D, 'E': whole.E}
        if isinstance(problem.model.D, ZeroOperator) and not whole.D.any():
            matrices['D'] = None
        operators = {name: None if M is None else NumpyMatrixOperator(M.copy()) for name, M in matrices.items()}
        bases = _full_bases(master, self._starts_for(master), parts)
        return Reduction(operators, certificate.with_start(problem.start), bases)

    def _starts_for(self, master: Master) -> VectorArray:
        """Return `X0` in the master's working coordinates. Those for a field are not the workspace's."""
        coordinates = master.full.coordinates
        if coordinates is self._coordinates:
            return self.X0
        return coordinates.inward(self._problem.X0, 'state')

    def _initial_map(self, master: Master, rows: VectorArray) -> InitialMap:
        """Return the map of full states, given the `rows` for the master's."""
        maps, coordinates = master.maps, master.full.coordinates
        if maps.has_test_basis:
            return InitialMap(coordinates, maps.rows(rows))

        def known(X: VectorArray) -> np.ndarray | None:
            states = maps.known_states(X)
            return None if states is None else inner(rows, states)

        return DeferredInitialMap(coordinates, Deferred(partial(maps.rows, rows)), known)


def _full_bases(master: Master, X0: VectorArray, parts: Sequence[Realization]) -> FullBases | None:
    """Return the bases in the user's coordinates, if all parts are projections."""
    if any(part.bases is None for part in parts):
        return None
    maps = master.maps
    outward = master.full.coordinates.outward

    @cache
    def working_trial() -> VectorArray:
        return cat_arrays([maps.trial(part.V, part, X0) for part in parts])

    def trial() -> VectorArray:
        return outward(working_trial(), 'state')

    def test() -> VectorArray:
        return outward(cat_arrays([maps.test_of(part) for part in parts]), 'test')

    def all_states() -> VectorArray:
        last = parts[-1]
        if last.added is None:
            return trial()
        added = combine(X0, last.added.coefficients) + maps.trial(last.added.offsets, last, X0)
        return outward(cat_arrays([working_trial(), added]), 'state')

    return FullBases(Deferred(trial), Deferred(test), Deferred(all_states))
