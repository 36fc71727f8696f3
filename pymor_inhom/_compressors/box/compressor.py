"""One Galerkin basis for a whole box of parameters. See docs/parameters.md.

For symmetric `E(mu) x' = -K(mu) x + B(mu) u`, `y = C(mu) x`, the projection onto `V` misses the transfer function by

    e(s) = r_C(s)^T (s E + K)^-1 r_B(s),

where `r_B` and `r_C` are the residuals of its solutions for `B` and `C^T`. A start `x0` in the span of `V` is one more
column `K x0` of `B`. On the rays `s = growth - decay + rho exp(+-i phi)`, `|s + lambda| >= cos(phi / 2) (rho + lambda +
growth - decay)` for each eigenvalue. With the matrices of `LowerBounds`, and `N = rho mass + stiffness`, that gives

    |e(s)| <= |r_C|_(N^-1) |r_B|_(N^-1) / cos(phi / 2),
    |r|_(N^-1)^-2 >= |r|_(stiffness^-1)^-2 + rho |r|_(mass^-1)^-2.

The error `h` of the impulse response is the integral of `e(s) exp(s t)` along the rays, so

    integral |h(t)| exp(-growth t) dt <= integral |e(s)| / (growth - Re s) d rho / pi,

which is the distance that a peak error needs. The basis grows where this integrand is largest.

An entry of the field is an output that the basis does not serve, so its residual `r_C` is a whole unit vector.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla
from pymor.parameters.base import Mu

from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.progress import task
from pymor_inhom._compressors.box.definite import LowerBounds, lower_bounds
from pymor_inhom._compressors.box.master import BoxMaster, RayResiduals
from pymor_inhom._compressors.box.snapshots import Request, Snapshots
from pymor_inhom._linalg.dense.orthonormal import OrthonormalBasis
from pymor_inhom._linalg.direct.definite import SharedPattern
from pymor_inhom._problem.parametric.affine import Affine
from pymor_inhom._problem.parametric.box import Point
from pymor_inhom._problem.parametric.coefficients import StretchedBox, coefficient_limits
from pymor_inhom._problem.parametric.cube_search import CubeSearch, samples
from pymor_inhom._problem.parametric.symmetric import SymmetricModel

_SAMPLES = 3  # inner ones for each dimension of the box
_VISITS = 3  # a round looks at so many of the worst samples, and at as many that are next in turn
_VISIT_STEP = 1.0  # in log |s|; the points are moved at random, so that none is favoured over those of the bound
_REQUESTS = 60  # residuals of one sample that compete for a new vector
_FEWEST_SOLVES = 5  # of a round; each gives two vectors
_SOLVES_PER_STATE = 0.075  # a round for a larger master takes this share of its order instead
_DIFFERENT = 0.03  # a residual is passed over if it adds less than this share of the largest one to those before it
_LARGEST_ORDER = 1200  # of a master; at each value its modes take the cube of that
_logger = get_logger('pymor_inhom.box')


@dataclass(frozen=True, eq=False)
class BoxStage:
    """A master and its basis `V`.

    Attributes
    ----------
    accuracy
        The largest distance that was found, in units of the compressor's scales.
    farthest
        The points at which the last search found the largest distance of some output.
    """

    master: BoxMaster
    V: np.ndarray
    accuracy: float
    farthest: list[Point]


class BoxCompressor:
    """Grows a master until its distance is as small as asked for.

    Parameters
    ----------
    model, stretched, T
        The full model, its parameter values, and the end of the window, which may be infinite.
    sizes
        The largest modulus of each input, state of the boundary and initial coefficient.
    scales
        The unit of each output's distance.
    field_scale
        That of all entries of the field, if they count.
    """

    @task('Compressing the model on the box')
    def __init__(self, model: SymmetricModel, stretched: StretchedBox, T: float, sizes: np.ndarray,
                 scales: np.ndarray, field_scale: float | None = None) -> None:
        box = stretched.box
        pattern = SharedPattern(model.K.terms + model.E.terms)
        K_limits = coefficient_limits(model.K.coefficients, box)
        E_limits = coefficient_limits(model.E.coefficients, box)
        bounds = lower_bounds(model, K_limits, E_limits, T, pattern, for_field=field_scale is not None)
        self._snapshots = Snapshots(model, bounds, box.centre, pattern)

        # These weights add up the distances for all sources to one for each output.
        if bounds.growth:
            sizes = sizes * np.exp(bounds.growth * T)
        self._weights = np.outer(1 / scales, sizes)
        self._field_weights = None if field_scale is None else sizes / field_scale

        self._box = stretched
        self._rng = np.random.default_rng(0)
        points = samples(stretched.ends, _SAMPLES * box.dim)
        self._distances: dict[Point, float] = dict.fromkeys(points, np.inf)  # in the order of their next visits
        self._farthest = points
        self._stage: BoxStage | None = None

        # The first basis holds the starts, and about the steady states for all inputs and outputs.
        self._projection = _GrowingProjection(model, bounds, np.hstack([K_limits, E_limits]))
        sources = np.hstack([model.B.at(box.centre), model.C.at(box.centre).T, np.ones((model.order, 1))])
        self._projection.extend(np.hstack([model.X0, bounds.stiffness.solve(sources)]))

    @task('Compressing the model on the box')
    def refine(self, accuracy: float) -> BoxStage:
        """Grow the master until its distance is at most this wherever a search looks, or as far as it can."""
        distance = self._grow(accuracy)
        projection = self._projection
        if self._stage is None or self._stage.master is not projection.master:
            self._stage = BoxStage(projection.master, projection.V, distance, self._farthest)
        return self._stage

    def _grow(self, accuracy: float) -> float:
        """Add vectors to the basis in rounds, and return the largest distance that is left."""
        projection = self._projection
        while True:
            distance, requests = self._visit()
            if distance <= accuracy or not requests:
                distance = self._search_box()
                if distance <= accuracy:
                    return distance
                _, requests = self._visit()
            order = projection.order
            _logger.info(f'The master has {order} states. Its distance is {distance / accuracy:.3g} times the aim.')
            if requests and order < _LARGEST_ORDER:
                count = max(_FEWEST_SOLVES, int(_SOLVES_PER_STATE * order))
                projection.extend(self._snapshots.errors(projection.V, _most_different(requests, count)))
            if projection.order == order:
                return distance

    def _visit(self) -> tuple[float, list[Request]]:
        """Return about the largest distance at some of the samples, and the residuals that cause it."""
        worst = sorted(self._distances, key=lambda point: -self._distances[point])[:_VISITS]
        next_in_turn = [point for point in self._distances if point not in worst][:_VISITS]
        visited = worst + next_in_turn
        requests = []
        for point in visited:
            mu = self._box.at(point)
            residuals = self._projection.master.residuals(mu, offset=self._rng.uniform(), step=_VISIT_STEP)
            del self._distances[point]  # it goes to the end of the queue
            self._distances[point] = self._weighted_distance(residuals).max()
            requests += self._requests(mu, residuals)
        return max(self._distances[point] for point in visited), requests

    def _requests(self, mu: Mu, residuals: RayResiduals) -> list[Request]:
        """Return the residuals that add most to the distance at one value, unless that is mostly rounding."""
        shares = residuals.shares * self._weights
        of_sources, of_outputs = shares.sum(axis=1), shares.sum(axis=2)
        rounding = (residuals.rounding * self._weights).sum()
        if self._field_weights is not None:
            of_sources = of_sources + residuals.field_shares * self._field_weights
            rounding += 2 * residuals.field_rounding @ self._field_weights  # which those shares include once
        if of_sources.sum() <= rounding:
            return []
        shares = np.hstack([of_sources, of_outputs])
        count = min(_REQUESTS, np.count_nonzero(shares))
        largest = np.argsort(-shares, axis=None)[:count]
        requests = []
        for k, column in zip(*np.unravel_index(largest, shares.shape), strict=True):
            direction = _real_direction(residuals.vectors[:, k, column], np.sqrt(shares[k, column]))
            requests.append(Request(mu, residuals.s[k], column, residuals.solutions[:, k, column], direction))
        return requests

    def _search_box(self) -> float:
        """Return the largest distance that a search finds, and keep its points as samples."""
        def distance(point: Point) -> np.ndarray:
            return self._weighted_distance(self._projection.master.residuals(self._box.at(point), step=_VISIT_STEP))

        search = CubeSearch(distance, list(self._distances))
        search.climb_coarsely()
        self._farthest = search.maximisers
        for point in [*self._distances, *self._farthest]:
            self._distances[point] = search.seen[point].max()
        return max(self._distances.values())

    def _weighted_distance(self, residuals: RayResiduals) -> np.ndarray:
        """Return the distance of each output, and then the largest of the field."""
        of_outputs = (residuals.distance * self._weights).sum(axis=1)
        if self._field_weights is None:
            return of_outputs
        return np.append(of_outputs, residuals.field_shares.sum(axis=0) @ self._field_weights)


def _real_direction(vector: np.ndarray, length: float) -> np.ndarray:
    """Return the real part of a complex vector, at the phase that makes it longest, scaled to this length."""
    phase = np.exp(-0.5j * np.angle(vector @ vector))
    direction = (vector * phase).real
    norm = np.linalg.norm(direction)
    return direction * (length / norm) if norm else direction


def _most_different(requests: list[Request], count: int) -> list[Request]:
    """Return at most so many requests, whose directions are long and far from each other."""
    directions = np.transpose([request.direction for request in requests])
    R, pivots = spla.qr(directions, mode='r', pivoting=True)
    lengths = np.abs(R.diagonal()[:count])
    kept = np.count_nonzero(lengths >= _DIFFERENT * lengths[0])
    return [requests[j] for j in pivots[:kept]]


class _GrowingProjection:
    """The projection of a model onto a basis `V` that grows. Each new vector is multiplied by each term once.

    Attributes
    ----------
    master
        The projection so far, from the first :meth:`extend` on.
    """

    master: BoxMaster

    def __init__(self, model: SymmetricModel, bounds: LowerBounds, limits: np.ndarray) -> None:
        self._model = model
        self._bounds = bounds
        self._limits = limits
        self._terms = model.K.terms + model.E.terms
        self._basis = OrthonormalBasis(bounds.stiffness.N)
        self._stiffness_residuals = OrthonormalBasis(bounds.stiffness.N)
        self._mass_residuals = OrthonormalBasis(bounds.mass.N)
        self._projected = np.zeros((len(self._terms), 0, 0))
        self._magnitudes = np.zeros((0, len(self._terms)))
        self._add_to_residuals(np.hstack([*model.B.terms, *(C.T for C in model.C.terms)]))

    @property
    def V(self) -> np.ndarray:
        return self._basis.Q

    @property
    def order(self) -> int:
        return self.V.shape[1]

    def extend(self, vectors: np.ndarray) -> None:
        """Add what is new of these vectors to the basis, and project the model anew."""
        old_order = self.order
        self._basis.extend(vectors)
        if self.order == old_order:
            return
        new = np.ascontiguousarray(self.V[:, old_order:])
        products = np.stack([M @ new for M in self._terms], axis=2).reshape(len(new), -1)
        self._add_to_residuals(products)
        self._add_to_projected(products)

        sizes = np.abs(new)
        magnitudes = [np.einsum('ij,ij->j', sizes, abs(M) @ sizes) for M in self._terms]
        self._magnitudes = np.vstack([self._magnitudes, np.transpose(magnitudes)])

        bounds = self._bounds
        factors = self._stiffness_residuals.R, self._mass_residuals.R
        self.master = BoxMaster(self._projected_model(), bounds.growth, bounds.decay, bounds.fastest, self._limits,
                                factors, self._magnitudes, bounds.floors)

    def _add_to_residuals(self, F: np.ndarray) -> None:
        """Add columns that residuals are made of to the two factors from which their norms follow."""
        self._stiffness_residuals.extend(self._bounds.stiffness.solve(F))
        self._mass_residuals.extend(self._bounds.mass.solve(F))

    def _add_to_projected(self, products: np.ndarray) -> None:
        """Add the last columns to each projected term, and mirror them."""
        count, old_order, _ = self._projected.shape
        added = self.order - old_order
        projected = np.pad(self._projected, ((0, 0), (0, added), (0, added)))
        projected[:, :, old_order:] = (self.V.T @ products).reshape(-1, added, count).transpose(2, 0, 1)
        self._projected = np.triu(projected) + np.triu(projected, 1).transpose(0, 2, 1)

    def _projected_model(self) -> SymmetricModel:
        model, V = self._model, self.V
        K_terms, E_terms = np.split(self._projected, [len(model.K.terms)])
        X0 = self._basis.R[:, :model.X0.shape[1]].copy()  # the starts were the first vectors
        return SymmetricModel(K=Affine(model.K.coefficients, tuple(K_terms)),
                              E=Affine(model.E.coefficients, tuple(E_terms)),
                              B=model.B.map(lambda B: V.T @ B),
                              C=model.C.map(lambda C: C @ V),
                              D=model.D, X0=X0, boundary=model.boundary)
