"""A reduced model beside its reference: which starts, ranges and window a question about its error refers to."""

from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu, Parameters

from pymor_inhom._base import checks
from pymor_inhom._base.progress import task
from pymor_inhom._certificate.certificate import Certificate, OwnStates, certificate_of
from pymor_inhom._peak.ranges import Ranges, RangesLike, as_ranges
from pymor_inhom._peak.reference import Reference
from pymor_inhom._problem.dense_model import DenseModel, PeakMaster
from pymor_inhom._problem.parametric.box import Box
from pymor_inhom._problem.parametric.coefficients import coefficient_limits
from pymor_inhom._problem.states import Start, fix


class _Question(NamedTuple):
    """The reduced initial states, and the ranges and the window, for which the `reference` is asked."""

    reference: Reference
    X0: np.ndarray
    inputs: Ranges
    coefficients: Ranges
    T: float


@task('Bounding the peak error')
def model_peak_error(model: LTIModel, inputs: RangesLike | None, coefficients: RangesLike | None, T: float | None
                     ) -> np.ndarray:
    """Answer :meth:`ReducedModel.peak_error`."""
    reference, X0, u, z, horizon = _question(model, inputs, coefficients, T)
    return reference.largest_error(model, X0, u, z, horizon)


@task('Bounding the error of the field')
def model_field_error(model: LTIModel, inputs: RangesLike | None, coefficients: RangesLike | None, T: float | None
                      ) -> np.ndarray:
    """Answer :meth:`ReducedModel.field_error`."""
    field = certificate_of(model).required_field()
    reference, X0, u, z, horizon = _question(model, inputs, coefficients, T)
    return reference.largest_field_error(model, field, X0, u, z, horizon)


def _question(model: LTIModel, inputs: RangesLike | None, coefficients: RangesLike | None, T: float | None
              ) -> _Question:
    """What is `None` defaults to what the model was reduced for."""
    certificate = _certificate_with_reference(model)
    assert certificate.X0 is not None
    count = certificate.X0.shape[1]

    if inputs is None and certificate.inputs:
        u = certificate.inputs
    else:
        u = input_ranges(inputs, model.dim_input)

    z = certificate.coefficients if coefficients is None else coefficient_ranges(coefficients, count)
    horizon = certificate.horizon if T is None else horizon_or_infinity(T, model.sampling_time > 0)
    own = None
    if z is None:
        z = start_ranges(certificate.start, count, Mu(), certificate.box)
        own = certificate.own

    reference, X0 = _reference(certificate, own)
    return _Question(reference, X0, u, z, horizon)


def with_master(model: LTIModel, T: float, own: OwnStates | None = None) -> tuple[PeakMaster, DenseModel]:
    """Return the master for `[0, T]` and the reduced model, whose initial states are `X0` and then the `own` ones."""
    reference, X0 = _reference(_certificate_with_reference(model), own)
    return reference.at(Mu(), T), DenseModel.of(model, X0)


def _certificate_with_reference(model: LTIModel) -> Certificate:
    certificate = certificate_of(model)
    if not certificate.has_master:
        raise ValueError("The error in the outputs' units is known only for a model as a reductor of this package made "
                         'it. This one is another, was changed since, or comes from release 0.1.0. Reduce again.')
    return certificate


def _reference(certificate: Certificate, own: OwnStates | None) -> tuple[Reference, np.ndarray]:
    """Return the reference and the reduced initial states: those of `X0`, and then the `own` ones."""
    reference, X0 = certificate.reference, certificate.X0
    assert X0 is not None
    if own:
        reference = own.reference
        X0 = np.hstack([X0, own.reduced])
    assert reference is not None
    return reference, X0


def start_coefficients(start: Start | None, count: int, mu: Mu | None, remedy: str) -> np.ndarray:
    """Return the coefficients of a start for `count` columns of `X0`, followed by those of its own states."""
    if start is None:
        raise ValueError(f"The full model's counterpart of this model's initial_data is unknown. {remedy}")
    needed = Parameters.of(*start.coefficients)
    if any(name not in (mu or {}) for name in needed):
        raise ValueError(f"The model's start depends on the parameters {needed}. {remedy}")
    if start.states is None:
        return start.at(mu)
    return np.append(np.zeros(count), start.at(mu))


def start_ranges(start: Start | None, count: int, mu: Mu, box: Box) -> Ranges:
    """Return the ranges of the :func:`start_coefficients`, which may depend on the parameters of a box."""
    values = start_coefficients(start, count, mu.with_(**box.low), 'Pass coefficients.')
    low, high = values.copy(), values.copy()
    if start and box:
        first = len(values) - len(start.coefficients)
        in_box = [fix(coefficient, mu) for coefficient in start.coefficients]
        low[first:], high[first:] = coefficient_limits(in_box, box)
    return Ranges(low, high)


def input_ranges(inputs: RangesLike | None, count: int) -> Ranges:
    if inputs is None and count:
        raise ValueError(f'inputs is missing. Give a range (low, high) or a constant for each of the {count} inputs.')
    return as_ranges([] if inputs is None else inputs, count, 'inputs', 'input')


def coefficient_ranges(coefficients: RangesLike, count: int) -> Ranges:
    return as_ranges(coefficients, count, 'coefficients', 'column of X0')


def horizon_or_infinity(T: float, discrete: bool) -> float:
    if isinstance(T, float) and np.isposinf(T):
        return np.inf
    return checks.horizon(T, discrete)
