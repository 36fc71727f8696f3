"""The masters of one system: ever more accurate ones from its compressor, each made when it is first asked for.

A request gets the first stage that suffices, so no result depends on earlier calls. `refined` finds the accuracy that
a bound needs.
"""

from collections.abc import Callable, Hashable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar
from weakref import ref

from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.caches import ByVectors
from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.progress import task
from pymor_inhom._compressors.projection import Stage
from pymor_inhom._master.choice import Compressor, compressors_for, has_dense_fallback, require_few_ports
from pymor_inhom._master.compressed import CompressedMaster
from pymor_inhom._master.master import Master
from pymor_inhom._problem.system import System
from pymor_inhom.errors import ConvergenceError, UnstableModelError
from pymor_inhom.solvers._lyapunov.dense import schur_form
from pymor_inhom.solvers._lyapunov.stopping import Limits, NoLowRankError
from pymor_inhom.solvers.lyapunov import SchurLyapunovSolverLR, default_limits

_T = TypeVar('_T')

_logger = get_logger('pymor_inhom.master')
_KEPT_DERIVED = 4  # weights or windows of a system: enough to compare a few of them
_SMALLEST_STAGED = 3000  # below this order, stopping at an early stage saves little
_FEWEST_STEPS_FOR_FALLBACK = 100  # whoever allows ADI fewer wants a quick answer or none
ROUGH = 1e-3  # a first accuracy: cheap, yet enough to see roughly how the singular values decay


class MasterSource(Protocol):
    def get(self, X0: VectorArray | None, accuracy: float = 0.0) -> Master:
        """Return the first master within `accuracy`, or else the best, for the states `X0` or, if `None`, for any."""


class HasAccuracy(Protocol):
    @property
    def accuracy(self) -> float:
        """About the relative distance of a master, or zero if there is no better one."""


_AnyMaster = TypeVar('_AnyMaster', bound=HasAccuracy)


def refined(get: Callable[[float], _AnyMaster], excess: Callable[[_AnyMaster], float], first: float = ROUGH
            ) -> _AnyMaster:
    """Return a master that is accurate enough, or else the best.

    Parameters
    ----------
    get
        Returns the first master within an accuracy, or else the best.
    excess
        Returns the distance of a master as a multiple of what is allowed.
    first
        The accuracy to begin with.
    """
    master = get(first)
    while master.accuracy:
        ratio = excess(master)
        if not ratio > 1:
            break
        better = get(master.accuracy / ratio)
        if better is master:
            break
        master = better
    return master


class Masters:
    """The masters of one stable system. Each is a function of the request alone, whatever was asked before.

    With `window_limits`, the system is a weighted one whose masters are to serve a window.
    """

    def __init__(self, system: System, window_limits: Limits | None = None) -> None:
        self.system = system
        self._may_fall_back = window_limits is None and has_dense_fallback(system)
        self._compressors = compressors_for(system, window_limits)
        self._stages = [ByVectors[_Stages]() for _ in self._compressors]
        self._derived: dict[Hashable, Any] = {}
        # A strong reference from the masters back to here would leave their memory to the garbage collector.
        self._for_any_state = partial(_for_any_state, ref(self), system, window_limits)

    def get(self, X0: VectorArray | None, accuracy: float = 0.0) -> Master:
        """Return the first master within `accuracy`, or else the best, for the states `X0` or, if `None`, for any.

        Raises
        ------
        UnstableModelError
            If the system is not asymptotically stable.
        """
        system = self.system
        is_small = system.pencil.dim < _SMALLEST_STAGED and not system.is_structure
        takes_the_best = is_small or type(system.solver) is not DefaultLyapunovSolverLR
        if takes_the_best and not system.any_output:  # the work on a master for any output grows with its order
            accuracy = 0.0

        if X0 is not None and self._compressors:
            require_few_ports(system, X0)

        failure = None
        for compressor, stages in zip(self._compressors, self._stages, strict=True):
            try:
                master = self._compressed(compressor, stages, X0, accuracy)
            except NoLowRankError as e:
                _logger.info(f'{e} Using dense matrices.')
                failure = None
            except ConvergenceError as e:
                failure = e
            else:
                if master:
                    return master
        if failure:
            self._allow_fallback(failure)
        return self._uncompressed()

    def stable(self, X0: VectorArray, accuracy: float = 0.0) -> Master:
        """Like :meth:`get`. Unlike that of a window, the master is stable as it is."""
        return self.get(X0, accuracy)

    @cached_property
    def own(self) -> Master:
        """The system as its own master, even if it is not stable."""
        return Master(self.system)

    def derived(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Return the masters of a related system, such as a weighted one, which all who ask with this key share."""
        value = self._derived.pop(key) if key in self._derived else build()
        self._derived[key] = value  # the last one is the most recently used
        while len(self._derived) > _KEPT_DERIVED:
            del self._derived[next(iter(self._derived))]
        return value

    def _compressed(self, compressor: Compressor, known: 'ByVectors[_Stages]', X0: VectorArray | None, accuracy: float
                    ) -> Master | None:
        """Return the master from one compressor, unless the system is not of its kind."""
        states = X0 if compressor.for_states else None
        if X0 and not compressor.for_states:
            accuracy = 0.0  # a master that does not hold the states must be the best, as some methods promise y(0)
        compress = partial(compressor.compress, self.system, states)
        stages = known.get(states, partial(_Stages, self.system, compress, self._for_any_state))
        return stages.get(accuracy)

    def _allow_fallback(self, failure: ConvergenceError) -> None:
        """Raise a compressor's failure, unless dense matrices are to take over."""
        if not self._may_fall_back:
            raise failure
        if default_limits().maxiter < _FEWEST_STEPS_FOR_FALLBACK:
            _logger.warning(f'ADI did not converge. As maxiter is below {_FEWEST_STEPS_FOR_FALLBACK}, the dense '
                            'solver does not take over.')
            raise failure
        _logger.warning('ADI did not converge. Using the dense solver.')

    def _uncompressed(self) -> Master:
        master = self._dense if self._compressors else self.own
        if isinstance(self.system.solver, SchurLyapunovSolverLR):
            schur_form(self.system.pencil)  # refuses a system that is too large
        _ = master.gramians.observation  # whose solver tests the stability
        return master

    @cached_property
    def _dense(self) -> Master:
        return Master(replace(self.system, solver=SchurLyapunovSolverLR()))


def _for_any_state(masters: 'ref[Masters]', system: System, window_limits: Limits | None) -> Master:
    return (masters() or Masters(system, window_limits)).get(None)


class _Stages:
    """What one compressor has yielded so far, and the masters that were made of it."""

    def __init__(self, system: System, compress: Callable[[], Iterator[Stage]], for_any_state: Callable[[], Master]
                 ) -> None:
        self._system = system
        self._compress = compress
        self._for_any_state = for_any_state
        self._restart()

    @task('Compressing the model')
    def get(self, accuracy: float) -> Master | None:
        """Return the master of the first stage within `accuracy`, or else of the last. There may be no stage."""
        if not self._has(0):
            return None
        index = 0
        while self._stages[index].accuracy > accuracy and self._has(index + 1):
            index += 1
        if index not in self._masters:
            stage = self._stages[index]
            self._masters[index] = CompressedMaster(self._system, stage.project(), stage.accuracy, self._for_any_state)
        return self._masters[index]

    def _restart(self) -> None:
        self._iterator = self._compress()
        self._stages: list[Stage] = []
        self._masters: dict[int, Master] = {}
        self._failure: Exception | None = None

    def _has(self, index: int) -> bool:
        """Tell if there is such a stage. If it is the next one, the compressor goes on to it."""
        if index < len(self._stages):
            return True
        if self._failure:
            raise copy(self._failure)
        try:
            self._stages.append(next(self._iterator))
        except StopIteration:
            return False
        except (ConvergenceError, UnstableModelError) as e:
            self._failure = copy(e)  # without its traceback, whose frames would keep the model alive
            raise
        except BaseException:  # an interrupt may have left the compressor halfway through a step
            self._restart()
            raise
        return True
