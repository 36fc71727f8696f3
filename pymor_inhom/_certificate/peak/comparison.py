"""A reduced model beside its master: which starts, ranges and horizon a question about its error refers to."""

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu, Parameters
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base import checks
from pymor_inhom._base.arrays import columns
from pymor_inhom._certificate.certificate import Guarantee, certificate_of
from pymor_inhom._certificate.peak.error_system import peak_error
from pymor_inhom._certificate.peak.ranges import Ranges, RangesLike, as_ranges
from pymor_inhom._master.dense_model import DenseModel, PeakMaster
from pymor_inhom._problem.affine import coefficient_limits
from pymor_inhom._problem.box import Box
from pymor_inhom._problem.states import Start, fix


def _guarantee(model: LTIModel) -> Guarantee:
    guarantee = certificate_of(model).guarantee
    if guarantee is None or not (guarantee.masters or guarantee.over_box):
        raise ValueError("The error in the outputs' units is known only for a model as a reductor of this package made "
                         'it. This one is another, was changed since, or comes from release 0.1.0. Reduce again.')
    return guarantee


def dense_model(model: LTIModel, X0: np.ndarray, mu: Mu | None = None) -> DenseModel:
    """Return the matrices of a reduced model, with `E` solved for."""
    A, B, C, D, E = (columns(getattr(model, name).assemble(mu)).to_numpy() for name in 'ABCDE')
    return DenseModel(np.linalg.solve(E, A), np.linalg.solve(E, B), C, D, X0, model.sampling_time > 0)


def with_master(model: LTIModel, T: float, states: VectorArray | None = None) -> tuple[PeakMaster, DenseModel]:
    """Return the master for `[0, T]` and the reduced model, whose initial states are `X0` and then the `states`."""
    certificate = certificate_of(model)
    masters, X0 = _guarantee(model).masters, certificate.X0
    assert X0 is not None
    if states is not None:
        own = certificate.describe(states)
        masters, X0 = own.masters, np.hstack([X0, own.reduced])
    assert masters is not None
    return masters.get(T), dense_model(model, X0)


def start_coefficients(start: Start | None, count: int, mu: Mu | None, remedy: str) -> np.ndarray:
    """Return the coefficients of a start for `count` columns of `X0`, followed by those of its own states."""
    if start is None:
        raise ValueError(f"The full model's counterpart of this model's initial_data is unknown. {remedy}")
    needed = Parameters.of(*start.coefficients)
    if any(name not in (mu or {}) for name in needed):
        raise ValueError(f"The model's start depends on the parameters {needed}. {remedy}")
    return start.at(mu) if start.states is None else np.append(np.zeros(count), start.at(mu))


def start_ranges(start: Start | None, count: int, mu: Mu | None, box: Box) -> Ranges:
    """Return the ranges of the :func:`start_coefficients`, which may depend on the parameters of a box."""
    values = start_coefficients(start, count, box.low.with_(**(mu or {})), 'Pass coefficients.')
    low, high = values.copy(), values.copy()
    if start and box:
        own = slice(len(values) - len(start.coefficients), None)
        low[own], high[own] = coefficient_limits([fix(c, mu or Mu()) for c in start.coefficients], box)
    return Ranges(low, high)


def input_ranges(inputs: RangesLike | None, count: int) -> Ranges:
    if inputs is None and count:
        raise ValueError(f'inputs is missing. Give a range (low, high) or a constant for each of the {count} inputs.')
    return as_ranges([] if inputs is None else inputs, count, 'inputs', 'input')


def coefficient_ranges(coefficients: RangesLike, count: int) -> Ranges:
    return as_ranges(coefficients, count, 'coefficients', 'column of X0')


def horizon_or_infinity(T: float, discrete: bool) -> float:
    return np.inf if isinstance(T, float) and np.isposinf(T) else checks.horizon(T, discrete)


def model_peak_error(model: LTIModel, inputs: RangesLike | None, coefficients: RangesLike | None, T: float | None
                     ) -> np.ndarray:
    """Answer :meth:`ReducedModel.peak_error`."""
    certificate, guarantee = certificate_of(model), _guarantee(model)
    assert certificate.X0 is not None
    count = certificate.X0.shape[1]
    use_own = inputs is None and guarantee.inputs is not None
    u = guarantee.inputs if use_own else input_ranges(inputs, model.dim_input)
    z = guarantee.coefficients if coefficients is None else coefficient_ranges(coefficients, count)
    T = guarantee.horizon if T is None else horizon_or_infinity(T, model.sampling_time > 0)
    states = None
    if z is None:
        start = certificate.start
        z, states = start_ranges(start, count, None, certificate.box), start and start.states
    assert u is not None
    if guarantee.over_box:
        if isinstance(states, VectorArray):
            raise ValueError('Over a box of parameters the error is known for the starts that the model was reduced '
                             'for. Give the start by its coefficients in X0.')
        return guarantee.over_box.largest(u, z, T)
    return peak_error(*with_master(model, T, states), u, z, T)
