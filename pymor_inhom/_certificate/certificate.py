"""All that a reduced model knows of its origin."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import combine
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._certificate.bound import ErrorBound
from pymor_inhom._certificate.error_form import Errors, Form
from pymor_inhom._certificate.maps import InitialMap, StateMap
from pymor_inhom._certificate.peak.over_box import OverBox
from pymor_inhom._certificate.peak.ranges import Ranges
from pymor_inhom._master.peak_sharing import PeakMasters
from pymor_inhom._problem.box import NO_BOX, Box
from pymor_inhom._problem.states import Start, fix
from pymor_inhom.solvers._pencil.prepare import Coordinates


@dataclass(frozen=True, eq=False)
class FreeError:
    """The error of a reduced model's free response, for any state of the full model."""

    coordinates: Coordinates
    E: Operator
    state_map: StateMap
    form: Deferred[Form]

    def measure(self, states: VectorArray) -> Errors:
        """Return the errors for states in the user's coordinates."""
        return self.form.get().measure(self.coordinates.inward(states, 'state'), self.state_map(states))


@dataclass(frozen=True, eq=False)
class Guarantee:
    """What is known of the error. It holds for the matrices that the reductor made, and for no others.

    Attributes
    ----------
    bound
        Gives the input's share of the error, and the norm.
    a_priori
        If `bound` is the model's `error_bound`. Otherwise it serves the running estimate alone.
    basis_errors
        The errors of the free responses from the columns of `X0`. They are of reduced size.
    free_error
        The same for any state, which takes vectors of full order.
    masters
        Gives the master model, against which errors in the outputs' units are measured.
    inputs, coefficients
        The ranges that the model was reduced for, if any.
    horizon
        The end of the window that it was reduced for.
    over_box
        In place of `masters`, for a model that has a box of parameters.
    """

    bound: ErrorBound | None = None
    a_priori: bool = True
    basis_errors: Deferred[Errors] | None = None
    free_error: FreeError | None = None
    masters: PeakMasters | None = None
    inputs: Ranges | None = None
    coefficients: Ranges | None = None
    horizon: float = np.inf
    over_box: OverBox | None = None


@dataclass(frozen=True, eq=False)
class DescribedStates:
    """All that a reduced model needs to know of some full states. In a loaded model it stands in for them.

    Attributes
    ----------
    reduced
        Their images.
    norms
        Their norms in working coordinates.
    errors
        Those of their free responses.
    masters
        Gives the master whose initial states are `X0` and then these.
    """

    reduced: np.ndarray
    norms: np.ndarray
    errors: Deferred[Errors] | None
    masters: PeakMasters | None


@dataclass(frozen=True, eq=False)
class Certificate:
    """The ties of a reduced model to the full one.

    Attributes
    ----------
    X0
        The reduced initial basis.
    initial_map
        The map of any full state. It holds vectors of full order.
    start
        The full model's counterpart of the reduced model's initial data; `None` if that is unknown.
    guarantee
        `None` once `B`, `C`, `D` or the sampling time was changed.
    mu
        The values at which the matrices were reduced.
    box
        The ranges of the parameters that they still have.
    """

    X0: np.ndarray | None = None
    initial_map: InitialMap | None = None
    start: Start | None = None
    guarantee: Guarantee | None = None
    mu: Mu = field(default_factory=Mu)
    box: Box = NO_BOX

    def __repr__(self) -> str:
        return 'Certificate(...)'

    @property
    def valid(self) -> Guarantee | None:
        """The guarantee, if the start is known too."""
        return self.guarantee if self.start else None

    def describe(self, states: VectorArray | DescribedStates) -> DescribedStates:
        """Return what is known of the states of a start. The work of full order is left until it is needed."""
        if isinstance(states, DescribedStates):
            return states
        assert self.guarantee is not None and self.initial_map is not None
        free_error, masters = self.guarantee.free_error, self.guarantee.masters
        norms = self.initial_map.coordinates.inward(states, 'state').norm()
        errors = Deferred(partial(free_error.measure, states)) if free_error else None
        return DescribedStates(self.initial_map(states), norms, errors, masters.extended(states) if masters else None)

    def at(self, values: Mu) -> 'Certificate':
        """Return the certificate of the model in which these values have replaced the parameters of the box."""
        mu, start, guarantee = self.mu.with_(**values), self.start, self.guarantee
        start = start and replace(start, coefficients=[fix(c, mu) for c in start.coefficients])
        if guarantee and guarantee.over_box:
            assert self.X0 is not None
            master, given = guarantee.over_box.master_at(values), slice(self.X0.shape[1])
            own = PeakMasters.of(replace(master, X0=master.X0[:, given],
                                         initial_distance=master.initial_distance[:, given]))
            guarantee = replace(guarantee, masters=own, over_box=None)
            if start and isinstance(start.states, DescribedStates):
                start = replace(start, states=replace(start.states, masters=PeakMasters.of(master)))
        return replace(self, start=start, guarantee=guarantee, mu=mu, box=NO_BOX)

    def in_basis(self, change: np.ndarray) -> 'Certificate':
        """Return what remains for other matrices, whose state is `change` times the old one."""
        X0 = None if self.X0 is None else change @ self.X0
        initial_map = self.initial_map and replace(self.initial_map, rows=combine(self.initial_map.rows, change.T))
        return replace(self, X0=X0, initial_map=initial_map, guarantee=None)


def certificate_of(model: LTIModel) -> Certificate:
    """Return the certificate of any model; an empty one if no reductor of ours made it."""
    return getattr(model, 'certificate', None) or Certificate()
