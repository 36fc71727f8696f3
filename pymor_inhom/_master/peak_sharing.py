"""The master that all models of one reductor share."""

import numpy as np
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.logs import get_logger
from pymor_inhom._master.dense_model import PeakMaster
from pymor_inhom._master.peak import build_master
from pymor_inhom._problem.system import System
from pymor_inhom.errors import BackendError, ConvergenceError, UnstableModelError

_logger = get_logger('pymor_inhom.master')


class PeakMasters:
    """The master that all models of one reductor share, built when it is first needed.

    Parameters
    ----------
    system, X0
        The full model, and its initial states in the user's coordinates. Without them, nothing is built.
    horizon
        The end of the window that the reductor works on. If it has none, a master for all time is tried first.
    """

    def __init__(self, system: System | None, X0: VectorArray | None, horizon: float = np.inf) -> None:
        self._system, self._X0, self._horizon = system, X0, horizon
        self._master: PeakMaster | None = None
        self._covered = 0.0  # the longest window that `_master` was built for
        self._failure: Exception | None = None  # why there is no master for all time
        self._extended: tuple[VectorArray, PeakMasters] | None = None

    @staticmethod
    def of(master: PeakMaster | None) -> 'PeakMasters':
        """Return the masters of a model that has left its full one behind."""
        masters = PeakMasters(None, None)
        masters.adopt(master)
        return masters

    def adopt(self, master: PeakMaster | None) -> None:
        """Take a master that was built for the horizon."""
        self._master, self._covered = master, self._horizon

    def get(self, T: float) -> PeakMaster:
        """Return a master for `[0, T]`."""
        master = self._build(T) if self._needs_work(T) else self._master
        if master is None:
            raise ValueError('The model was saved or pickled without a master model for this start. Give the start by '
                             'its coefficients in X0. If that fails too, reduce the full model again.')
        if master.growth and np.isinf(T):
            raise ValueError('The error is known on a window of time only. Pass a finite horizon T.')
        return master

    def _needs_work(self, T: float) -> bool:
        master = self._master
        return self._system is not None and (master is None or (master.growth != 0 and self._covered < T))

    def _build(self, T: float | None) -> PeakMaster:
        assert self._system is not None and self._X0 is not None
        for_all_time = T is not None and np.isinf(T)
        if self._failure is None and (for_all_time or np.isinf(self._horizon)):
            try:
                self._master = build_master(self._system, self._X0, np.inf)[0]
                return self._master
            except (UnstableModelError, ConvergenceError) as e:
                self._failure = e.with_traceback(None)
        if for_all_time:
            unstable = isinstance(self._failure, UnstableModelError)
            reason = 'is not asymptotically stable' if unstable else 'hardly decays'
            raise ValueError(f'The full model {reason}, so its error has no bound for all time. Pass a finite horizon '
                             'T.') from self._failure
        if np.isfinite(self._horizon):
            T = max(T or 0.0, self._horizon)
        self._master, self._covered = build_master(self._system, self._X0, T)[0], T or 0.0
        return self._master

    def portable(self, T: float | None = None) -> PeakMaster | None:
        """Return the master that stands in for this object in a file, or `None` if none can be computed.

        `T` is the window that it should suit, if one is known.
        """
        if self._needs_work(T or 0.0):
            try:
                self._build(T)
            except (ValueError, ConvergenceError, BackendError) as e:
                _logger.warning(f'The copy of the model will have no peak_error, as its master model failed: {e}')
        return self._master

    def extended(self, states: VectorArray) -> 'PeakMasters':
        """Return the masters whose initial states are `X0` and then these."""
        if self._system is None or self._X0 is None:
            return PeakMasters.of(None)
        if self._extended is None or self._extended[0] is not states:
            self._extended = states, PeakMasters(self._system, cat_arrays([self._X0, states]), self._horizon)
        return self._extended[1]

    def __reduce__(self) -> tuple:
        # The system holds factorisations, which cannot be pickled.
        return PeakMasters.of, (self.portable(),)
