"""A small model that is right to a tolerance in the outputs' own units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymor_inhom._base import checks
from pymor_inhom._base.progress import task
from pymor_inhom._master.masters import Masters
from pymor_inhom._peak.field.any_output import ProbedModel
from pymor_inhom._peak.ranges import RangesLike
from pymor_inhom._problem.field import has_too_many_outputs, require_arrays
from pymor_inhom.models import ReducedModel
from pymor_inhom.reductors._peak.box import BoxSearch
from pymor_inhom.reductors._peak.fixed import FixedSearch
from pymor_inhom.reductors._peak.request import LOOSER_REQUEST, CandidateSearch, Tolerances, checked_request
from pymor_inhom.reductors.base import Reductor, check_request

__all__ = ['PeakErrorReductor']

_SAFETY = 1.01  # on a bound that a message offers, since the search for that tolerance takes other steps


class PeakErrorReductor(Reductor):
    r"""Search for a small model that is right to a tolerance in the outputs' own units.

    .. math::
        |y_i(t) - y_{r,i}(t)| \le \mathit{tol}_i

    holds at every instant, for all inputs and initial states within the given ranges. The model is the smallest that is
    found among balanced truncations and Galerkin projections whose weights follow from the ranges. So there is nothing
    to tune, and the result does not depend on the units of inputs, states or time. :meth:`reduce` can hold the whole
    field to a tolerance too.

    It has no `error_bound`; see :meth:`ReducedModel.peak_error`.

    Parameters
    ----------
    fom, X0, mu
        As for :class:`ShiftBTReductor`.
    inputs
        One range per input. A pair `(low, high)` stands for every signal that stays within it, and a number for that
        constant.
    coefficients
        One range per column of `X0`. By default the model's own start.
    parameters
        A range `(low, high)` for each name, or a list with one range for each of its components. The result is then one
        parametric model for this whole box; its largest error over the box is searched, not proved. It takes a
        symmetric model that is affine in functions of the parameters. A name that is left out needs a value in `mu`.
    T
        If given, the tolerance holds on `[0, T]` and the model need not be stable. Discrete `T` counts steps.

    Raises
    ------
    ValueError
        If a range is missing or malformed.

    Examples
    --------
    >>> from pymor_inhom.examples import heat_sink
    >>> fom, X0 = heat_sink()
    >>> reductor = PeakErrorReductor(fom, X0, inputs=[(0, 50), 293.15], coefficients=[(290, 350)])
    >>> rom = reductor.reduce(tol=0.1)
    >>> rom.order, bool(rom.peak_error().max() <= 0.1)
    (7, True)
    """

    def __init__(self, fom: Any, X0: Any = None, *, inputs: RangesLike | None = None,
                 coefficients: RangesLike | None = None, T: float | None = None, mu: Any = None,
                 parameters: Mapping[str, RangesLike] | None = None) -> None:
        request = checked_request(fom, X0, inputs, coefficients, T, mu, parameters)
        uses_X0 = request.coefficients.largest[:len(request.problem.X0)].any()
        if X0 is not None and coefficients is None and not uses_X0:
            self.logger.warning("X0 has no coefficients, so the tolerance holds for the model's own start alone.")
        self._request = request
        self._T = request.T
        self._slowest = 1 / request.T
        super().__init__(request.problem)

    @task('Reducing the model')
    def reduce(self, r: int | None = None, tol: ArrayLike | None = None, projection: str = 'sr', *,
               field_tol: float | None = None) -> ReducedModel:
        """Return the reduced model.

        Parameters
        ----------
        r
            The largest number of states. Without a `tol`, or if none of these orders meets it, the result is the
            model with the smallest peak error that was found.
        tol
            The peak error to stay within, as one number or one per output.
        projection
            As for the other reductors.
        field_tol
            The same for every entry of the field, which is the full state or the displacements of a structure. The
            model then keeps its basis; see :meth:`ReducedModel.field_error`.

        Raises
        ------
        UnstableModelError
            If the model is unstable and there is no `T`.
        ValueError
            If there is neither `r` nor a tolerance, or no order reaches it. The message says what can be reached.
        BackendError
            If the field is asked of a model that is not made of NumPy or SciPy matrices.
        """
        check_request(r, tol if field_tol is None else field_tol, projection)
        r = None if r is None else checks.integer(r, 'r')
        tolerances = _tolerances(tol, field_tol, self.fom.dim_output)
        if field_tol is not None and not self._request.box:  # a box has asked for them already
            require_arrays(self._problem)

        # The search compresses the full model to a master, and bounds the errors of some projections of that.
        search = self._search()
        if tolerances is None:
            assert r is not None
            candidate = search.best(r)
        else:
            candidate = search.smallest(tolerances, r)

        if tolerances is not None and r is None and (candidate.bound > tolerances.joined).any():
            cause = (f'the accuracy of the master supports {tolerances.offered(_SAFETY * candidate.bound)}, with '
                     f'{candidate.order} states')
            raise tolerances.out_of_reach(cause, LOOSER_REQUEST)

        # The model remembers the ranges, so that `peak_error` needs no arguments.
        reduction = candidate.build(projection)
        coefficients = None if self._request.own_start else self._request.coefficients
        certificate = replace(reduction.certificate, inputs=self._request.inputs, coefficients=coefficients)
        if certificate.field is not None:
            certificate = replace(certificate, field=certificate.field.described(self._problem))
        return self._finish(reduction._replace(certificate=certificate))

    def _search(self) -> CandidateSearch:
        """Balancing is defined at one value only, so a box of parameters has a search of its own."""
        if self._request.box:
            return BoxSearch(self._request)
        return FixedSearch(self._request, self._refresh())

    def _find_masters(self) -> Masters:
        problem = self._problem
        if has_too_many_outputs(problem):
            return ProbedModel(problem, problem.X0, with_field=False, slowest=self._slowest).masters
        return super()._find_masters()

    def _check_matrices(self) -> None:
        self._search()


def _tolerances(tol: ArrayLike | None, field_tol: float | None, outputs: int) -> Tolerances | None:
    if field_tol is None:
        return None if tol is None else Tolerances(_for_each_output(tol, outputs))
    field = checks.scale(field_tol, 'field_tol')
    if tol is None:
        return Tolerances(np.full(outputs, np.inf), field)
    return Tolerances(_for_each_output(tol, outputs), field)


def _for_each_output(tol: ArrayLike, outputs: int) -> np.ndarray:
    values = checks.real_array(tol, 'tol')
    if values.shape not in ((), (outputs,)):
        raise ValueError(f'tol must be one number or one per output, which makes {outputs}, got shape {values.shape}.')
    if (values <= 0).any():
        raise ValueError(f'tol must be positive, got {tol!r}.')
    checks.check_divisor(values.min(initial=1), 'tol')
    return np.broadcast_to(values, outputs)
