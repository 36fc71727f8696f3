"""What a user asks of `PeakErrorReductor`, checked once, and the form of the answers that it chooses from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu, Parameters, ParameterSpace

from pymor_inhom._base import checks
from pymor_inhom._base.text import rounded_up
from pymor_inhom._certificate.peak_error import coefficient_ranges, horizon_or_infinity, input_ranges, start_ranges
from pymor_inhom._peak.ranges import Ranges, RangesLike, as_ranges
from pymor_inhom._problem.conversion import as_lti
from pymor_inhom._problem.parameters import covers, needed_parameters, parsed
from pymor_inhom._problem.parametric.box import NO_BOX, Box
from pymor_inhom._problem.parametric.symmetric import require_matrices
from pymor_inhom._problem.problem import Problem, at_rest, pose
from pymor_inhom.reductors.base import Reduction

DISTANCE_SHARE = 0.05  # of a bound that may be due to the distance of a master that grows until it suffices
LOOSER_REQUEST = 'Choose a larger tol or narrower ranges, or give the order r.'
_ORDER_PRECISION = 25  # orders are told apart if they differ by one part in so many


@dataclass(frozen=True, eq=False)
class PeakRequest:
    """A problem, with all that its tolerance is to hold for. A model without parameters has an empty `box`.

    Attributes
    ----------
    coefficients
        The ranges for the columns of `X0`. With `own_start`, those for the terms of the model's start follow.
    own_start
        If the tolerance is for a start of the model's own that is not given in terms of `X0`.
    T
        The end of the window, which may be infinite.
    """

    problem: Problem
    box: Box
    inputs: Ranges
    coefficients: Ranges
    own_start: bool
    T: float


class Tolerances(NamedTuple):
    """One for each of the `outputs`, which is infinite if none was given, and one for the whole `field`, if any.

    A search treats the field as one more output, the last, whose error is the largest of all entries.
    """

    outputs: np.ndarray
    field: float | None = None

    @property
    def joined(self) -> np.ndarray:
        if self.field is None:
            return self.outputs
        return np.append(self.outputs, self.field)

    def with_nodes(self, count: int) -> np.ndarray:
        """Return those of the outputs, and then that of the field for so many of its entries."""
        return np.append(self.outputs, [self.field] * count)

    def offered(self, bounds: np.ndarray) -> str:
        """Return the bounds of all that has a tolerance as text, rounded up so that they can be asked for."""
        offers = []
        if np.isfinite(self.outputs).all():
            offers.append(f'{listed_bounds(bounds[:len(self.outputs)])} for the outputs')
        if self.field is not None:
            offers.append(f'{rounded_up(bounds[-1])} for the field')
        return ' and '.join(offers)

    def out_of_reach(self, cause: str, remedy: str) -> ValueError:
        asked = []
        if np.isfinite(self.outputs).all():
            asked.append('tol = ' + ', '.join(f'{tolerance:.3g}' for tolerance in _distinct(self.outputs)))
        if self.field is not None:
            asked.append(f'field_tol = {self.field:.3g}')
        return ValueError(f'The tolerance {" with ".join(asked)} is out of reach: {cause}. {remedy}')


class Candidate(NamedTuple):
    """A projection of the master, and a bound for each of the joined tolerances. `build` takes the `projection`."""

    order: int
    bound: np.ndarray
    build: Callable[[str], Reduction]


class CandidateSearch(Protocol):
    """Compresses the full model to a master, and looks among the projections of that."""

    def best(self, largest: int) -> Candidate:
        """Return the candidate of at most this order with the smallest bound that was found."""

    def smallest(self, tolerances: Tolerances, largest: int | None) -> Candidate:
        """Return a candidate of low order that meets the tolerances, or else the best one up to the `largest` order.

        Without that order, it may raise :meth:`Tolerances.out_of_reach` as soon as it knows that none will do.
        """


def order_step(r: int) -> int:
    """Return the least difference of orders near `r` that is worth the time of a further trial."""
    return 1 + r // _ORDER_PRECISION


def listed_bounds(bounds: np.ndarray) -> str:
    """Return the bounds as text, rounded up so that they can be asked for."""
    return ', '.join(rounded_up(bound) for bound in _distinct(bounds))


def _distinct(values: np.ndarray) -> np.ndarray:
    """Return one value if all outputs have the same."""
    return values[:1] if (values == values[:1]).all() else values


def checked_request(fom: Any, X0: Any, inputs: RangesLike | None, coefficients: RangesLike | None, T: float | None,
                    mu: Any, parameters: Mapping[str, RangesLike] | None) -> PeakRequest:
    """Return the request for the arguments of `PeakErrorReductor`."""
    problem, box = _pose_with_box(fom, mu, parameters)
    problem = problem.with_states(X0)
    input_limits = input_ranges(inputs, problem.model.dim_input)
    horizon = np.inf if T is None else horizon_or_infinity(T, problem.discrete)
    if coefficients is None:
        coefficient_limits = start_ranges(problem.start, len(problem.X0), problem.mu, box)
    else:
        coefficient_limits = coefficient_ranges(coefficients, len(problem.X0))
    own_start = coefficients is None and problem.start.states is not None
    return PeakRequest(problem, box, input_limits, coefficient_limits, own_start, horizon)


def _pose_with_box(fom: Any, mu: Any, parameters: Mapping[str, RangesLike] | None) -> tuple[Problem, Box]:
    if not parameters:
        return pose(fom, mu), NO_BOX
    model = as_lti(fom)
    require_matrices(model)
    box = _as_box(parameters, model.parameters)
    return at_rest(model, _other_values(model, box, mu)), box


def _as_box(ranges: Any, known: Parameters) -> Box:
    if isinstance(ranges, ParameterSpace):
        ranges = ranges.ranges
    if not isinstance(ranges, Mapping):
        raise TypeError(f"parameters must map names to ranges, as in {{'h': (5, 500)}}, got {ranges!r}.")
    low, high = {}, {}
    for name, given in ranges.items():
        if name not in known or name in ('t', 'input'):
            raise ValueError(f'parameters has the name {name!r}, but the parameters of the model are {known}.')
        label = f'parameters[{name!r}]'
        components = as_ranges(_for_each_component(given, known[name]), known[name], label, 'component')
        # Coordinates in the box are logarithmic, so they divide by a positive lower end.
        positive_ends = components.low[components.low > 0]
        checks.check_divisor(positive_ends.min(initial=1), f'A lower end of {label}')
        low[name] = components.low
        high[name] = components.high
    return Box(Mu(low), Mu(high))


def _for_each_component(given: Any, count: int) -> Any:
    """Return a list of ranges. One number, or one pair of them, stands for every component."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple):
        return [given] * count
    is_one_pair = len(given) == 2 and all(np.ndim(end) == 0 for end in given)
    return [given] * count if is_one_pair else given


def _other_values(model: LTIModel, box: Box, mu: Any) -> Mu:
    """Return the values of the parameters that are not in the box; those of the start may be left out."""
    others = Parameters({name: size for name, size in model.parameters.items() if name not in box.parameters})
    needed = Parameters({name: size for name, size in needed_parameters(model).items() if name in others})
    if isinstance(mu, Mapping | Mu):
        both = sorted(box.parameters.keys() & set(mu.keys()))
        if both:
            raise ValueError(f'{both} are both in parameters and in mu. Give each name a range or a value.')
    values = parsed(mu, others, needed)
    if isinstance(values, Mu) and covers(values, needed):
        return values
    raise ValueError(f'The model has the parameters {model.parameters}, but mu is {mu}. Give {needed} a range in '
                     'parameters, or constant values in mu.')
