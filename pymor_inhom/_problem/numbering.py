"""What the files of a model tell of its unknowns: their nodes, or else the numbers of their equations."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sps


@dataclass(frozen=True, eq=False)
class Numbering:
    """Ties the entries of a state, or of a field, to the nodes of a mesh.

    An entry is not always the value at a node: supports remove entries, and a node of a shell has several in one
    direction. Where no file tells the nodes, each equation stands for a node, whose number counts from 1 before any is
    fixed.

    Attributes
    ----------
    owners
        The number of the node that each entry belongs to.
    nodes
        The numbers of all nodes, the fixed ones too, in the order of their equations.
    directions
        The names of the values at each node, such as `UX` or `TEMP`. It is empty if the nodes are mere equations.
    weights
        Times the entries, it gives these values, node by node. The row of a fixed one is empty.
    unknown
        The rows whose value the files do not tell, such as that of a node which is tied to others. They are empty too.
    connectivity_checksum
        That of the elements of the mesh, if a deck told them.
    """

    owners: np.ndarray
    nodes: np.ndarray
    directions: tuple[str, ...]
    weights: sps.csr_array
    unknown: np.ndarray
    connectivity_checksum: int | None = None

    @staticmethod
    def of_equations(count: int) -> 'Numbering':
        numbers = np.arange(1, count + 1)
        return Numbering(numbers, numbers, (), sps.eye_array(count, format='csr'), unknown=np.zeros(0, int))

    @property
    def has_nodes(self) -> bool:
        return bool(self.directions)

    def of_entries(self, entries: np.ndarray) -> 'Numbering':
        """Return the numbering of these entries alone."""
        return replace(self, owners=self.owners[entries], weights=self.weights[:, entries])

    def with_velocities(self) -> 'Numbering':
        """Return the numbering of a state that has these positions, and then their velocities."""
        weights = sps.hstack([self.weights, sps.csr_array(self.weights.shape)], format='csr')
        return replace(self, owners=np.tile(self.owners, 2), weights=weights)

    def rows(self, directions: tuple[str, ...]) -> np.ndarray:
        """Return the rows of `weights` for each node, and for those of these directions that there are."""
        columns = [self.directions.index(name) for name in directions if name in self.directions]
        return len(self.directions) * np.arange(len(self.nodes))[:, None] + np.array(columns, int)
