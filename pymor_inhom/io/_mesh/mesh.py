"""The record of a mesh, and the optional package that reads and writes most formats."""

from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points in space, and the cells between them.

    Attributes
    ----------
    paths
        The file, and then those that belong to it.
    points
        Three coordinates in each row.
    cells
        For each kind of cell, by its name in meshio, a row with the points of each cell.
    numbers
        The number of the node at each point, if the file tells.
    held
        The numbers of the nodes on which the file has a boundary condition.
    connectivity_checksum
        That of the elements, if the file is a deck.
    """

    paths: list[Path]
    points: np.ndarray
    cells: dict[str, np.ndarray]
    numbers: np.ndarray | None = None
    held: tuple[int, ...] = ()
    connectivity_checksum: int | None = None

    @property
    def is_in_cell(self) -> np.ndarray:
        """The mask of the points that belong to a cell."""
        mask = np.zeros(len(self.points), bool)
        for points in self.cells.values():
            mask[points] = True
        return mask


def import_meshio() -> ModuleType:
    """Return meshio. It writes a time series with h5py, so that must be there too."""
    try:
        import h5py  # noqa: F401
        import meshio
    except ImportError:
        raise ImportError('Writing a field needs the packages meshio and h5py. Run '
                          "pip install 'pymor_inhom[mesh]'.") from None
    return meshio
