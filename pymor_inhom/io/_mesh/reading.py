"""A mesh from a deck, or from any other format that meshio reads."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from pymor_inhom._base.progress import task
from pymor_inhom.io._files import File, FileError, parsing
from pymor_inhom.io._mesh.deck import read_deck_mesh
from pymor_inhom.io._mesh.mesh import Mesh, import_meshio

# CalculiX's preprocessor calls its decks `.msh`, as Gmsh does its own files, so the content must tell.
_STARTS_WITH_KEYWORD = re.compile(rb'(?:\xef\xbb\xbf)?\s*\*')


@task('Reading the mesh')
def read_mesh(path: Path) -> Mesh:
    if path.is_dir():
        raise FileError(f'{path} is a folder, and no mesh.')
    head = File.at(path).head()
    if path.name.lower().endswith(('.inp', '.inp.gz')) or _STARTS_WITH_KEYWORD.match(head):
        mesh = read_deck_mesh(path)
    else:
        mesh = _read_with_meshio(path)
    if not np.isfinite(mesh.points).all():
        raise FileError(f'{path} has coordinates that are not finite.')
    return mesh


def _read_with_meshio(path: Path) -> Mesh:
    meshio = import_meshio()
    # If no reader takes the file, meshio prints that and ends the program.
    with parsing(str(path), 'a mesh that meshio reads'), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            found = meshio.read(path)
        except SystemExit:
            raise FileError(f'{path} is damaged, or not a mesh that meshio reads.') from None
        count, dimension = found.points.shape
        points = np.pad(found.points.astype(float), ((0, 0), (0, 3 - dimension)))

        # Cells of a lower dimension mark parts of the boundary, and would hide the others.
        highest = max((block.dim for block in found.cells), default=0)
        kinds = dict.fromkeys(block.type for block in found.cells if block.dim == highest)
        cells = {kind: found.get_cells_type(kind).astype(np.int64) for kind in kinds}

    for kind, corners in cells.items():
        if kind not in meshio.xdmf.common.meshio_to_xdmf_type:
            raise FileError(f'{path} has cells of the type {kind}, which XDMF does not have.')
        if ((corners < 0) | (corners >= count)).any():
            raise FileError(f'{path} has cells with points that it does not define.')
    paths = [path]
    if path.suffix.lower() in ('.xdmf', '.xmf'):
        paths.append(path.with_suffix('.h5'))
    return Mesh(paths, points, cells, numbers=getattr(found, 'points_id', None))  # Only Nastran's reader keeps them.
