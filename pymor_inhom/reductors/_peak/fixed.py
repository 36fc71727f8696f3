"""The search for a small peak error of a model without parameters. See docs/methods/peak.md.

It chooses the reference, lets a ranking pick a projection of its master, and ties that to the full model.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymor_inhom._base.arrays import combine, wrap
from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.progress import task
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._certificate.certificate import Certificate
from pymor_inhom._gramians.realization import Realization, ReducedBases, idle_state
from pymor_inhom._master.window import masters_on
from pymor_inhom._peak.error_system import for_tolerances, settling_peak
from pymor_inhom._peak.field.any_output import AnyOutputReference, ProbedModel
from pymor_inhom._peak.reference import FullModelReference, MinimalMaster
from pymor_inhom._peak.staged import AllowedDistance, ModalReference
from pymor_inhom._problem.constraints.settling import REMEDY
from pymor_inhom._problem.dense_model import PeakMaster
from pymor_inhom._problem.field import Field, has_too_many_outputs
from pymor_inhom._problem.parametric.symmetric import NotForBoxError
from pymor_inhom.errors import UnstableModelError
from pymor_inhom.reductors._peak.balanced import BalancedRanking
from pymor_inhom.reductors._peak.box import BoxSearch
from pymor_inhom.reductors._peak.galerkin import GalerkinRanking, has_modes
from pymor_inhom.reductors._peak.ranking import Ranking, Truncation
from pymor_inhom.reductors._peak.request import (
    DISTANCE_SHARE,
    LOOSER_REQUEST,
    Candidate,
    PeakRequest,
    Tolerances,
    listed_bounds,
)
from pymor_inhom.reductors.base import Reduction, Workspace

_LARGEST_DISTANCE = 0.5  # of a tolerance; a master for any output that takes more would need many more reduced states
_LARGEST_EXPONENT = float(np.log(np.finfo(float).max))
_UNREACHABLE = 1e-150  # a distance that no master has, so that asking for it gives the best
_MANY_SOURCES = 16  # from so many inputs and starts on, balancing a master takes longer than compressing the model
_logger = get_logger('pymor_inhom.master')


class FixedSearch:
    """The `CandidateSearch` without a box. The `workspace` keeps the master and the rankings for later calls."""

    def __init__(self, request: PeakRequest, workspace: Workspace) -> None:
        self._request = request
        self._workspace = workspace

    def best(self, largest: int) -> Candidate:
        units = Tolerances(np.ones(self._request.problem.model.dim_output))
        reference = self._reference(None)
        return self._search(reference, units, largest, stop_at_tolerances=False)

    @task('Searching for the order')
    def smallest(self, tolerances: Tolerances, largest: int | None) -> Candidate:
        reference = self._reference(tolerances)
        master = self._master(reference).model
        if largest is None:
            self._require_settled(master, tolerances)
        if isinstance(reference, AnyOutputReference):
            if master.growth and master.growth * self._request.T > _LARGEST_EXPONENT:
                raise self._overflow()
            distance = for_tolerances(master, self._distance)
            if (distance > _LARGEST_DISTANCE * tolerances.joined).any() and self._suits_box:
                _logger.info('The master is too far off for this tolerance. Trying the compressor for a box.')
                with suppress(NotForBoxError):
                    return BoxSearch(self._request).smallest(tolerances, largest)
            if (distance >= tolerances.joined).any() and largest is None:
                cause = f'the accuracy of the master supports {tolerances.offered(distance / _LARGEST_DISTANCE)}'
                raise tolerances.out_of_reach(cause, LOOSER_REQUEST)
        return self._search(reference, tolerances, largest or master.order, stop_at_tolerances=True)

    def _distance(self, master: PeakMaster) -> np.ndarray:
        request = self._request
        return master.distance(request.inputs.largest, request.coefficients.largest, request.T)

    @property
    def _suits_box(self) -> bool:
        """If the search of a box of one value may take over, provided that the model is symmetric.

        The estimate of a compressor's rounding grows with the stiffness, and is too costly to measure for all nodes.
        The compressor of a box is slower, but takes its residuals from the matrices, so they include the rounding.
        """
        problem = self._request.problem
        return not (problem.discrete or has_too_many_outputs(problem))

    def _reference(self, tolerances: Tolerances | None) -> FullModelReference:
        """Return the ordinary reference, or one whose masters are just as near as the tolerances need."""
        request, workspace = self._request, self._workspace
        problem = request.problem
        with_field = tolerances is not None and tolerances.field is not None
        if with_field or has_too_many_outputs(problem):
            create = partial(ProbedModel, problem, problem.X0, with_field, slowest=1 / request.T)
            model = workspace.kept(('probed', with_field), create)
            return AnyOutputReference(model, request.T, self._allowed(tolerances))
        if tolerances is not None and len(request.inputs.low) + len(request.coefficients.low) >= _MANY_SOURCES:
            return ModalReference(workspace.masters, problem.X0, request.T, self._allowed(tolerances))
        return workspace.reference

    def _allowed(self, tolerances: Tolerances | None) -> AllowedDistance:
        sizes = self._request.inputs.largest, self._request.coefficients.largest
        if tolerances is None:
            return AllowedDistance(*sizes, outputs=np.array([_UNREACHABLE]), field=np.inf)
        field = tolerances.field or np.inf
        return AllowedDistance(*sizes, DISTANCE_SHARE * tolerances.outputs, DISTANCE_SHARE * field)

    def _master(self, reference: FullModelReference) -> MinimalMaster:
        if self._request.own_start:
            reference = reference.extended(self._request.problem.start.states)
        try:
            return reference.build(self._request.T)
        except UnstableModelError as e:
            remedy = 'Pass a horizon T, up to which the tolerance is to hold.'  # its own is for other reductors
            raise UnstableModelError.because(e.cause, remedy, pole=e.pole) from None

    def _overflow(self) -> ValueError:
        return ValueError(f'The model grows beyond the range of floating point numbers before T = {self._request.T:g}. '
                          'Choose a shorter horizon.')

    def _require_settled(self, master: PeakMaster, tolerances: Tolerances) -> None:
        inputs, coefficients = self._request.inputs, self._request.coefficients
        changes = for_tolerances(master, lambda part: settling_peak(part, inputs, coefficients))
        if (changes < tolerances.joined).all():
            return
        effect = f'the outputs change by up to {listed_bounds(changes)}'
        if master.field:
            effect = 'the field changes by more than that'
        cause = f'a start or an input moves unknowns that a penalty holds, and while they settle {effect}'
        raise tolerances.out_of_reach(cause, REMEDY)

    def _search(self, reference: FullModelReference, tolerances: Tolerances, largest: int, stop_at_tolerances: bool
                ) -> Candidate:
        master = self._master(reference)
        create = partial(_ranking, master, self._request, tolerances)
        with serial_blas():
            if reference is self._workspace.reference:
                ranking = self._workspace.kept(('ranking', *tolerances.joined), create)
            else:
                ranking = create()
            try:
                truncation = ranking.smallest(largest) if stop_at_tolerances else None
                if truncation is None:
                    truncation = ranking.best(largest)
            except OverflowError:
                raise self._overflow() from None
            bound = ranking.bound(truncation)
        return Candidate(truncation.model.order, bound, partial(self._build, reference, truncation))

    def _build(self, reference: FullModelReference, truncation: Truncation, projection: str) -> Reduction:
        """Tie a truncation of the peak master to the full model."""
        workspace, master = self._workspace, self._master(reference)
        origin, bases = master.origin, master.bases
        rows, V, W = truncation.initial_map.T, truncation.V, truncation.W
        if truncation.of_origin or bases is None:
            rows, reduced_bases = wrap(rows), ReducedBases(wrap(V), wrap(W))
        else:
            rows, reduced_bases = combine(bases.rows, rows), ReducedBases(combine(bases.V, V), combine(bases.W, W))

        # The field goes through the change of coordinates as further outputs.
        model = truncation.with_all_outputs(master)
        part = Realization(model.A, model.B, model.C, model.D, rows=rows, bases=reduced_bases)
        part = workspace.recast(origin, part, projection)
        if part.order == 0:
            part = replace(idle_state(origin.system), C=np.zeros((len(model.C), 1)), D=model.D)
        p = len(master.model.C)
        field = Field(part.C[p:], part.D[p:]) if master.model.field else None
        part = replace(part, C=part.C[:p], D=part.D[:p])

        errors = Certificate()
        if not has_too_many_outputs(self._request.problem):
            errors = workspace.free_errors(origin, part, masters_on(workspace.masters, self._request.T))
        return workspace.reduction(origin, [part], bound=None, errors=replace(errors, field=field), reference=reference)


def _ranking(master: MinimalMaster, request: PeakRequest, tolerances: Tolerances) -> Ranking:
    """A symmetric master that was spared a balanced truncation is spared the balancing of candidates too."""
    if master.bases is None and has_modes(master):
        return GalerkinRanking(master, request, tolerances)
    return BalancedRanking(master, request, tolerances)
