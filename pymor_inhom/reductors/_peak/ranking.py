"""A projection of the master of a model without parameters, and what all rankings of such projections share."""

from dataclasses import dataclass

import numpy as np

from pymor_inhom._peak.error_system import for_tolerances, peak_error, settling_peak
from pymor_inhom._peak.reference import MinimalMaster
from pymor_inhom._problem.dense_model import DenseModel, PeakMaster
from pymor_inhom.reductors._peak.request import PeakRequest, Tolerances


@dataclass(frozen=True, eq=False)
class Truncation:
    """The master projected with `W^T V = I`. A state `x` of the master maps to `initial_map @ x`.

    That is the peak master, or with `of_origin` the one that it was cut from. The `model` may lack some outputs.
    """

    model: DenseModel
    V: np.ndarray
    W: np.ndarray
    initial_map: np.ndarray
    of_origin: bool = False

    def with_all_outputs(self, master: MinimalMaster) -> DenseModel:
        """Return the model with all outputs of the master, followed by its field."""
        whole = master.with_all_outputs(self.of_origin)
        return self.model.with_outputs(whole.C @ self.V, whole.D)


class Ranking:
    """Looks for truncations whose largest ratio of peak error to tolerance is small."""

    def __init__(self, master: MinimalMaster, request: PeakRequest, tolerances: Tolerances) -> None:
        self._minimal = master
        self._inputs, self._coefficients = request.inputs, request.coefficients
        self._T = request.T
        self._tolerances = tolerances.joined
        self._bounds: dict[Truncation, np.ndarray] = {}

    def best(self, largest: int) -> Truncation:
        """Return the truncation of at most this order with the smallest bound."""
        raise NotImplementedError

    def smallest(self, largest: int) -> Truncation | None:
        """Return a truncation of low order, at most this one, whose bounds meet the tolerances, if there is any."""
        raise NotImplementedError

    def bound(self, truncation: Truncation) -> np.ndarray:
        """Return the bound for each of the joined tolerances."""
        of_outputs, of_field = np.split(self._all_bounds(truncation), [len(self._minimal.model.C)])
        if self._minimal.model.field is None:
            return of_outputs
        return np.append(of_outputs, of_field.max())

    def _all_bounds(self, truncation: Truncation) -> np.ndarray:
        """Return the bound of each output, and then of each entry of the field."""
        if truncation not in self._bounds:
            master = self._minimal.model
            model = truncation.with_all_outputs(self._minimal)
            parts = [(master, slice(len(master.C)))]
            if master.field:
                parts.append((master.of_field(), slice(len(master.C), None)))
            self._bounds[truncation] = np.concatenate([
                peak_error(part, model.with_outputs(model.C[rows], model.D[rows]), self._inputs, self._coefficients,
                           self._T)
                for part, rows in parts])
        return self._bounds[truncation]

    def _scaled_bound(self, truncation: Truncation) -> float:
        return float((self.bound(truncation) / self._tolerances).max(initial=0))

    def _share_left(self) -> float:
        """Return the share of the tolerances that the master's distance leaves for the error of a truncation."""
        def distance(master: PeakMaster) -> np.ndarray:
            of_master = master.distance(self._inputs.largest, self._coefficients.largest, self._T)
            return of_master + settling_peak(master, self._inputs, self._coefficients)

        return 1 - float((for_tolerances(self._minimal.model, distance) / self._tolerances).max(initial=0))
