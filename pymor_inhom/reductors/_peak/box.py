"""The search for a small peak error over a box of parameters. See docs/parameters.md.

The candidates are Galerkin projections of one parametric master. A `SubspaceFit` lowers their error at some values. A
search of the whole box then bounds it, and hands the worst values back to the fit.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.parameters.base import Mu

from pymor_inhom._base.arrays import wrap
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.progress import task
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._certificate.certificate import Certificate, OwnStates
from pymor_inhom._certificate.maps import InitialMap
from pymor_inhom._compressors.box.compressor import BoxCompressor, BoxStage
from pymor_inhom._compressors.box.modes import SymmetricMaster
from pymor_inhom._linalg.dense.schur import SMALL
from pymor_inhom._linalg.pencil.coordinates import Coordinates
from pymor_inhom._master.masters import refined
from pymor_inhom._peak.box import BoxReference, SampledErrors, search_key
from pymor_inhom._peak.field.box import BoxField, Projected, without_further_outputs
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._problem.field import Field
from pymor_inhom._problem.parametric.affine import as_operators
from pymor_inhom._problem.parametric.box import Point
from pymor_inhom._problem.parametric.coefficients import StretchedBox
from pymor_inhom._problem.parametric.cube_search import CubeSearch, plain_ends, samples
from pymor_inhom._problem.parametric.symmetric import SymmetricModel, symmetric_model
from pymor_inhom.reductors._peak.request import DISTANCE_SHARE, LOOSER_REQUEST, Candidate, PeakRequest, Tolerances
from pymor_inhom.reductors._peak.subspace_fit import SubspaceFit
from pymor_inhom.reductors.base import FullBases, Reduction

_LARGEST_REFINEMENT = 100  # without a tolerance, the distance falls by at most this factor before the next fit
_FIT_SAMPLES = 8  # inner ones for each dimension of the box
_AIM = 0.93  # of a fit, as a share of what is allowed: the error between its values and times is a little larger
_REFITS = 4  # of a given order, each with the worst values of the last search added
_TIGHTER = 0.97  # the aim falls by at least this factor whenever a search finds more than is allowed
_WIDEST_GAP = 4.0  # a search that finds more than this multiple has met values that the fit did not know
_SURROGATE_SHARE = 2e-3  # a model within this share of an error shows where that peaks as well as the master does
_ADDED = 8  # values that a search hands to the fit, for each dimension of the box
_CELLS = 4  # along each dimension, within which values count as neighbours
_logger = get_logger('pymor_inhom.box')


class _Searched(NamedTuple):
    """A reduced model, and the finished search for its largest errors."""

    reduced: Projected
    search: CubeSearch


class _Fitted(NamedTuple):
    """A reduced model, its basis in the master, and the largest bounds that the search has found."""

    model: SymmetricModel
    V: np.ndarray
    bound: np.ndarray


class BoxSearch:
    """The `CandidateSearch` for a box. Each call starts from the full model."""

    def __init__(self, request: PeakRequest) -> None:
        problem = request.problem
        self._request = request
        # The master has the columns of X0, and then the states of a start that is not given in terms of them.
        X0 = problem.X0.to_numpy()
        if problem.start.states is not None:
            X0 = np.hstack([X0, problem.start.states.to_numpy()])
        self._coefficients = request.coefficients.padded(X0.shape[1])
        self._full, self._embedding = symmetric_model(problem.model, problem.matrix_values, X0)

    def best(self, largest: int) -> Candidate:
        units = Tolerances(np.ones(self._request.problem.model.dim_output))
        fits: dict[BoxStage, _Fitted] = {}

        def fitted(stage: BoxStage) -> _Fitted:
            if stage not in fits:
                with serial_blas():
                    errors = self._errors(stage, None)
                    fits[stage] = _OrderSearch(errors, self._drives, units).best(self._inner(largest))
            return fits[stage]

        def excess(stage: BoxStage) -> float:
            if stage.master.model.order < 2 * largest:  # so small a master leaves the fit no choice
                return _LARGEST_REFINEMENT
            error = fitted(stage).bound.max(initial=0)
            if stage.accuracy <= 2 * DISTANCE_SHARE * error:
                return 0.0
            allowed = DISTANCE_SHARE * (error - stage.accuracy)
            return stage.accuracy / max(allowed, stage.accuracy / _LARGEST_REFINEMENT)

        with serial_blas(self._full.order < SMALL):
            stage = refined(self._compressor(units).refine, excess, first=np.inf)
        return self._candidate(stage, None, fitted(stage))

    @task('Searching for the order')
    def smallest(self, tolerances: Tolerances, largest: int | None) -> Candidate:
        with serial_blas(self._full.order < SMALL):
            stage = self._compressor(tolerances).refine(DISTANCE_SHARE)
        field = None if tolerances.field is None else self._field(stage)
        errors = self._errors(stage, field)
        with serial_blas():
            if largest is None and (errors.largest_distance >= tolerances.joined).any():
                cause = f'the master supports {tolerances.offered(2 * errors.largest_distance)}'
                if not self._request.box:
                    raise tolerances.out_of_reach(cause, LOOSER_REQUEST)
                remedy = 'Choose a larger tol, a smaller box or narrower ranges, or give the order r.'
                raise tolerances.out_of_reach(f'over this box, {cause}', remedy)
            order = stage.master.model.order if largest is None else self._inner(largest)
            fitted = _OrderSearch(errors, self._drives, tolerances).smallest(order)
        return self._candidate(stage, field, fitted)

    def _inner(self, order: int) -> int:
        """Return how many of the states of a reduced model are left beside those of the boundary."""
        return max(order - len(self._full.boundary.rates), 1)

    @cached_property
    def _stretched(self) -> StretchedBox:
        return StretchedBox(self._request.box, self._full.coefficients)

    def _compressor(self, tolerances: Tolerances) -> BoxCompressor:
        sizes = np.append(self._drives.largest, self._coefficients.largest)
        return BoxCompressor(self._full, self._stretched, self._request.T, sizes, tolerances.outputs, tolerances.field)

    def _field(self, stage: BoxStage) -> BoxField:
        inner, boundary = self._embedding[:, :self._full.order], self._embedding[:, self._full.order:]
        return BoxField(inner @ stage.V, boundary.toarray())

    def _errors(self, stage: BoxStage, field: BoxField | None) -> SampledErrors:
        request = self._request
        return SampledErrors(stage.master, self._stretched, request.inputs, self._coefficients, request.T,
                             stage.farthest, field)

    @cached_property
    def _drives(self) -> Ranges:
        """The ranges of the inputs, and then about those of the states of the boundary."""
        inputs, box = self._request.inputs, self._request.box
        rates, loads, starts = self._full.boundary
        # Each of these states moves from its start towards its steady value.
        reached = [_image(starts, self._coefficients)]
        for corner in samples(plain_ends(box.dim), 0):
            steady_gain = loads.at(box.at(corner)) / rates[:, None]
            reached.append(_image(steady_gain, inputs))
        low = np.min([ranges.low for ranges in reached], axis=0)
        high = np.max([ranges.high for ranges in reached], axis=0)
        return Ranges(np.append(inputs.low, low), np.append(inputs.high, high))

    def _candidate(self, stage: BoxStage, field: BoxField | None, fitted: _Fitted) -> Candidate:
        order = fitted.model.order + len(self._full.boundary.rates)
        return Candidate(order, fitted.bound, partial(self._build, stage, field, fitted))

    def _build(self, stage: BoxStage, field: BoxField | None, fitted: _Fitted, projection: str) -> Reduction:
        """Tie a projection of the master to the full model. A Galerkin projection has one basis, whatever is asked."""
        request, problem = self._request, self._request.problem
        space, count = problem.model.solution_space, len(problem.X0)
        matrices, reduced_X0 = fitted.model.joined()

        inner_V = stage.V @ fitted.V
        inner_rows = self._full.E.at(request.box.centre) @ inner_V
        boundary = np.eye(len(self._full.boundary.rates))
        V = space.from_numpy(self._embedding @ spla.block_diag(inner_V, boundary))
        rows = wrap(self._embedding @ spla.block_diag(inner_rows, boundary))

        start = problem.start
        if start.states is not None:
            start = replace(start, states=OwnStates(reduced_X0[:, count:], start.states.norm()))
        certificate = Certificate(X0=reduced_X0[:, :count], initial_map=InitialMap(Coordinates(space, flat=True), rows),
                                  start=start, mu=problem.matrix_values, box=request.box, horizon=request.T)
        found = {search_key(request.inputs, self._coefficients, request.T): fitted.bound}
        reference = BoxReference(stage.master, fitted.model, request.box, count, found)
        if field is not None:
            reference = replace(reference, field=field, V=fitted.V)
            no_feedthrough = np.zeros((space.dim, problem.model.dim_input))
            certificate = replace(certificate, field=Field(field.rows(fitted.V), no_feedthrough))
        bases = FullBases(Deferred.known(V.copy()), Deferred.known(V.copy()), Deferred.known(V))
        certificate = certificate.with_box_reference(reference)
        if not request.box:
            certificate = certificate.at(Mu())
        return Reduction(as_operators(matrices), certificate, bases)


def _image(M: np.ndarray, ranges: Ranges) -> Ranges:
    """Return the ranges of `M @ x` for all `x` within these."""
    centre = M @ ranges.centre
    radius = np.abs(M) @ ranges.radius
    return Ranges(centre - radius, centre + radius)


class _OrderSearch:
    """Looks for projections whose largest ratio of peak error to tolerance, over outputs and values, is small.

    `Z` stands for a subspace, as in :class:`SubspaceFit`.
    """

    def __init__(self, errors: SampledErrors, drives: Ranges, tolerances: Tolerances) -> None:
        self._errors = errors
        self._tolerances = tolerances
        box = errors.box
        self._points = samples(box.ends, _FIT_SAMPLES * box.dim)
        values = [box.at(point) for point in self._points]
        master = errors.master
        self._master_order = master.model.order
        watching = errors.watching(Projected(master.model, np.eye(self._master_order)))
        nodes = len(errors.nodes)
        with_nodes = SymmetricMaster(watching, master.growth, master.decay, master.fastest)
        self._fit = SubspaceFit(with_nodes, errors.T, values, box.box.centre, errors.coefficients, drives,
                                tolerances.with_nodes(nodes), nodes)

    def best(self, r: int) -> _Fitted:
        """Return the projection of at most this order with the smallest bound that was found."""
        Z = self._fit.first(min(r, self._master_order))
        self._use_surrogate(self._fit.error(Z))
        results = []
        for _ in range(_REFITS):
            error, Z = self._fit.improve(Z, enough=0.0)
            results.append(self._bounded(self._searched(Z, error)))
            if _AIM * self._fit.error(Z) <= error:  # the search has added no value that is much worse
                break
        return min(results, key=lambda fitted: self._ratio(fitted.bound))

    def smallest(self, largest: int) -> _Fitted:
        """Return a projection of low order with bounds within the tolerances, or else the best of the largest order."""
        largest = min(largest, self._master_order)
        distance_share = self._ratio(self._errors.largest_distance)
        aim = _AIM * (1 - distance_share)
        self._use_surrogate(1.0)
        Z = self._fit.lowest(aim, largest)
        failures = 0
        while True:
            error, Z = self._fit.improve(Z, aim)
            r = Z.shape[1]
            if error > aim and r == largest:
                return self.best(r)
            if error > aim:
                Z = self._fit.widened(Z, error, aim, largest)
                continue
            searched = self._searched(Z, aim)
            ratio = self._ratio(self._errors.expected_bound(searched.search))
            if ratio <= 1 or r == self._master_order:  # only then is a bound worth its time
                fitted = self._bounded(searched)
                ratio = self._ratio(fitted.bound)
                if ratio <= 1 or r == self._master_order:
                    return fitted
            # The values that the search has added may close the gap once. If it stays, the fit needs more room.
            failures += 1
            if failures == 1:
                aim *= _TIGHTER
            else:
                aim *= min(_TIGHTER, min(ratio, _WIDEST_GAP) ** -0.5)

    def _use_surrogate(self, error: float) -> None:
        """Let searches compare with a model that is smaller than the master, and far closer to it than this error."""
        order = self._fit.order_without_fit(_SURROGATE_SHARE * error, self._master_order)
        self._errors.estimate_against(self._projection(self._fit.first(order)))

    def _projection(self, Z: np.ndarray) -> Projected:
        """Return the projection with the model's own outputs."""
        model, V = self._fit.projection(Z)
        if self._tolerances.field is not None:
            model = without_further_outputs(model, len(self._tolerances.outputs))
        return Projected(model, V)

    def _ratio(self, errors: np.ndarray) -> float:
        return float((errors / self._tolerances.joined).max(initial=0))

    def _searched(self, Z: np.ndarray, known_error: float) -> _Searched:
        """Search the box, and give the fit the worst values whose error is above the known one."""
        reduced = self._projection(Z)
        search = self._errors.search(reduced)
        new_points = [point for point in self._worst_points(search, known_error) if point not in self._points]
        self._points += new_points
        self._fit.add([self._errors.box.at(point) for point in new_points])
        _logger.info(f'With {Z.shape[1]} states, a search of the box finds an error of {search.largest.max():.3g}.')
        return _Searched(reduced, search)

    def _bounded(self, searched: _Searched) -> _Fitted:
        reduced, search = searched
        return _Fitted(reduced.model, reduced.V, self._errors.bound(reduced, search))

    def _worst_points(self, search: CubeSearch, known_error: float) -> list[Point]:
        """Return the worst point of each cell of the box, since neighbours on one slope teach the fit little."""
        ratios = {point: self._ratio(errors) for point, errors in search.seen.items()}
        worst_in_cell: dict[tuple, Point] = {}
        for point in sorted(ratios, key=lambda point: -ratios[point]):
            if ratios[point] > known_error:
                cell = tuple(np.round(np.multiply(point, _CELLS)))
                worst_in_cell.setdefault(cell, point)
        return list(worst_in_cell.values())[:_ADDED * self._errors.box.dim]
