"""The files of CalculiX's `SOLVER=MATRIXSTORAGE`. The matrices are lists of entries; see `_coordinates`.

A structure has `.sti` and `.mas`, and a thermal model `.con` and `.sph`. Each line of `.dof` is `node.direction`.
"""

import numpy as np

from pymor_inhom.io._coordinates import listed_dofs
from pymor_inhom.io._files import File, FileError, logger
from pymor_inhom.io._nodes import TEMPERATURE, Nodes, unpack
from pymor_inhom.io._rows import Layout, Rows, place_of
from pymor_inhom.io._text import blocks
from pymor_inhom.io._triangles import mirror
from pymor_inhom.io._variables import Matrix

_DIGITS = 1e-10  # CalculiX writes 14 digits, so the sum of a row is zero to within this share of its entries


def read_dof(file: File) -> Nodes:
    pairs = Rows(Layout('.', 2, strict=True), file.label).read(blocks(file))
    if not len(pairs):
        raise FileError(f'{file.label} lists no nodes.')
    pairs[pairs[:, 1] == 0, 1] = TEMPERATURE
    return unpack(listed_dofs(pairs, lambda row: place_of(file, 1, row)), file.name)


def warn_of_time_step(triangle: Matrix, label: str) -> None:
    """Warn if `.con` seems to hold the heat capacity over the time step too, as it does unless that step is huge."""
    conductivity, ones = mirror(triangle), np.ones(triangle.shape[0])
    if (abs(conductivity @ ones) > _DIGITS * (abs(conductivity) @ ones)).all():
        logger.warning(f'{label}: every node loses heat at a uniform temperature. CalculiX adds the heat capacity, '
                       'divided by the time step, to this matrix. Unless every node is cooled, export it again with '
                       'the line "1e30, 1e30" below *HEAT TRANSFER.')
