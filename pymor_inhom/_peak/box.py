"""The peak error of a parametric model: its master at one value, and the search of the box. See docs/parameters.md.

A bound at one value takes some hundredths of a second. So the search follows a quick estimate from sampled step
responses, and only the worst values that it finds get a bound.
"""

import dataclasses
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray
from scipy.special import exprel

from pymor_inhom._base.arrays import right_svd, wrap
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.progress import task
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._compressors.box.master import BoxMaster
from pymor_inhom._compressors.box.modes import SymmetricMaster, SymmetricModes
from pymor_inhom._linalg.dense.schur import SMALL
from pymor_inhom._peak.error_system import for_tolerances, peak_error
from pymor_inhom._peak.field.box import BoxField, Projected, with_further_outputs, without_further_outputs
from pymor_inhom._peak.field.nodes import watched_rows
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._peak.reference import Reference, StoredReference, require_window
from pymor_inhom._peak.sampling import sampled_peak
from pymor_inhom._problem.dense_model import DenseModel, PeakMaster
from pymor_inhom._problem.field import Field
from pymor_inhom._problem.parametric.box import Box, Point
from pymor_inhom._problem.parametric.coefficients import StretchedBox
from pymor_inhom._problem.parametric.cube_search import CubeSearch, samples
from pymor_inhom._problem.parametric.symmetric import Boundary, SymmetricModel

# A fitted error has many peaks of nearly the same height, and most of them lie on edges of the box.
_INNER_SAMPLES = 32  # for each dimension of the box
_FACE_SAMPLES = 16  # times the square of the dimension
_CLIMBS = 2  # for each output, times one more than the dimension
_DISTANCE_SAMPLES = 2  # inner ones for each dimension; the distance is a small share of the bound, and costs more
_KEPT_BYTES = 2**28  # of the master's responses, which the next search needs again
_TIME_STEP = 1 / 8  # in log t; a variation is then sampled to about 0.2%
_FIRST_TIME = 0.1  # in units of the shortest time constant
_LAST_TIME = 5.0  # in units of the longest one
_NODE_CHECKS = 4  # points at which all nodes are sampled after a search, times one more than the dimension
_SEARCH_MARGIN = 1.01  # above the bounds that the search has found, since it follows samples and stops on a lattice
RATE_OFFSET = 1e-7  # two rates that differ by this share give the limit of a divided difference to half the digits
_logger = get_logger('pymor_inhom.box')


@dataclass(frozen=True, eq=False)
class BoxReference(Reference):
    """The reference of a parametric model.

    Attributes
    ----------
    master, reduced
        The master, and the reduced model in symmetric form.
    starts
        It answers for so many of their initial states, the first ones. The others are a start outside `X0`.
    found
        The results of searches, by their :func:`search_key`: a bound for each output, and then one for any field.
    field, V
        The master's field, if the model has one, and then the basis of the reduced model in the master.
    """

    master: BoxMaster
    reduced: SymmetricModel
    box: Box
    starts: int
    found: dict[bytes, np.ndarray] = dataclasses.field(default_factory=dict)
    field: BoxField | None = None
    V: np.ndarray | None = None

    def at(self, mu: Mu, T: float) -> PeakMaster:
        require_window(self.master.growth, T)
        with serial_blas(self.master.model.order < SMALL):
            return master_at(self.master, mu, self.field, slice(self.starts))

    def largest_error(self, rom: LTIModel, X0: np.ndarray, inputs: Ranges, coefficients: Ranges, T: float
                      ) -> np.ndarray:
        """Return the largest bound of each output that a search of the box finds."""
        return self._search(inputs, coefficients, T)[:rom.dim_output].copy()

    def largest_field_error(self, rom: LTIModel, field: Field, X0: np.ndarray, inputs: Ranges, coefficients: Ranges,
                            T: float) -> np.ndarray:
        """Return the largest bound of any entry for all of them, since only that one is searched for."""
        return np.full(len(field), self._search(inputs, coefficients, T)[-1])

    def _search(self, inputs: Ranges, coefficients: Ranges, T: float) -> np.ndarray:
        require_window(self.master.growth, T)
        coefficients = coefficients.padded(self.reduced.X0.shape[1])
        key = search_key(inputs, coefficients, T)
        if key not in self.found:
            stretched = StretchedBox(self.box, self.master.model.coefficients)
            errors = SampledErrors(self.master, stretched, inputs, coefficients, T, field=self.field)
            reduced = Projected(self.reduced, np.zeros((0, 0)) if self.V is None else self.V)
            with serial_blas(self.master.model.order < SMALL):
                self.found[key] = errors.bound(reduced, errors.search(reduced))
        return self.found[key]

    def fixed(self, mu: Mu) -> Reference:
        return StoredReference(self.at(mu, T=0.0))  # the master is the same for every window

    def extended(self, states: VectorArray) -> Reference:
        return StoredReference(None, 'Over a box of parameters the error is known for the starts that the model was '
                                     'reduced for. Give the start by its coefficients in X0.')

    def with_own_start(self) -> 'BoxReference':
        """Return the reference for all initial states of the master, those beyond `X0` too."""
        return replace(self, starts=self.reduced.X0.shape[1])


def search_key(inputs: Ranges, coefficients: Ranges, T: float) -> bytes:
    """Return all that a search depends on, in a form that can be looked up and saved."""
    return np.concatenate([inputs.low, inputs.high, coefficients.low, coefficients.high, [T]]).tobytes()


def master_at(master: BoxMaster, mu: Mu, field: BoxField | None = None, starts: slice = slice(None)) -> PeakMaster:
    """Return the master at one value, in the coordinates of its modes, followed by the states of the boundary."""
    modes, boundary = master.modes(mu), master.model.boundary
    n, m = len(modes.rates), master.model.dim_input
    B, coupling = np.hsplit(modes.B, [m])
    D, boundary_C = np.hsplit(modes.D, [m])
    boundary_B = boundary.B.at(mu)
    A = np.diag(-np.append(modes.rates, boundary.rates))
    A[:n, n:] = coupling
    B = np.vstack([B, boundary_B])
    X0 = np.vstack([modes.X0, boundary.X0])

    def with_outputs(C: np.ndarray, D: np.ndarray, distance: np.ndarray) -> PeakMaster:
        # A state of the boundary acts like an input, whose size follows from the true inputs and the starts.
        of_inputs, of_boundary, of_starts = np.hsplit(distance, [m, m + len(boundary.rates)])
        steady_gain = np.abs(boundary_B / boundary.rates[:, None])
        initial_distance = of_starts + of_boundary @ np.abs(boundary.X0)
        return PeakMaster(A, B, C, D, X0[:, starts], discrete=False, growth=master.growth,
                          input_distance=of_inputs + of_boundary @ steady_gain,
                          initial_distance=initial_distance[:, starts])

    residuals = master.residuals(mu, modes)
    of_outputs = with_outputs(np.hstack([modes.C, boundary_C]), D, residuals.distance)
    if field is None:
        return of_outputs
    of_any_entry = residuals.field_shares.sum(axis=0)

    def of_field() -> PeakMaster:
        rows = field.rows(modes.shapes)
        return with_outputs(rows, np.zeros((len(rows), m)), np.tile(of_any_entry, (len(rows), 1)))

    return replace(of_outputs, field=Deferred(of_field))


class SampledErrors:
    """Step responses on a logarithmic grid of times, from which peak errors are estimated.

    Errors come with an entry for each output, and then the largest of the `field`, if there is one. `farthest` are the
    points at which the master's distance is largest for these ranges, if they are known.

    Attributes
    ----------
    nodes
        The entries of the field that estimates watch. A bound adds to them if it finds others that are worse.
    """

    def __init__(self, master: BoxMaster, box: StretchedBox, inputs: Ranges, coefficients: Ranges, T: float,
                 farthest: list[Point] | None = None, field: BoxField | None = None) -> None:
        self.master = master
        self.box = box
        self.coefficients = coefficients
        self._times = time_grid(master, T)
        self._inputs = inputs
        self.T = T
        self._farthest = farthest
        self._field = field
        self._weights = column_weights(inputs, coefficients)
        self._whole = Projected(master.model, np.eye(master.model.order))
        self.nodes = np.zeros(0, dtype=int)
        if field is not None:
            self.nodes = watched_rows(field.rows(self._whole.V), self._typical_directions())
        self.estimate_against(self._whole)

    def watching(self, projected: Projected) -> SymmetricModel:
        """Return the model with the watched nodes as further outputs."""
        if self._field is None:
            return projected.model
        return self._field.watching(self.nodes, projected)

    @task('Searching the box for the largest error')
    def search(self, reduced: Projected) -> CubeSearch:
        """Return the finished search for the largest estimates."""
        _logger.info(f'Searching the box for the largest error of {reduced.model.order} states ...')
        dim, ends = self.box.dim, self.box.ends
        points = samples(ends, _INNER_SAMPLES * dim, _FACE_SAMPLES * dim ** 2)
        search = CubeSearch(partial(self.estimate, self.watching(reduced)), points)
        search.explore(_CLIMBS * (dim + 1), ends)
        return search

    def bound(self, reduced: Projected, search: CubeSearch) -> np.ndarray:
        """Return the bound at the worst points, with the largest distance in the box in place of their own."""
        while self._watch_worse_nodes(reduced, search):
            search = self.search(reduced)
        matrices, X0 = reduced.model.joined()
        outputs = reduced.model.C.shape[0]

        bounds = np.zeros(len(search.largest))
        for point in search.maximisers:
            mu = self.box.at(point)
            master = master_at(self.master, mu, self._field)
            model = DenseModel.standard({name: M.at(mu) for name, M in matrices.items()}, X0, discrete=False)
            further_distance = np.maximum(self.largest_distance - self._distance(master), 0)
            of_outputs = peak_error(master, model, self._inputs, self.coefficients, self.T)
            bounds[:outputs] = np.maximum(bounds[:outputs], of_outputs + further_distance[:outputs])
            if self._field and search.seen[point][-1] == search.largest[-1]:
                field = master.of_field()
                model = model.with_outputs(self._field.rows(reduced.V), field.D)
                of_field = peak_error(field, model, self._inputs, self.coefficients, self.T)
                bounds[-1] = of_field.max() + further_distance[-1]
        return _SEARCH_MARGIN * bounds

    def expected_bound(self, search: CubeSearch) -> np.ndarray:
        """Return about what :meth:`bound` comes to, at no cost."""
        return _SEARCH_MARGIN * (search.largest + self.largest_distance)

    def estimate(self, reduced: SymmetricModel, point: Point) -> np.ndarray:
        """Estimate the peak errors against the master, of a model that is :meth:`watching`. This bounds nothing."""
        wanted = self._kept.get(point)
        if wanted is None:
            wanted = self._outputs(self._compared, point)
            if len(self._kept) * wanted.nbytes < _KEPT_BYTES:
                self._kept[point] = wanted
        errors = sampled_peak(wanted - self._outputs(reduced, point), len(self._inputs.low))
        if self._field is None:
            return errors
        of_outputs, of_nodes = np.split(errors, [-len(self.nodes)])
        return np.append(of_outputs, of_nodes.max())

    def estimate_against(self, surrogate: Projected) -> None:
        """Let a smaller model that is close to the master stand for it in estimates. Bounds still use the master."""
        self._surrogate = surrogate
        self._compared = self.watching(surrogate)
        self._kept: dict[Point, np.ndarray] = {}

    @cached_property
    def largest_distance(self) -> np.ndarray:
        """The largest distances that a search finds."""
        field = self._field
        if field is not None:  # all entries have the same distance
            field = BoxField(field.inner[:1], field.boundary[:1])

        def distance(point: Point) -> np.ndarray:
            return self._distance(master_at(self.master, self.box.at(point), field))

        if self._farthest:
            return np.max([distance(point) for point in self._farthest], axis=0)
        search = CubeSearch(distance, samples(self.box.ends, _DISTANCE_SAMPLES * self.box.dim))
        search.climb_coarsely()
        return search.largest

    def _distance(self, master: PeakMaster) -> np.ndarray:
        inputs, coefficients = self._inputs.largest, self.coefficients.largest
        return for_tolerances(master, lambda part: part.distance(inputs, coefficients, self.T))

    def _outputs(self, model: SymmetricModel, point: Point) -> np.ndarray:
        mu = self.box.at(point)
        modes = SymmetricModes.of(model, mu, self.master.growth)
        return sampled_outputs(self._times, _with_boundary(modes, model.boundary, mu), self._weights)

    def _states(self, projected: Projected, point: Point) -> np.ndarray:
        """Return the samples of the master's states `[x, w]` that a projection stands for."""
        order = self.master.model.order
        inner, boundary = np.hsplit(np.eye(order + len(self.master.model.boundary.rates)), [order])
        without_outputs = Projected(without_further_outputs(projected.model, 0), projected.V)
        return self._outputs(with_further_outputs(without_outputs, inner, boundary), point)

    def _typical_directions(self) -> np.ndarray:
        """Return those in which the master's states change from one time to the next at a few points, largest first."""
        changes = []
        for point in samples(self.box.ends, 0)[:_NODE_CHECKS]:
            states = np.diff(self._states(self._whole, point), axis=0, prepend=0)
            changes.append(states.reshape(-1, states.shape[2]))
        _, directions = right_svd(wrap(np.vstack(changes)))
        return directions

    def _watch_worse_nodes(self, reduced: Projected, search: CubeSearch) -> bool:
        """Sample all nodes at some of the worst points. Watch those that beat the search, and tell if there are any."""
        if self._field is None:
            return False
        worse = []
        for point in search.best_apart(component=-1, count=_NODE_CHECKS * (self.box.dim + 1)):
            errors = self._states(self._surrogate, point) - self._states(reduced, point)
            peaks = self._field.sampled_peaks(errors, len(self._inputs.low))
            if peaks.max() > search.largest[-1]:
                worse.append(np.argmax(peaks))
        new = np.setdiff1d(worse, self.nodes).astype(int)
        if len(new):
            self.nodes = np.append(self.nodes, new)
            self.estimate_against(self._surrogate)
        return len(new) > 0


def time_grid(master: SymmetricMaster, T: float) -> np.ndarray:
    """Return zero, and then times from before the fastest mode shows until the slowest has faded or the window ends."""
    last = T if master.growth else min(T, _LAST_TIME / master.decay)
    span = max(np.log(last * master.fastest / _FIRST_TIME), 0)
    count = int(span / _TIME_STEP) + 2
    backwards = last * np.exp(-_TIME_STEP * np.arange(count))
    return np.append(0, backwards[::-1])


def column_weights(inputs: Ranges, coefficients: Ranges) -> np.ndarray:
    """Return the combinations of the modes' sources that make up an error: one per range, and one for all centres."""
    radii = np.append(inputs.radius, coefficients.radius)
    centres = np.append(inputs.centre, coefficients.centre)
    weights = np.column_stack([np.diag(radii), centres])
    weights[len(inputs.low):] *= -1  # a free response is its start minus a step response
    return weights


def step_responses(times: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return the solutions of `q' = 1 - rate q` from rest, with the times as the last axis but one."""
    return times[:, None] * exprel(-times[:, None] * rates[..., None, :])


def sampled_outputs(times: np.ndarray, modes: SymmetricModes, weights: np.ndarray) -> np.ndarray:
    """Return the step responses for these combinations of the sources, by time, combination and output."""
    at_time_zero = np.hstack([modes.D, -modes.C @ modes.X0]) @ weights
    return modal_sum(step_responses(times, modes.rates), modes.sources @ weights, modes.C.T) + at_time_zero.T


def modal_sum(steps: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the sum over the modes `k` of `steps[t, k] b[k, j] c[k, i]`, by `t`, `j` and `i`. All may be stacks."""
    *stack, times, modes = steps.shape
    columns, outputs = b.shape[-1], c.shape[-1]
    # The smaller of the two partial products comes first.
    if outputs <= times:
        residues = b[..., None] * c[..., None, :]
        result = steps @ residues.reshape(*stack, modes, columns * outputs)
    else:
        states = steps[..., None, :] * b.swapaxes(-1, -2)[..., None, :, :]
        result = states.reshape(*stack, times * columns, modes) @ c
    return result.reshape(*stack, times, columns, outputs)


def _with_boundary(modes: SymmetricModes, boundary: Boundary, mu: Mu) -> SymmetricModes:
    """Return the modes of the model and its boundary together, which are driven by the inputs alone."""
    boundary_B = boundary.B.at(mu)
    boundary_rates = boundary.rates * (1 + RATE_OFFSET)  # so that none equals a rate of the model
    m = boundary_B.shape[1]
    B, coupling = np.hsplit(modes.B, [m])
    D, boundary_C = np.hsplit(modes.D, [m])
    # This much of each mode follows each state of the boundary, and the rest moves on its own.
    forced = coupling / (modes.rates[:, None] - boundary_rates)
    return replace(modes,
                   rates=np.append(modes.rates, boundary_rates),
                   B=np.vstack([B - forced @ boundary_B, boundary_B]),
                   C=np.hstack([modes.C, boundary_C + modes.C @ forced]),
                   D=D,
                   X0=np.vstack([modes.X0 - forced @ boundary.X0, boundary.X0]))
