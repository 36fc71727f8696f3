"""The maps from any full state to the reduced one and to its error, as entries of full size.

In a file, each map is a matrix with a column for each of the user's unknowns. Working coordinates stay out of it: all
that remains of them is a diagonal norm, which the resolution of an error needs. A pickle keeps the coordinates, and so
its vectors stay as they are, whether or not they convert to NumPy.
"""

from collections.abc import Callable

import numpy as np
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_inhom._base.arrays import EPS, wrap
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._certificate.certificate import FreeErrorMap
from pymor_inhom._certificate.error_form import ErrorForm
from pymor_inhom._certificate.maps import InitialMap
from pymor_inhom._linalg.pencil.coordinates import Coordinates
from pymor_inhom._saving.record import Entries, Record, prefixed
from pymor_inhom.errors import BackendError

_RANDOM_ROWS = 16  # random rows that tell the size of each column of a map
_NORM_STEPS = 15  # after these, an estimate is below half the norm with a chance of about 1e-9 sqrt(n)


def write_states(initial_map: InitialMap, error_map: FreeErrorMap | None, pickled: bool) -> Entries:
    if pickled:  # the model's estimator shares the map of errors, so that is pickled once, as an object
        return {'map': initial_map, 'error_map': error_map}
    coordinates = (error_map or initial_map).coordinates  # those in which errors are measured
    try:
        entries: Entries = {'map': _map_as_matrix(initial_map), 'weights': _weights(coordinates)}
        if error_map is not None and isinstance(error_map.state_map, InitialMap):
            entries |= prefixed('free', _write_form(error_map.form.get().flat(), coordinates, pickled=False))
            entries['free_map'] = _map_as_matrix(error_map.state_map)
            entries['free_norm_E'] = _operator_norm(error_map.E)
    except NotImplementedError as e:
        raise BackendError('states=True needs vectors that convert to NumPy arrays.') from e
    return entries


def read_states(record: Record, order: int) -> tuple[InitialMap, FreeErrorMap | None]:
    if record.pickled:
        return record.extra('map'), record.extra('error_map')
    weights = record.vector('weights')
    if not (weights > 0).all():
        record.refuse('weights', 'are not positive')
    space = NumpyVectorSpace(len(weights))
    coordinates = Coordinates(space, flat=True, left=weights, right=1 / weights)
    initial_map = InitialMap(coordinates, _read_rows(record, 'map', coordinates, order))
    free = record.part('free')
    if free is None:
        return initial_map, None
    state_map = InitialMap(coordinates, _read_rows(free, 'map', coordinates))
    form = _read_form(free, coordinates, len(state_map.rows))
    E = IdentityOperator(space) * free.number('norm_E', bound=True)
    return initial_map, FreeErrorMap(coordinates, E, state_map, Deferred.known(form))


def write_pickled_error_map(error_map: FreeErrorMap) -> Entries:
    entries = _write_form(error_map.form.get().flat(), error_map.coordinates, pickled=True)
    return entries | {'coordinates': error_map.coordinates, 'E': error_map.E, 'map': error_map.state_map}


def read_pickled_error_map(record: Record) -> FreeErrorMap:
    coordinates = record.extra('coordinates')
    form = _read_form(record, coordinates, order=record.matrix('reduced').shape[1])
    return FreeErrorMap(coordinates, record.extra('E'), record.extra('map'), Deferred.known(form))


def _write_form(form: ErrorForm, coordinates: Coordinates, pickled: bool) -> Entries:
    entries: Entries = {'full': _write_rows(form.full, coordinates, pickled), 'reduced': form.reduced.T,
                        'noise': form.full_resolution, 'reduced_noise': form.reduced_resolution}
    if form.cross is not None:
        entries['cross'] = _write_rows(form.cross, coordinates, pickled)
        entries['cancellation'] = form.cancellation
    if form.pointwise:
        first, slope = form.pointwise
        entries |= prefixed('first', _write_form(first, coordinates, pickled))
        entries |= prefixed('slope', _write_form(slope, coordinates, pickled))
    return entries


def _read_form(record: Record, coordinates: Coordinates, order: int) -> ErrorForm:
    full = _read_rows(record, 'full', coordinates)
    reduced = record.matrix('reduced', columns=order)
    if len(reduced) < len(full):
        record.refuse('reduced', 'has too few rows')
    cross = None
    cancellation = 0.0
    if 'cross' in record or 'cancellation' in record:
        cross = _read_rows(record, 'cross', coordinates, order)
        cancellation = record.number('cancellation', bound=True)
    pointwise = None
    if record.part('first') or record.part('slope'):
        first = _read_form(record.required_part('first'), coordinates, order)
        slope = _read_form(record.required_part('slope'), coordinates, order)
        pointwise = first, slope
    return ErrorForm(full=full, reduced=reduced.T, full_resolution=record.number('noise', bound=True),
                     reduced_resolution=record.vector('reduced_noise', order, bound=True), cross=cross,
                     cancellation=cancellation, pointwise=pointwise)


def _write_rows(rows: VectorArray, coordinates: Coordinates, pickled: bool) -> VectorArray | np.ndarray:
    return rows if pickled else _as_matrix(rows, coordinates)


def _read_rows(record: Record, name: str, coordinates: Coordinates, count: int | None = None) -> VectorArray:
    if record.pickled:
        return record.extra(name)
    matrix = record.matrix(name, count, coordinates.space.dim)
    return coordinates.inward(wrap(matrix.T), 'output')


def _map_as_matrix(initial_map: InitialMap) -> np.ndarray:
    return _as_matrix(initial_map.rows, initial_map.coordinates)


def _as_matrix(rows: VectorArray, coordinates: Coordinates) -> np.ndarray:
    """Return the matrix that does to the user's states what the rows do to working ones."""
    if len(rows) == 0:
        return np.zeros((0, coordinates.space.dim))
    return coordinates.outward(rows, 'output').to_numpy().T


def _weights(coordinates: Coordinates) -> np.ndarray:
    """Return `w` such that no state `x` is longer in working coordinates than `w * x`."""
    space = coordinates.space
    scales = coordinates.inward(space.ones(), 'state').to_numpy()[:, 0]
    if coordinates.exact:  # the coordinates are a scaling
        return scales

    # Let `M` map to working coordinates. The weights are the rough sizes of its columns, times the norm of `M / w`.
    probes = wrap(np.random.default_rng(0).normal(size=(len(scales), _RANDOM_ROWS)))
    weights = np.linalg.norm(_as_matrix(probes, coordinates), axis=0)
    weights = np.maximum(weights, EPS * weights.max())  # algebraic unknowns have no weight at all

    def normal_product(x: np.ndarray) -> np.ndarray:
        state = space.from_numpy((x / weights)[:, None])
        working = coordinates.inward(state, 'state')
        return _as_matrix(working, coordinates)[0] / weights

    return weights * _norm_bound(normal_product, space.dim)


def _operator_norm(E: Operator) -> float:
    def normal_product(x: np.ndarray) -> np.ndarray:
        image = E.apply(E.source.from_numpy(x[:, None]))
        return E.apply_adjoint(image).to_numpy()[:, 0]

    return _norm_bound(normal_product, E.source.dim)


def _norm_bound(normal_product: Callable[[np.ndarray], np.ndarray], dim: int) -> float:
    """Bound the spectral norm of `M` by twice the result of the power method, given the product with `M^T M`."""
    x = np.random.default_rng(0).normal(size=dim)
    for _ in range(_NORM_STEPS):
        x = normal_product(x / np.linalg.norm(x))
    return 2 * float(np.sqrt(np.linalg.norm(x)))
