"""Masters for a window `[0, T]`, on which a system need not be stable.

The system is weighted by `exp(-alpha t)` until it is stable, and compressed. Then the master loses the weight
again. That magnifies the distance by `exp(alpha T)` at most, and nothing is projected in a way that could invent
unstable poles.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.distance import Distance
from pymor_inhom._base.logs import get_logger
from pymor_inhom._gramians.gramians import Gramians
from pymor_inhom._gramians.solving import uses_dense
from pymor_inhom._linalg.size_limit import check_dense
from pymor_inhom._master.compressed import CompressedMaster, dense_gramians
from pymor_inhom._master.maps import Maps
from pymor_inhom._master.master import Master
from pymor_inhom._master.masters import Masters
from pymor_inhom._master.weighting import WeightedMasters, default_alpha, least_stable_pole
from pymor_inhom._problem.system import System
from pymor_inhom.errors import ConvergenceError
from pymor_inhom.solvers._lyapunov.dense import fits_dense
from pymor_inhom.solvers._lyapunov.stopping import Limits
from pymor_inhom.solvers.limits import krylov_limits

_logger = get_logger('pymor_inhom.master')
_SPARE_DIGITS = float(np.exp(-4))  # of the tolerance, for what taking the weight away costs


def masters_on(masters: Masters, T: float) -> 'Masters | WindowMasters':
    """Return the masters for `[0, T]`, which all who ask for this window share. `T` may be infinite."""
    if np.isinf(T):
        return masters
    return masters.derived(('window', T), lambda: WindowMasters(masters, T))


class WindowMasters:
    """The masters of a system on `[0, T]`; see :class:`Masters`."""

    def __init__(self, masters: Masters, T: float) -> None:
        self.system = masters.system
        self._masters = masters
        self._T = T
        tol, steps = krylov_limits()
        self._weighted = WeightedMasters(masters, T=T, window_limits=Limits(tol * _SPARE_DIGITS, steps))
        self._unweighted: dict[Master, Master] = {}

    def get(self, X0: VectorArray | None, accuracy: float = 0.0) -> Master:
        """Return the first master within `accuracy`, or else the best, without its weight."""
        if self._is_small:
            return self._own
        try:
            weighted = self._weighted.get(X0, accuracy)
        except ConvergenceError as e:
            if not fits_dense(self.system.pencil):
                remedy = ('Shorten the horizon T, or change the pyMOR defaults '
                          "'pymor_inhom.solvers.limits.krylov_limits.tol' and '.max_size'.")
                raise ConvergenceError.because('The rational Krylov projection did not converge.', remedy) from e
            _logger.warning('The projection did not converge. Using dense matrices.')
            return self._own
        if not isinstance(weighted, CompressedMaster):
            return self._own
        if weighted not in self._unweighted:
            self._unweighted[weighted] = self._without_weight(weighted)
        return self._unweighted[weighted]

    def stable(self, X0: VectorArray, accuracy: float = 0.0) -> Master:
        """Return that master before it loses its weight, for the bounds that need a stable one."""
        if not self._is_small:
            with suppress(ConvergenceError):
                return self._weighted.get(X0, accuracy)
        # Without the window's limits, the weighted system may be its own master.
        return WeightedMasters(self._masters, T=self._T).get(X0, accuracy)

    @property
    def _is_small(self) -> bool:
        return uses_dense(self.system) and self.system.pencil.has_matrices

    def _without_weight(self, weighted: CompressedMaster) -> Master:
        small = weighted.system
        A, B = weighted.weight.undone(small.pencil.standard_matrix(), small.B.to_numpy())
        gramians = dense_gramians(self.system, A, B, small.C.to_numpy().T)
        return WindowMaster(self.system, gramians, weighted.maps.on_window(self._T), weighted, self._T)

    @cached_property
    def _own(self) -> Master:
        """The system as its own master. It needs a weight only for its distance from the user's matrices."""
        system = self.system
        n = system.pencil.dim
        check_dense(n, n, 'A dense time-limited Gramian', 'Use SharedADILyapunovSolverLR.')
        weighted = None
        if system.comparison:
            alpha = default_alpha(system, *least_stable_pole(system), self._T)
            weighted = Master(system.weighted(alpha))
        return WindowMaster(system, self._masters.own.gramians, Maps(), weighted, self._T)


class WindowMaster(Master):
    """A master on `[0, T]`, whose distance is that of the `weighted` one without the weight, or zero for `None`."""

    def __init__(self, full: System, gramians: Gramians, maps: Maps, weighted: Master | None, T: float) -> None:
        super().__init__(full, gramians, maps)
        self.T = T
        self._weighted = weighted
        if weighted:
            self.accuracy = weighted.accuracy
            with np.errstate(over='ignore'):
                self._magnification = float(np.exp(weighted.weight.rate * T))

    @property
    def any_state(self) -> float:
        if self._weighted is None:
            return 0.0
        return self._weighted.any_state * self._magnification

    def distance(self, states: VectorArray | None, power: int = 0, tolerable: float | np.ndarray = np.inf
                 ) -> Distance:
        weighted = self._weighted
        if weighted is None:
            return super().distance(states)
        tolerable = tolerable / self._magnification
        distance = weighted.distance(states, power, tolerable)
        if power and not self.full.discrete:  # the weight has a derivative too
            distance = distance + weighted.distance(states, 0, tolerable) * weighted.weight.rate
        # Samples over frequency hold for all time only.
        return Distance(distance.gain, distance.energy) * self._magnification
