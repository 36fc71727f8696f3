"""The peak error of a reduced model: the worst case of the master minus that model, plus the master's distance.

See docs/methods/peak.md.
"""

from collections.abc import Callable

import numpy as np

from pymor_inhom._base.arrays import EPS
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._peak.responses import responses
from pymor_inhom._peak.worst_case import peak
from pymor_inhom._problem.dense_model import DenseModel, PeakMaster

_FIRST_ROUNDING = 4 * EPS  # of the outputs at time zero, relative to their size without any cancellation


def peak_error(master: PeakMaster, reduced: DenseModel, inputs: Ranges, coefficients: Ranges, T: float) -> np.ndarray:
    """Bound the error of each output of `reduced` on `[0, T]`, for everything within the ranges."""
    error = master.minus(reduced)

    uncancelled = np.abs(master.D) @ inputs.largest + np.abs(error.C) @ np.abs(error.X0) @ coefficients.largest
    distance = master.distance(inputs.largest, coefficients.largest, T) + _FIRST_ROUNDING * uncancelled
    if not np.isfinite(distance).all():
        return np.full(len(distance), np.inf)

    against_master = peak(responses(error, inputs, coefficients), T, _negligible(distance))
    return against_master + distance + settling_peak(master, inputs, coefficients)


def for_tolerances(master: PeakMaster, errors: Callable[[PeakMaster], np.ndarray]) -> np.ndarray:
    """Return some errors of the outputs, followed by the largest of the field if the master has one."""
    if master.field is None:
        return errors(master)
    return np.append(errors(master), errors(master.of_field()).max())


def _negligible(distance: np.ndarray) -> np.ndarray:
    """Return a positive size for each output, below which its error against the master does not matter."""
    if not distance.any():
        return np.ones(len(distance))
    return np.where(distance > 0, distance, distance.max())


def settling_peak(master: PeakMaster, inputs: Ranges, coefficients: Ranges) -> np.ndarray:
    """Return what the transient of a penalty adds to the peak error of any model, for each output."""
    if master.settling is None:
        return np.zeros(len(master.C))
    peaks = master.settling.peak(inputs.centre, inputs.radius, coefficients.centre, coefficients.radius)
    return np.broadcast_to(peaks, len(master.C))
