"""Which point of a mesh each value of a field belongs to, or why the two do not fit."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import scipy.sparse as sps

from pymor_inhom._problem.numbering import Numbering
from pymor_inhom.io._files import FileError, listing, logger
from pymor_inhom.io._mesh.mesh import Mesh
from pymor_inhom.io._nodes import TRANSLATIONS, positions_in

_LISTED = 6  # nodes in a message
_SCALAR = 'field'  # the name of a quantity of which nothing is known


@dataclass(frozen=True, eq=False)
class Quantity:
    """A scalar or a vector at each point. Its `weights` have a row for each value, point by point."""

    name: str
    weights: sps.csr_array
    is_unknown: np.ndarray  # for each value, in the shape of the result

    def of(self, field: np.ndarray) -> np.ndarray:
        values = (self.weights @ field).reshape(self.is_unknown.shape)
        return np.where(self.is_unknown, np.nan, values)


@dataclass(frozen=True, eq=False)
class FittedMesh:
    mesh: Mesh
    quantities: list[Quantity]


def fit_mesh(mesh: Mesh, numbering: Numbering, *, is_displacement: bool) -> FittedMesh:
    """Return the mesh with the quantities of a field on it, or raise an error if it is that of another model."""
    if not numbering.has_nodes:
        numbering = _by_points(numbering, mesh, is_displacement)
        mesh = replace(mesh, numbers=numbering.nodes)
    elif mesh.numbers is None:
        mesh = _numbered_in_order(mesh, numbering)
    else:
        mesh = _matched(mesh, numbering)
    assert mesh.numbers is not None

    quantities = []
    for name, directions in _names(numbering.directions, is_displacement).items():
        quantities.append(_quantity(name, directions, numbering, mesh.numbers))
    _warn_of_unknown(quantities, mesh.numbers)
    return FittedMesh(mesh, quantities)


def _names(directions: tuple[str, ...], is_displacement: bool) -> dict[str, tuple[str, ...]]:
    """Return the quantities to write, with the directions of each."""
    if is_displacement and set(TRANSLATIONS) & set(directions):
        return {'displacement': TRANSLATIONS}
    if directions == ('TEMP',):
        return {'temperature': directions}
    if len(directions) == 1:  # Its name may mislead, as Nastran numbers a temperature like UX.
        return {_SCALAR: directions}
    return {direction: (direction,) for direction in directions}


def _by_points(equations: Numbering, mesh: Mesh, is_displacement: bool) -> Numbering:
    """Return the numbering in which the points have the equations in turn. A structure has up to three at each."""
    count, points = len(equations.nodes), len(mesh.points)
    if mesh.numbers is not None and (np.diff(mesh.numbers) < 0).any():
        _refuse(mesh, 'its nodes are not in ascending order, and the model does not know the nodes of its equations')
    directions: tuple[str, ...] = (_SCALAR,)
    if is_displacement and points and count in (2 * points, 3 * points):
        directions = TRANSLATIONS[:count // points]
        logger.warning(f'The model does not know its nodes, so its equations are taken for {listing(directions)} of '
                       'each point in turn.')
    elif count != points:
        _refuse(mesh, f'it has {points} points, but the model has {count} equations')
    return replace(equations, nodes=np.arange(points), directions=directions)


def _numbered_in_order(mesh: Mesh, numbering: Numbering) -> Mesh:
    """Return a mesh that has no numbers with those of the model."""
    if len(mesh.points) != len(numbering.nodes):
        _refuse(mesh, f'it has {len(mesh.points)} points, but the model has {len(numbering.nodes)} nodes')
    logger.warning(f'{mesh.paths[0]} does not number its points, so they are taken for the nodes in the order of the '
                   f'equations: {listing(numbering.nodes.tolist(), _LISTED)}. A deck would leave no doubt.')
    return replace(mesh, numbers=numbering.nodes)


def _matched(mesh: Mesh, numbering: Numbering) -> Mesh:
    """Compare the nodes of the two, and return the mesh without those that have neither a cell nor a value."""
    assert mesh.numbers is not None
    has_value = np.diff(numbering.weights.indptr) > 0
    moving = numbering.nodes[has_value[numbering.rows(numbering.directions)].any(axis=1)]
    absent = np.setdiff1d(moving[moving > 0], mesh.numbers)  # Abaqus's internal nodes are negative.
    if len(absent):
        _refuse(mesh, f'it lacks the nodes {listing(absent.tolist(), _LISTED)}')

    is_kept = mesh.is_in_cell | np.isin(mesh.numbers, moving)
    foreign = np.setdiff1d(mesh.numbers[is_kept], [*numbering.nodes, *mesh.held])
    if len(foreign):
        _refuse(mesh, f'its nodes {listing(foreign.tolist(), _LISTED)} have no equation, and no *BOUNDARY holds them')
    checksums = {mesh.connectivity_checksum, numbering.connectivity_checksum} - {None}
    if len(checksums) > 1:
        _refuse(mesh, 'it has the same nodes, but other elements between them')

    new_index = np.cumsum(is_kept) - 1
    cells = {kind: new_index[points] for kind, points in mesh.cells.items()}
    return replace(mesh, points=mesh.points[is_kept], cells=cells, numbers=mesh.numbers[is_kept])


def _refuse(mesh: Mesh, cause: str) -> NoReturn:
    raise FileError(f'the mesh {mesh.paths[0]} does not fit the model: {cause}. Give the mesh that the matrices were '
                    'made from.')


def _quantity(name: str, directions: tuple[str, ...], numbering: Numbering, numbers: np.ndarray) -> Quantity:
    """Return these directions at the nodes with these `numbers`. What the model lacks is fixed, and so is zero."""
    zero_row, entries = numbering.weights.shape
    weights = sps.vstack([numbering.weights, sps.csr_array((1, entries))], format='csr')
    is_listed = np.isin(numbers, numbering.nodes)
    positions = positions_in(numbering.nodes, numbers[is_listed])

    rows = np.full((len(numbers), len(directions)), zero_row)
    for column, direction in enumerate(directions):
        if direction in numbering.directions:
            rows[is_listed, column] = numbering.rows((direction,))[positions, 0]
    is_unknown = np.isin(rows, numbering.unknown)
    if len(directions) == 1:
        is_unknown = is_unknown.ravel()
    return Quantity(name, weights[rows.ravel()], is_unknown)


def _warn_of_unknown(quantities: list[Quantity], numbers: np.ndarray) -> None:
    for quantity in quantities:
        unknown = numbers[quantity.is_unknown.reshape(len(numbers), -1).any(axis=1)]
        if len(unknown):
            logger.warning(f'The {quantity.name} is NaN at the nodes {listing(unknown.tolist(), _LISTED)}. It follows '
                           'from constraints of the deck, which the matrices do not tell.')
