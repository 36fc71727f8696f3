"""References whose master is as near to the full model as a tolerance needs, and no nearer.

An ordinary peak master is cut from the best one by balancing, at a cost that is cubic in its order. With dozens of
sources that is most of the time. So these take the first stage of the compressor that suffices, with all its states.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import inner
from pymor_inhom._base.progress import task
from pymor_inhom._master.compressed import CompressedMaster
from pymor_inhom._master.master import Master
from pymor_inhom._master.masters import Masters, refined
from pymor_inhom._peak.master import PeakDistances, peak_distances
from pymor_inhom._peak.reference import FullModelReference, MinimalMaster, StableMasters
from pymor_inhom._problem.dense_model import PeakMaster


class AllowedDistance(NamedTuple):
    """How far a master may be off, for inputs and coefficients of these largest moduli.

    There is a limit for each of the `outputs`, and one for all entries of the `field`. Any may be infinite.
    """

    inputs: np.ndarray
    coefficients: np.ndarray
    outputs: np.ndarray
    field: float

    @np.errstate(invalid='ignore')  # a distance that has overflowed may meet an infinite limit
    def excess(self, master: PeakMaster, T: float) -> float:
        """Return the master's largest distance on `[0, T]`, as a multiple of what is allowed."""
        # The states of a start that the model was not reduced for have the coefficient one.
        starts = master.X0.shape[1]
        coefficients = np.append(self.coefficients, np.ones(starts))[:starts]
        ratios = master.distance(self.inputs, coefficients, T) / self.outputs
        if master.field:
            ratios = np.append(ratios, master.of_field().distance(self.inputs, coefficients, T) / self.field)
        return float(ratios.max(initial=0))


def with_all_states(master: CompressedMaster, X0: VectorArray, C: np.ndarray, D: np.ndarray, first: np.ndarray,
                    distances: PeakDistances) -> PeakMaster:
    """Return a master as it is, for these outputs. `first` are those of the full system's states `X0`."""
    small = master.system
    own_X0 = master.maps.states(X0).to_numpy()
    A, B = master.weight.undone(small.pencil.standard_matrix(), small.B.to_numpy())
    return PeakMaster(A, B, C, D, own_X0, small.discrete, input_distance=distances.inputs,
                      initial_distance=distances.starts + np.abs(first - C @ own_X0), growth=master.weight.rate)


class StagedReference(FullModelReference):
    """Its masters are the first within the `allowed` distance, or else the best."""

    def __init__(self, masters: Masters, X0: VectorArray, horizon: float, allowed: AllowedDistance) -> None:
        super().__init__(masters, X0, horizon)
        self._allowed = allowed

    def _first_within(self, get: Callable[[float], Master], minimal_master: Callable[[Master], MinimalMaster]
                      ) -> MinimalMaster:
        minimal_master = cache(minimal_master)
        origin = refined(get, lambda master: self._allowed.excess(minimal_master(master).model, self._horizon))
        return minimal_master(origin)

    def _is_rough_on(self, master: MinimalMaster, T: float) -> bool:
        is_cut = master.bases is not None  # any other is as accurate as its tolerance needs
        return is_cut and super()._is_rough_on(master, T)


class ModalReference(StagedReference):
    """For a symmetric model, whose compressor bounds the distance at every instant. Any other gets an ordinary master.

    So does one whose rounding is too large for that bound, since the ordinary master has it measured.
    """

    def _with_states(self, states: VectorArray) -> FullModelReference:
        return ModalReference(self._masters, cat_arrays([self._X0, states]), self._horizon, self._allowed)

    def _cut_from(self, stable: StableMasters) -> MinimalMaster:
        X0 = self._masters.system.coordinates.inward(self._X0, 'state')
        ordinary = cache(partial(super()._cut_from, stable))

        def minimal_master(master: Master) -> MinimalMaster:
            if isinstance(master, CompressedMaster) and master.modal_peak:
                return self._as_it_is(master, master.modal_peak, X0)
            return ordinary()

        master = self._first_within(partial(stable(self._plain_masters), X0), minimal_master)
        if self._allowed.excess(master.model, self._horizon) <= 1:
            return master
        return ordinary()

    @task('Preparing the master for peak errors')
    def _as_it_is(self, master: CompressedMaster, peak: Callable[[VectorArray | None], np.ndarray], X0: VectorArray
                  ) -> MinimalMaster:
        full, small = master.full, master.system
        prepared = peak_distances(full.distance, X0, small.pencil.dim, full.discrete)
        distances = PeakDistances(prepared.inputs + peak(None), prepared.starts + peak(X0))
        model = with_all_states(master, X0, small.C.to_numpy().T, small.D, inner(full.C, X0), distances)
        return MinimalMaster(replace(model, settling=self.settling), None, master, master.maps.states(X0))
