"""A box of parameter values, and the search for the largest values of a function on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from pymor.parameters.base import Mu, Parameters

# A point has a coordinate in [0, 1] for each component that varies. The scale is logarithmic where the sign allows.
Point = tuple[float, ...]

SAME_VALUE = 1e-14  # values that agree this well differ by the rounding of however they were computed
COARSE_STEP = 1 / 2  # ends the search for a function that matters little, or costs much
_FEWEST_CORNERS = 16  # are samples; of more, twice as many are drawn as there are inner samples
_SPREAD_FROM_ZERO = 1000.0  # a range that starts at zero is sampled like one of this ratio
_LATTICE = 64  # samples lie on a lattice of so many intervals, on which searches meet and share their values
_CLIMBS = 2  # for each of a function's components, from its best samples


@dataclass(frozen=True, eq=False)
class Box:
    """All values with `low[name] <= mu[name] <= high[name]`, in each component."""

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
        low, high = self.low.to_numpy(), self.high.to_numpy()
        shares = np.zeros(len(low))
        shares[low < high] = point
        spread = np.divide(high, low, out=np.where(low == 0, _SPREAD_FROM_ZERO, 1.0), where=low > 0)
        shares = np.divide(spread ** shares - 1, spread - 1, out=shares, where=spread > 1)
        values = np.clip(low * (1 - shares) + high * shares, low, high)
        return Mu(zip(self.low, np.split(values, np.cumsum(list(self.parameters.values()))[:-1]), strict=True))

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

    def samples(self, inner: int) -> list[Point]:
        """Return corners, among them the lowest and the highest, the centre, and so many points that are spread out."""
        dim, rng = self.dim, np.random.default_rng(0)
        count = max(_FEWEST_CORNERS, 2 * inner)
        corners = product((0, 1), repeat=dim) if 2 ** dim <= count else rng.integers(2, size=(count, dim))
        strata = rng.permuted(np.tile((np.arange(inner) + 0.5) / inner, (dim, 1)), axis=1).T
        points = [[0] * dim, [1] * dim, *corners, [0.5] * dim, *np.round(strata * _LATTICE) / _LATTICE]
        return list(dict.fromkeys(tuple(map(float, point)) for point in points))


NO_BOX = Box()


def search(function: Callable[[Point], np.ndarray], samples: list[Point], finest: float = 1 / _LATTICE
           ) -> dict[Point, np.ndarray]:
    """Climb from the best samples to a local maximum of each of the function's components. Return all values seen.

    This is a compass search, whose step is halved down to `finest`. It may miss a peak that lies between the samples.
    """
    seen = {point: function(point) for point in samples}

    def value(point: Point, component: int) -> float:
        if point not in seen:
            seen[point] = function(point)
        return seen[point][component]

    for component in range(len(seen[samples[0]])):
        for point in sorted(samples, key=lambda sample: -seen[sample][component])[:_CLIMBS]:
            step = 1.0
            while step >= finest:
                start = point
                for axis, move in product(range(len(point)), (step, -step)):
                    neighbour = (*point[:axis], min(max(point[axis] + move, 0.0), 1.0), *point[axis + 1:])
                    if value(neighbour, component) > value(point, component):
                        point = neighbour
                if point == start:
                    step /= 2
    return seen


def maximisers(seen: dict[Point, np.ndarray]) -> list[Point]:
    """Return the points at which some component is largest."""
    points = list(seen)
    return list(dict.fromkeys(points[i] for i in np.argmax(list(seen.values()), axis=0)))
