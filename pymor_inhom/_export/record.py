"""All that an export reads of a model. No other file of the exports looks at a certificate.

The record of `_saving` would not do: it holds a master, which may take work of full order that an export does not
need, and it refuses a start that is Python code, which an export leaves out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_inhom._base.arrays import columns
from pymor_inhom._certificate.bound import ErrorBound
from pymor_inhom._certificate.certificate import Certificate, certificate_of
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._problem.channels import Channels, channels_of
from pymor_inhom._problem.field import Field
from pymor_inhom._problem.parametric.box import Box


@dataclass(frozen=True, eq=False)
class ExportRecord:
    """A small model, with its start and with what is known of its error.

    Attributes
    ----------
    lti
        Gives the operators, their sizes, the name and the sampling time, and nothing else.
    channels
        The labels.
    default_input
        The model's own input, if that is constant.
    X0, z0, own_state
        The model's own start is `X0 @ z0`. If it is no such combination, then it is the column `own_state`, and `z0`
        is zero. If it depends on parameters, then both are `None`.
    start_is_certified
        If the full model's counterpart of the own start is known.
    mu, box
        The values at which the matrices were reduced, and the ranges of the parameters that they still have.
    input_ranges, coefficient_ranges, horizon
        The ranges that the model was reduced for, if any, and the end of the window. A discrete model counts steps.
    error_bound
        The a priori bound, if there is one.
    peak_error
        Returns the bound of each output within the ranges. It may be costly, so it is called only to state that bound.
    field, field_error
        The field, if the model has one, and what returns the bound of each of its entries, like `peak_error`.
    """

    lti: LTIModel
    channels: Channels
    default_input: np.ndarray | None
    X0: np.ndarray
    z0: np.ndarray | None
    own_state: np.ndarray | None
    start_is_certified: bool
    mu: Mu
    box: Box
    input_ranges: Ranges | None
    coefficient_ranges: Ranges | None
    horizon: float
    error_bound: ErrorBound | None
    peak_error: Callable[[], np.ndarray] | None
    field: Field | None
    field_error: Callable[[], np.ndarray] | None

    @classmethod
    def of(cls, model: LTIModel, error_bound: ErrorBound | None = None,
           peak_error: Callable[[], np.ndarray] | None = None,
           field_error: Callable[[], np.ndarray] | None = None) -> 'ExportRecord':
        """Return the record of any small model. One that no reductor of ours made has no ranges and no bounds."""
        certificate = certificate_of(model)
        X0 = certificate.X0
        if X0 is None:
            X0 = np.zeros((model.order, 0))
        z0, own_state = _own_start(model, certificate, X0.shape[1])

        default_input = getattr(model, 'default_input', None)
        if not isinstance(default_input, np.ndarray):
            default_input = None

        return cls(
            lti=model,
            channels=channels_of(model),
            default_input=default_input,
            X0=X0.copy(),
            z0=z0,
            own_state=own_state,
            start_is_certified=certificate.start is not None,
            mu=certificate.mu,
            box=certificate.box,
            input_ranges=certificate.inputs,
            coefficient_ranges=certificate.coefficients,
            horizon=certificate.horizon,
            error_bound=error_bound,
            peak_error=peak_error,
            field=certificate.field,
            field_error=field_error,
        )

    @property
    def order(self) -> int:
        return self.lti.order

    @property
    def sampling_time(self) -> float:
        return self.lti.sampling_time

    @property
    def start_is_parametric(self) -> bool:
        return self.z0 is None

    @property
    def end_time(self) -> float:
        """The end of the window as a time, also for a discrete model."""
        if self.sampling_time:
            return self.horizon * self.sampling_time
        return self.horizon


def _own_start(model: LTIModel, certificate: Certificate, count: int) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return `z0`, which has `count` entries, and `own_state`."""
    data = model.initial_data
    if data is None:
        return np.zeros(count), None
    if data.parametric:
        return None, None

    start = certificate.start
    if start is not None and start.states is None:
        return start.at(certificate.mu), None

    state = columns(data).to_numpy()
    if not state.any():
        return np.zeros(count), None
    return np.zeros(count), state
