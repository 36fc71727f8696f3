"""The search for the largest values of a function on the unit cube. It may miss a peak between its samples."""

from collections.abc import Callable
from itertools import product
from math import prod

import numpy as np

from pymor_inhom._problem.parametric.box import Point

# The coordinates of each axis at which a maximum is likely: 0, 1, and any others. They make up the corners.
Ends = list[tuple[float, ...]]

_FEWEST_CORNERS = 16  # are samples; of more, twice as many are drawn as there are other samples
_LATTICE = 64  # samples lie on a lattice of so many intervals, on which searches meet and share their values
_LINE = (0.25, 0.5, 0.75)  # the coordinates that are tried along a whole axis, beside its ends
_NEIGHBOURS = 1 / 4  # samples that are no further apart in any coordinate would climb to the same peak
_COARSE_CLIMBS = 2  # for each component
_COARSE_STEP = 1 / 2  # ends a coarse climb
_FIRST_STEP = 1 / 8  # of a fine climb: half the distance between the coordinates of a line
_FINAL_CLIMBS = 2  # go on until their steps leave the lattice
_LAST_STEP = 1 / 1024  # of the highest climb; even at a kink it then ends within a percent of the top


def latin_hypercube(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Return points as rows, whose coordinates along each axis are evenly spaced and in a random order."""
    centres = (np.arange(count) + 0.5) / count
    return rng.permuted(np.tile(centres, (dim, 1)), axis=1).T


def samples(ends: Ends, inner: int, on_faces: int = 0) -> list[Point]:
    """Return corners, among them the lowest and the highest, the centre, and points inside the cube and on its faces.

    Most of the points `on_faces` have few coordinates that are not at an end, so they cover the edges too.
    """
    dim, rng = len(ends), np.random.default_rng(0)

    def random_corners(count: int) -> np.ndarray:
        return np.reshape([rng.choice(choices, count) for choices in ends], (dim, count)).T

    def spread_out(count: int) -> np.ndarray:
        return np.round(latin_hypercube(count, dim, rng) * _LATTICE) / _LATTICE

    corner_count = max(_FEWEST_CORNERS, 2 * inner, on_faces)
    corners = product(*ends) if prod(map(len, ends)) <= corner_count else random_corners(corner_count)
    inside = spread_out(inner)
    free_counts = rng.geometric(0.5, size=(on_faces, 1))
    is_free = rng.permuted(np.arange(dim) < free_counts, axis=1)
    faces = np.where(is_free, spread_out(on_faces), random_corners(on_faces))
    points = [[0] * dim, [1] * dim, *corners, [0.5] * dim, *inside, *faces]
    return list(dict.fromkeys(tuple(map(float, point)) for point in points))


def plain_ends(dim: int) -> Ends:
    return [(0.0, 1.0)] * dim


class CubeSearch:
    """Looks for the maximum of each component of a function, from some samples.

    Attributes
    ----------
    seen
        The function's value at each point that was visited.
    """

    def __init__(self, function: Callable[[Point], np.ndarray], samples: list[Point]) -> None:
        self._function, self._samples = function, samples
        self.seen = {point: function(point) for point in samples}
        self._components = range(len(self.seen[samples[0]]))

    @property
    def largest(self) -> np.ndarray:
        """The largest value of each component so far."""
        return np.max(list(self.seen.values()), axis=0)

    @property
    def maximisers(self) -> list[Point]:
        """The points at which some component is largest so far."""
        points = list(self.seen)
        return list(dict.fromkeys(points[i] for i in np.argmax(list(self.seen.values()), axis=0)))

    def best_apart(self, component: int, count: int) -> list[Point]:
        """Return at most so many of the best points so far, no two of which are neighbours."""
        return _apart(self._ranked(list(self.seen), component), count)

    def climb_coarsely(self) -> None:
        """Take long steps from the best samples of each component. This suits a costly function that matters little."""
        for component in self._components:
            for point in self._ranked(self._samples, component)[:_COARSE_CLIMBS]:
                self._compass(point, component, 1.0, _COARSE_STEP)

    def explore(self, count: int, ends: Ends) -> None:
        """Climb from so many samples for each component. This suits a function with many peaks of like height.

        The samples that it starts from lie apart. It tries whole axes first, and then ever shorter steps, each from the
        better half of the points.
        """
        for component in self._components:
            starts = _apart(self._ranked(self._samples, component), count)
            points = [self._along_axes(point, component, ends) for point in starts]
            step = _FIRST_STEP
            while step >= _LAST_STEP:
                fewest = _FINAL_CLIMBS if step >= 1 / _LATTICE else 1
                better = self._ranked(points, component)[:max(len(points) // 2, fewest)]
                points = [self._compass(point, component, step, step) for point in better]
                step /= 2

    def _value(self, point: Point, component: int) -> float:
        if point not in self.seen:
            self.seen[point] = self._function(point)
        return self.seen[point][component]

    def _ranked(self, points: list[Point], component: int) -> list[Point]:
        """Return the different points, the best one first."""
        return sorted(dict.fromkeys(points), key=lambda point: -self._value(point, component))

    def _along_axes(self, point: Point, component: int, ends: Ends) -> Point:
        """Move to the best point on one axis after the other, until none has a better one."""
        while True:
            start = point
            for axis in range(len(point)):
                line = [_moved(point, axis, coordinate) for coordinate in (*ends[axis], *_LINE)]
                point = self._ranked([point, *line], component)[0]
            if point == start:
                return point

    def _compass(self, point: Point, component: int, step: float, last_step: float) -> Point:
        """Step along the axes to a local maximum, and halve the step whenever no neighbour is better."""
        while step >= last_step:
            start = point
            for axis, move in product(range(len(point)), (step, -step)):
                neighbour = _moved(point, axis, point[axis] + move)
                if self._value(neighbour, component) > self._value(point, component):
                    point = neighbour
            if point == start:
                step /= 2
        return point


def _moved(point: Point, axis: int, coordinate: float) -> Point:
    return (*point[:axis], min(max(coordinate, 0.0), 1.0), *point[axis + 1:])


def _apart(points: list[Point], count: int) -> list[Point]:
    """Return the first points that are no neighbours of earlier ones, up to this count."""
    chosen: list[Point] = []
    for point in points:
        if all(np.abs(np.subtract(point, other)).max(initial=0) > _NEIGHBOURS for other in chosen):
            chosen.append(point)
        if len(chosen) == count:
            break
    return chosen
