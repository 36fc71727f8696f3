"""The hot spot of an export: the largest entry of the field, taken from a short list of entries, and its bound."""

from dataclasses import dataclass

import numpy as np

from pymor_inhom._export.ports import Ports, ranges_of
from pymor_inhom._export.record import ExportRecord
from pymor_inhom._peak.field.short_list import short_list
from pymor_inhom._problem.dense_model import DenseModel

HOT_SPOT = 'hot_spot'
_SLACK = 0.05  # the share by which the hot spot's bound may exceed the field's largest, so that the list can be short


@dataclass(frozen=True, eq=False)
class HotSpot:
    """The largest of `C x + D u`, whose rows are these `entries` of a field of `field_size` entries.

    Attributes
    ----------
    bound
        Of its distance from the largest entry of the full model's field, or `None` if the model has no ranges.
    field_bound
        The largest bound of an entry of the field, to which the short list has added its slack.
    """

    entries: np.ndarray
    field_size: int
    C: np.ndarray
    D: np.ndarray
    bound: float | None = None
    field_bound: float | None = None

    def __len__(self) -> int:
        return len(self.entries)


def hot_spot_of(model: ExportRecord, ports: Ports) -> HotSpot | None:
    """Return the hot spot, if the model has a field."""
    field = model.field
    if field is None:
        return None
    every_entry = np.arange(len(field))
    if not ports.has_limits:
        return HotSpot(every_entry, len(field), field.V, field.D)

    assert model.field_error is not None  # only a reductor gives ranges
    errors = model.field_error()
    largest_error = float(errors.max())
    if ports.parameters:  # A short list would be proved for single values, and not for their box.
        return HotSpot(every_entry, len(field), field.V, field.D, largest_error, largest_error)

    # An entry of the full model is at most its error plus its excess above the hot spot. So the smaller its error, the
    # more it may exceed the list. That shortens the list several times, as most errors are far below the largest.
    with np.errstate(invalid='ignore'):  # Infinite errors keep every entry.
        allowances = (1 + _SLACK) * largest_error - errors
    system = DenseModel.of(model.lti, ports.X0).with_outputs(field.V, field.D)
    kept, excess = short_list(system, ranges_of(ports.inputs), ranges_of(ports.coefficients), model.horizon, allowances)
    bound = float((errors + excess).max())
    return HotSpot(kept, len(field), field.V[kept], field.D[kept], bound, largest_error)
