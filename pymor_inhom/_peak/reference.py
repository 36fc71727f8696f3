"""What the peak error of a reduced model is measured against: a master for each parameter value and window.

A reductor gives its models a `FullModelReference`, which builds a master when it is first asked for one. A model that
was loaded has a `StoredReference`, and one for a box of parameters has the `BoxReference` of `box.py`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._gramians.accuracy import NEGLIGIBLE
from pymor_inhom._gramians.realization import Realization
from pymor_inhom._linalg.dense.schur import SMALL
from pymor_inhom._master.master import Master
from pymor_inhom._master.masters import Masters
from pymor_inhom._master.weighting import WeightedMasters
from pymor_inhom._master.window import masters_on
from pymor_inhom._peak.error_system import peak_error
from pymor_inhom._peak.master import peak_master
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._problem.constraints.settling import Settling
from pymor_inhom._problem.dense_model import DenseModel, PeakMaster
from pymor_inhom._problem.field import Field
from pymor_inhom.errors import BackendError, ConvergenceError, UnstableModelError

_logger = get_logger('pymor_inhom.master')
_WINDOW_RATIO = 4.0  # windows are rounded up to a power of this, so that like ones share a master
_SHORT_WINDOW = 0.1  # a window of this share of the slowest time constant hardly sees that mode
_NO_MASTER = ('The model was reduced, saved or pickled without a master model for this start. Give the start by its '
              'coefficients in X0. If that fails too, reduce the full model again.')


class Reference:
    """Stands for the full model with some initial states. A model without parameters ignores `mu`."""

    missing = _NO_MASTER  # what a copy says if this reference has no `portable` master

    def at(self, mu: Mu, T: float) -> PeakMaster:
        """Return a master for this value and for `[0, T]`."""
        raise NotImplementedError

    def largest_error(self, rom: LTIModel, X0: np.ndarray, inputs: Ranges, coefficients: Ranges, T: float
                      ) -> np.ndarray:
        """Bound the error of each output of `rom`, whose initial states are `X0`, for all that is within the ranges."""
        return peak_error(self.at(Mu(), T), DenseModel.of(rom, X0), inputs, coefficients, T)

    def largest_field_error(self, rom: LTIModel, field: Field, X0: np.ndarray, inputs: Ranges, coefficients: Ranges,
                            T: float) -> np.ndarray:
        """Like :meth:`largest_error`, for each entry of the `field` of `rom`."""
        reduced = DenseModel.of(rom, X0).with_outputs(field.V, field.D)
        return peak_error(self.at(Mu(), T).of_field(), reduced, inputs, coefficients, T)

    def fixed(self, mu: Mu) -> 'Reference':
        """Return the reference for the model in which these values have replaced the parameters."""
        return self

    def extended(self, states: VectorArray) -> 'Reference':
        """Return the reference whose initial states are the present ones and then these."""
        return StoredReference(None)

    def portable(self, T: float = np.inf) -> PeakMaster | None:
        """Return the one master that stands for this reference in a file, if there is any.

        It should suit the window `[0, T]`. If that is infinite and the model is unstable, any window will do.
        """
        return None

    @property
    def settling(self) -> Settling | None:
        """That of every master, which is known without building one."""
        return None


def require_window(growth: float, T: float) -> None:
    """Refuse all time for a master whose distance grows."""
    if growth and np.isinf(T):
        raise ValueError('The error is known on a window of time only. Pass a finite horizon T.')


class StoredReference(Reference):
    """One master, or none, for a model that has left its full one behind. `missing` says why there is none."""

    def __init__(self, master: PeakMaster | None, missing: str = _NO_MASTER) -> None:
        self._master = master
        self.missing = missing

    def at(self, mu: Mu, T: float) -> PeakMaster:
        if self._master is None:
            raise ValueError(self.missing)
        require_window(self._master.growth, T)
        return self._master

    def portable(self, T: float = np.inf) -> PeakMaster | None:
        return self._master

    @property
    def settling(self) -> Settling | None:
        return self._master.settling if self._master else None


class MinimalMaster(NamedTuple):
    """A peak master, and its `bases` in the master that it was cut from, whose starts are `origin_X0`.

    Without `bases`, it has all the states of that master.
    """

    model: PeakMaster
    bases: Realization | None
    origin: Master
    origin_X0: VectorArray

    def with_all_outputs(self, of_origin: bool) -> DenseModel:
        """Return the peak master, or the unweighted one that it was cut from, with the field as further outputs."""
        model = self.model
        if of_origin and self.bases is not None:
            system = self.origin.system
            A, B = self.origin.weight.undone(system.pencil.standard_matrix(), system.B.to_numpy())
            return DenseModel(A, B, system.C.to_numpy().T, system.D, self.origin_X0.to_numpy(), system.discrete)
        if model.field is None:
            return model
        field = model.of_field()
        return model.with_outputs(np.vstack([model.C, field.C]), np.vstack([model.D, field.D]))


# It takes the masters of a system, and returns the function that gives a stable one for some starts and an accuracy.
StableMasters = Callable[[Masters], Callable[[VectorArray, float], Master]]


class FullModelReference(Reference):
    """Builds the master for a window when it is first needed. All models of one reductor share it.

    Parameters
    ----------
    masters, X0
        Those of the full model, and its initial states in the user's coordinates.
    horizon
        The end of the window that the reductor works on.
    """

    def __init__(self, masters: Masters, X0: VectorArray, horizon: float = np.inf) -> None:
        self._masters = masters
        self._X0 = X0
        self._horizon = horizon
        self._built: dict[float, MinimalMaster] = {}
        self._extended: tuple[VectorArray, FullModelReference] | None = None

    def at(self, mu: Mu, T: float) -> PeakMaster:
        master = self._for_all_time() if np.isinf(T) else self._for_window(T)
        if self._is_rough_on(master, T):
            with suppress(ConvergenceError):
                windowed = self.build(_rounded_up(T))
                master = min(master, windowed, key=lambda built: _relative_distance(built.model, T))
        require_window(master.model.growth, T)
        return master.model

    def portable(self, T: float = np.inf) -> PeakMaster | None:
        try:
            return self._for_window(T).model
        except (ValueError, ConvergenceError, BackendError) as e:
            _logger.warning(f'The copy of the model will have no peak_error, as its master model failed: {e}')
            return None

    def extended(self, states: VectorArray) -> 'FullModelReference':
        if self._extended is None or self._extended[0] is not states:
            self._extended = states, self._with_states(states)
        return self._extended[1]

    def _with_states(self, states: VectorArray) -> 'FullModelReference':
        return FullModelReference(self._masters, cat_arrays([self._X0, states]), self._horizon)

    @cached_property
    def settling(self) -> Settling | None:
        return self._masters.system.settling(self._X0)

    def build(self, T: float) -> MinimalMaster:
        """Return the master for exactly this window. An infinite one needs a stable model."""
        if T not in self._built:
            self._built[T] = self._cut_from(lambda masters: masters_on(masters, T).stable)
        return self._built[T]

    @cached_property
    def _for_any_window(self) -> MinimalMaster:
        """The master under the weight that the poles suggest."""
        return self._cut_from(lambda masters: WeightedMasters(masters).get)

    @property
    def _plain_masters(self) -> Masters:
        """The masters without presets. Those belong to the model's own `B` and `C`, which a peak master scales."""
        system = self._masters.system
        if not system.presets:
            return self._masters
        return self._masters.derived('without presets', lambda: Masters(replace(system, presets={})))

    def _cut_from(self, stable: StableMasters) -> MinimalMaster:
        system = self._masters.system
        X0 = system.coordinates.inward(self._X0, 'state')
        with serial_blas(system.pencil.dim < SMALL):
            origin = stable(self._plain_masters)(X0, 0.0)
            model, bases = peak_master(origin, X0)
        return MinimalMaster(replace(model, settling=self.settling), bases, origin, origin.maps.states(X0))

    def _for_window(self, T: float) -> MinimalMaster:
        """Return the master of the reductor's own window if that will do, or else one for all time or for `T`."""
        if np.isfinite(self._horizon):
            if self._horizon >= T or np.isinf(T):
                return self.build(self._horizon)
            return self.build(_rounded_up(T))
        with suppress(UnstableModelError, ConvergenceError):
            return self.build(np.inf)
        if 0 < T < np.inf:
            return self.build(_rounded_up(T))
        return self._for_any_window

    def _for_all_time(self) -> MinimalMaster:
        try:
            return self.build(np.inf)
        except (UnstableModelError, ConvergenceError) as e:
            reason = 'is not asymptotically stable' if isinstance(e, UnstableModelError) else 'hardly decays'
            raise ValueError(f'The full model {reason}, so its error has no bound for all time. Pass a finite horizon '
                             'T.') from e

    def _is_rough_on(self, master: MinimalMaster, T: float) -> bool:
        """Tell if a master for all time owes a distance to slow modes that a window this short does not need."""
        if master is not self._built.get(np.inf) or T == 0:
            return False
        slowest_rate = master.origin.rates[0]
        return T * slowest_rate < _SHORT_WINDOW and _relative_distance(master.model, T) > NEGLIGIBLE


def _rounded_up(T: float) -> float:
    return float(_WINDOW_RATIO ** np.ceil(np.log(T) / np.log(_WINDOW_RATIO)))


def _relative_distance(master: PeakMaster, T: float) -> float:
    """Return the largest ratio of the master's distance on `[0, T]` to its response there, over inputs and starts."""
    # One implicit Euler step tells about the size of each response.
    sources = np.hstack([T * master.B, master.X0])
    states = np.linalg.solve(np.eye(len(master.A)) - T * master.change, sources)
    responses = np.linalg.norm(master.C @ states, axis=0)
    distances = np.linalg.norm(np.hstack([master.input_distance, master.initial_distance]), axis=0)
    responds = responses > 0
    ratios = distances[responds] / responses[responds]
    return float(np.exp(master.growth * T) * ratios.max(initial=0))
