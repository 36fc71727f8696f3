"""The one record of what a reduced model knows beyond its matrices. Pickles, `save` and `export` all read it."""

import dataclasses
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.deferred import Deferred
from pymor_inhom._certificate.bound import ErrorBound
from pymor_inhom._certificate.error_form import Form
from pymor_inhom._certificate.free_errors import FreeErrors
from pymor_inhom._certificate.maps import InitialMap, StateMap
from pymor_inhom._linalg.pencil.coordinates import Coordinates
from pymor_inhom._peak.box import BoxReference
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._peak.reference import Reference
from pymor_inhom._problem.field import NO_FIELD, Field
from pymor_inhom._problem.parametric.box import NO_BOX, Box
from pymor_inhom._problem.states import Start, fix


@dataclass(frozen=True, eq=False)
class FreeErrorMap:
    """The map from any states of the full model to the errors of the reduced model's free responses."""

    coordinates: Coordinates
    E: Operator
    state_map: StateMap
    form: Deferred[Form]

    def __call__(self, states: VectorArray) -> FreeErrors:
        return self.form.get().measure(self.coordinates.inward(states, 'state'), self.state_map(states))


@dataclass(frozen=True, eq=False)
class OwnStates:
    """Stands for the full states of a start that is not given in terms of `X0`.

    Attributes
    ----------
    reduced, norms
        Their images, and their norms in working coordinates.
    free_errors, reference
        As in :class:`Certificate`. The initial states of this reference are `X0` and then the own ones.
    """

    reduced: np.ndarray
    norms: np.ndarray
    free_errors: Deferred[FreeErrors] | None = None
    reference: Reference | None = None


@dataclass(frozen=True, eq=False)
class Certificate:
    """The ties of a reduced model to the full one. From `bound` on, they hold for the reductor's matrices only.

    Attributes
    ----------
    X0
        The reduced initial basis.
    initial_map
        The map of any full state. It holds vectors of full order.
    start
        The full model's counterpart of the reduced model's initial data, whose states are :class:`OwnStates` if it has
        any. It is `None` if that counterpart is unknown.
    mu, box
        The values at which the matrices were reduced, and the ranges of the parameters that they still have.
    bound
        Gives the input's share of the error, and the norm.
    a_priori
        If `bound` is the model's `error_bound`. Otherwise it serves the running estimate alone.
    free_errors
        The errors of the free responses from the columns of `X0`. They are of reduced size.
    free_error_map
        The same for any state. It holds vectors of full order.
    reference
        Gives the master against which errors in the outputs' units are measured.
    inputs, coefficients, horizon
        The ranges that the model was reduced for, if any, and the end of the window.
    field
        Gives the whole field, if the model was reduced for it. The masters of the reference then have it too.
    """

    X0: np.ndarray | None = None
    initial_map: InitialMap | None = None
    start: Start | None = None
    mu: Mu = dataclasses.field(default_factory=Mu)
    box: Box = NO_BOX
    bound: ErrorBound | None = None
    a_priori: bool = True
    free_errors: Deferred[FreeErrors] | None = None
    free_error_map: FreeErrorMap | None = None
    reference: Reference | None = None
    inputs: Ranges | None = None
    coefficients: Ranges | None = None
    horizon: float = np.inf
    field: Field | None = None

    def __repr__(self) -> str:
        return 'Certificate(...)'

    @property
    def own(self) -> OwnStates | None:
        return self.start.states if self.start else None

    @property
    def has_master(self) -> bool:
        return self.reference is not None

    @property
    def has_bounds(self) -> bool:
        return bool(self.bound or self.free_errors or self.has_master)

    def required_field(self) -> Field:
        if self.field is None:
            raise ValueError(NO_FIELD)
        return self.field

    def initial_data(self) -> Operator:
        """Return the reduced model's counterpart of the start."""
        assert self.start is not None and self.X0 is not None
        return self.start.as_operator(self.own.reduced if self.own else self.X0)

    def with_start(self, start: Start) -> 'Certificate':
        """Return the certificate for a start of the full model. Work of full order is left until it is needed."""
        states = start.states
        if not isinstance(states, VectorArray):
            return replace(self, start=start)
        assert self.initial_map is not None
        norms = self.initial_map.coordinates.inward(states, 'state').norm()
        own = OwnStates(self.initial_map(states), norms)
        if self.free_error_map:
            own = replace(own, free_errors=Deferred(partial(self.free_error_map, states)))
        if self.reference:
            own = replace(own, reference=self.reference.extended(states))
        return replace(self, start=replace(start, states=own))

    def with_box_reference(self, reference: BoxReference) -> 'Certificate':
        """Return the certificate with this reference, whose master holds the states of the start too."""
        start = self.start
        if start and self.own:
            start = replace(start, states=replace(self.own, reference=reference.with_own_start()))
        return replace(self, start=start, reference=reference)

    def at(self, values: Mu) -> 'Certificate':
        """Return the certificate of the model in which these values have replaced the parameters of the box."""
        mu = self.mu.with_(**values)
        fixed = replace(self, mu=mu, box=NO_BOX)
        if self.reference:
            fixed = replace(fixed, reference=self.reference.fixed(values))
        if self.start is None:
            return fixed
        own = self.own
        if own and own.reference:
            own = replace(own, reference=own.reference.fixed(values))
        coefficients = [fix(coefficient, mu) for coefficient in self.start.coefficients]
        return replace(fixed, start=Start(own, coefficients))

    def without_bounds(self, change: np.ndarray | None = None) -> 'Certificate':
        """Return what remains for other matrices, whose state is the old one, or `change` times that."""
        X0, initial_map, start = self.X0, self.initial_map, self.start
        if change is not None and X0 is not None:
            X0 = change @ X0
        if change is not None and initial_map:
            initial_map = initial_map.followed_by(change)
        if start and self.own:
            reduced = self.own.reduced if change is None else change @ self.own.reduced
            start = replace(start, states=OwnStates(reduced, self.own.norms))
        return Certificate(X0, initial_map, start, self.mu, self.box)


def certificate_of(model: LTIModel) -> Certificate:
    """Return the certificate of any model; an empty one if no reductor of ours made it."""
    return getattr(model, 'certificate', None) or Certificate()
