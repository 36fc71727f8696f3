"""A box of parameter values, and its coordinates in the unit cube."""

from dataclasses import dataclass, field

import numpy as np
from pymor.parameters.base import Mu, Parameters

# A point has a coordinate in [0, 1] for each component that varies.
Point = tuple[float, ...]

SAME_VALUE = 1e-14  # values that agree this well differ by the rounding of however they were computed
SPREAD_FROM_ZERO = 1000.0  # a range that starts at zero is sampled like one of this ratio


@dataclass(frozen=True, eq=False)
class Box:
    """All values with `low[name] <= mu[name] <= high[name]`, in each component.

    Its coordinates are logarithmic where the sign of a component allows it, and linear elsewhere.
    """

    low: Mu = field(default_factory=Mu)
    high: Mu = field(default_factory=Mu)

    def __bool__(self) -> bool:
        return bool(self.low)

    @property
    def parameters(self) -> Parameters:
        return self.low.parameters()

    @property
    def dim(self) -> int:
        """The number of components that vary."""
        return int(np.count_nonzero(self.low.to_numpy() < self.high.to_numpy()))

    @property
    def centre(self) -> Mu:
        return self.at((0.5,) * self.dim)

    def at(self, point: Point) -> Mu:
        """Return the parameter values at a point."""
        return Mu(self.values(np.array(point)))

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameter values at any number of points. The last axis holds coordinates and components."""
        low, high = self.low.to_numpy(), self.high.to_numpy()
        coordinates = np.zeros((*points.shape[:-1], len(low)))
        coordinates[..., low < high] = points
        spread = self._spread()
        shares = np.divide(spread ** coordinates - 1, spread - 1, out=coordinates, where=spread > 1)
        values = np.clip(low * (1 - shares) + high * shares, low, high)
        ends = np.cumsum(list(self.parameters.values()))
        return dict(zip(self.low, np.split(values, ends, axis=-1)[:-1], strict=True))

    def coordinates(self, shares: np.ndarray) -> np.ndarray:
        """Return the points at which each component that varies has gone through this share of its range."""
        spread = self._spread()[self.low.to_numpy() < self.high.to_numpy()]
        return np.divide(np.log1p(shares * (spread - 1)), np.log(spread), out=shares.copy(), where=spread > 1)

    def _spread(self) -> np.ndarray:
        """Return the ratio of the ends of each range, or one if its scale is linear."""
        low, high = self.low.to_numpy(), self.high.to_numpy()
        return np.divide(high, low, out=np.where(low == 0, SPREAD_FROM_ZERO, 1.0), where=low > 0)

    def check(self, mu: Mu) -> None:
        """Raise if `mu` gives a parameter a value outside the box, or one that depends on the time."""
        for name, low in self.low.items():
            if name in mu.time_dependent_values:
                raise ValueError(f'{name} depends on the time, but the bound is for constant values. A stepper can '
                                 'follow a value that changes.')
            if mu.get(name, low).shape != low.shape:
                raise ValueError(f'{name} must have {len(low)} components, got {mu[name]}.')
            for i, (value, first, last) in enumerate(zip(mu.get(name, low), low, self.high[name], strict=True)):
                if np.iscomplex(value) or not first - SAME_VALUE * abs(first) <= value <= last + SAME_VALUE * abs(last):
                    raise ValueError(f'{name}[{i}] = {value} is outside the range [{first:.15g}, {last:.15g}] that the '
                                     'model was reduced for. Reduce the full model again with a wider range.')


NO_BOX = Box()
