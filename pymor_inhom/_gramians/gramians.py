"""The one place that asks for Gramian factors, so that each equation of a system is solved once."""

from dataclasses import replace
from functools import cached_property

from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.caches import ByVectors
from pymor_inhom._gramians.factor import Factor
from pymor_inhom._gramians.foreign import ResidualCheck
from pymor_inhom._gramians.measurement import ErrorSampler, few_combinations, resolved_poles
from pymor_inhom._gramians.observation import Observation
from pymor_inhom._gramians.solving import solve
from pymor_inhom._gramians.window import Window
from pymor_inhom._problem.system import System


class Gramians:
    """A system with all that has been solved for it. In each method, `None` for the states means the inputs.

    A `cascade` has a block triangular matrix that is well conditioned, and no `E`.
    See :class:`Factor` for `accuracy`.
    """

    def __init__(self, system: System, cascade: bool = False, accuracy: float = 0.0) -> None:
        self.system, self._cascade, self._accuracy = system, cascade, accuracy
        self._check = ResidualCheck(system.pencil)
        self._factors: ByVectors[Factor] = ByVectors(size=8)
        self._samplers: ByVectors[ErrorSampler] = ByVectors()
        self._windows: tuple[float, Window, ByVectors[Window]] | None = None

    def with_channels(self, B: VectorArray, C: VectorArray) -> 'Gramians':
        """Return the Gramians for other inputs and outputs."""
        return Gramians(replace(self.system, B=B, C=C, presets={}), self._cascade, self._accuracy)

    def _sources(self, states: VectorArray | None) -> VectorArray:
        return self.system.B if states is None else self.system.pencil.apply_E(states)

    @cached_property
    def observation(self) -> Observation:
        """The observability factor, with the products that the reduced models of all orders share."""
        factor = solve(self.system, self._check, self.system.C, True, self._cascade)
        return Observation(self.system.pencil, replace(factor, accuracy=self._accuracy))

    def factor(self, sources: VectorArray) -> Factor:
        """Return the controllability factor for these columns."""
        return self._factors.get(sources, lambda: solve(self.system, self._check, sources, False, self._cascade))

    def factors(self, states: VectorArray) -> list[Factor]:
        """Return the factors for `C`, `B` and `E @ states`."""
        return [self.observation.factor, self.factor(self.system.B), self.factor(self._sources(states))]

    def _on(self, T: float) -> tuple[Window, ByVectors[Window]]:
        if self._windows is None or self._windows[0] != T:
            self._windows = T, Window(self.system.pencil, T, self.system.C, True, self._cascade), ByVectors()
        return self._windows[1:]

    def output_window(self, T: float) -> Window:
        """Return the responses of the outputs on `[0, T]`."""
        return self._on(T)[0]

    def window(self, T: float, states: VectorArray | None) -> Window:
        """Return the responses to `E @ states` on `[0, T]`."""
        pencil = self.system.pencil
        return self._on(T)[1].get(states, lambda: Window(pencil, T, self._sources(states), False, self._cascade))

    def sampler(self, states: VectorArray | None) -> ErrorSampler:
        """Return the sampler of the free responses from some states, which are not all zero."""
        def build() -> ErrorSampler:
            R = self.factor(self._sources(None if states is None else few_combinations(states)))
            poles = resolved_poles(system, self.observation.factor, R)
            return ErrorSampler(system.samples(self._sources(states), system.C), system.D, poles, system.discrete)

        system = self.system
        return self._samplers.get(states, build)
