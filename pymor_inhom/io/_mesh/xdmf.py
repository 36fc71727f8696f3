"""A field over time as XDMF: a file of XML, and beside it one of HDF5 with the numbers."""

from collections.abc import Iterable
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pymor_inhom._base.progress import task
from pymor_inhom._base.writing import move_into_place
from pymor_inhom.io._mesh.fitting import FittedMesh
from pymor_inhom.io._mesh.mesh import Mesh, import_meshio

_WEDGE_CORNERS = 6


def xdmf_targets(path: Path) -> list[Path]:
    """Return the files that are written for this name."""
    if path.suffix.lower() not in ('.xdmf', '.xmf'):
        raise ValueError(f'The name of a field must end in .xdmf or .xmf, got {path}.')
    if ':' in path.name:
        raise ValueError(f'XDMF cannot refer to a file with a colon in its name, got {path}.')
    return [path, path.with_suffix('.h5')]


@task('Writing the field')
def write_xdmf(path: Path, fitted: FittedMesh, fields: Iterable[tuple[float, np.ndarray]]) -> None:
    """Write the field at each time, one after the other. Old files are replaced only once both new ones are whole."""
    meshio = import_meshio()
    targets = xdmf_targets(path)
    with TemporaryDirectory(prefix='.', suffix='.tmp', dir=path.parent.resolve()) as folder:
        # Whatever the path, meshio puts the numbers into the working directory.
        with chdir(folder), meshio.xdmf.TimeSeriesWriter(path.name) as writer:
            writer.write_points_cells(fitted.mesh.points, _writable_cells(fitted.mesh))
            for time, field in fields:
                writer.write_data(time, {quantity.name: quantity.of(field) for quantity in fitted.quantities})
        for target in reversed(targets):
            move_into_place(Path(folder, target.name), target)


def _writable_cells(mesh: Mesh) -> list[tuple[str, np.ndarray]]:
    """Return the cells, with a stand-in for each kind on which meshio 5.3 fails."""
    cells = []
    for kind, points in mesh.cells.items():
        if kind == 'wedge15':
            cells.append(('wedge', points[:, :_WEDGE_CORNERS]))
        elif kind == 'line' and len(mesh.cells) > 1:
            cells.append(('line3', points[:, [0, 1, 1]]))
        else:
            cells.append((kind, points))
    if not cells:
        cells.append(('vertex', np.arange(len(mesh.points))[:, None]))
    return cells
