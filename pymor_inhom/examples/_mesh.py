"""Trilinear finite elements on a grid of cubes."""

from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse as sps

_CORNERS = np.array(list(product((0, 1), repeat=3)))
_EDGE_SLOPE = np.array([[-1, -1], [1, 1]]) / 2  # integrals of one hat function's slope times the other


class Mesh:
    """The cubes of edge `h` that are marked in `solid`, with a node at each of their corners."""

    def __init__(self, solid: np.ndarray, h: float) -> None:
        self._solid = solid
        self._cells = np.argwhere(solid)
        grid = np.add(solid.shape, 1)
        corners = self._cells[:, None, :] + _CORNERS
        grid_numbers = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), grid)
        used, nodes = np.unique(grid_numbers, return_inverse=True)
        self._nodes = nodes.reshape(-1, len(_CORNERS))
        self.points = h * np.column_stack(np.unravel_index(used, grid))
        self._edge_mass = h / 6 * np.array([[2, 1], [1, 2]])
        self._edge_stiffness = np.array([[1, -1], [-1, 1]]) / h

    def _assemble(self, unknowns: np.ndarray, element: np.ndarray, per_node: int = 1) -> sps.csc_array:
        """Add up one copy of the element matrix for each row of `unknowns`."""
        size, order = len(element), per_node * len(self.points)
        rows = np.repeat(unknowns, size, axis=1).ravel()
        columns = np.tile(unknowns, size).ravel()
        values = np.tile(element.ravel(), len(unknowns))
        return sps.csc_array((values, (rows, columns)), shape=(order, order))

    def _derivatives(self, i: int, j: int) -> np.ndarray:
        """Return the integrals over a cube of one shape function's derivative along `i` times another's along `j`."""
        along = {i: _EDGE_SLOPE, j: _EDGE_SLOPE.T} if i != j else {i: self._edge_stiffness}
        return reduce(np.kron, [along.get(axis, self._edge_mass) for axis in range(3)])

    def mass(self) -> sps.csc_array:
        return self._assemble(self._nodes, reduce(np.kron, [self._edge_mass] * 3))

    def stiffness(self) -> sps.csc_array:
        return self._assemble(self._nodes, np.sum([self._derivatives(axis, axis) for axis in range(3)], axis=0))

    def elastic_stiffness(self, young: float, poisson: float) -> sps.csc_array:
        """Return the stiffness matrix of an isotropic solid, with the three displacements of each node together."""
        shear = young / 2 / (1 + poisson)
        lame = 2 * shear * poisson / (1 - 2 * poisson)
        gradients = np.array([[self._derivatives(i, j) for j in range(3)] for i in range(3)])
        laplace = np.multiply.outer(np.eye(3), gradients.trace())
        element = lame * gradients + shear * (gradients.swapaxes(0, 1) + laplace)
        unknowns = (3 * self._nodes[:, :, None] + np.arange(3)).reshape(len(self._nodes), -1)
        return self._assemble(unknowns, element.transpose(2, 0, 3, 1).reshape(unknowns.shape[1], -1), 3)

    def surface_mass(self) -> sps.csc_array:
        """Return the mass matrix of the faces that have no neighbour."""
        padded, faces = np.pad(self._solid, 1), []
        for axis, side in product(range(3), (0, 1)):
            neighbours = self._cells + 1
            neighbours[:, axis] += 2 * side - 1
            bare = ~padded[tuple(neighbours.T)]
            faces.append(self._nodes[bare][:, _CORNERS[:, axis] == side])
        return self._assemble(np.vstack(faces), np.kron(self._edge_mass, self._edge_mass))
