"""Symmetric matrices of which a file stores one triangle."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_inhom.io._variables import Matrix

_CORNER = 100  # columns, in which most matrices already fill both triangles


def filled(matrix: Matrix) -> tuple[bool, bool]:
    """Tell if a matrix has entries below its diagonal, and if it has some above."""
    if not sps.issparse(matrix):
        below, above = spla.bandwidth(matrix)
        return below > 0, above > 0
    matrix = sps.csc_array(matrix)
    if matrix.shape[1] > _CORNER and all(filled(matrix[:, :_CORNER])):
        return True, True
    offsets = matrix.indices - np.repeat(np.arange(matrix.shape[1], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    nonzero = matrix.data != 0
    return bool(((offsets > 0) & nonzero).any()), bool(((offsets < 0) & nonzero).any())


def overlaps_mirror(matrix: Matrix) -> bool:
    """Tell if an entry off the diagonal is stored together with its mirror image."""
    if not all(filled(matrix)):
        return False
    pattern = sps.csc_array(matrix) != 0
    return bool(sps.triu(pattern.multiply(pattern.T), 1).count_nonzero())


def mirror(matrix: Matrix, sign: int = 1) -> Matrix:
    """Return a matrix with the mirror images of its entries off the diagonal."""
    if not sps.issparse(matrix):
        return matrix + sign * (matrix - np.diag(matrix.diagonal())).T
    matrix = sps.csc_array(matrix)
    columns = np.repeat(np.arange(matrix.shape[1], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    if not matrix.data.all():  # a sum would drop stored zeros, which show the nodes to the ordering of a factorisation
        rows, off = matrix.indices, matrix.indices != columns
        places = np.append(rows, columns[off]), np.append(columns, rows[off])
        return sps.csc_array((np.append(matrix.data, sign * matrix.data[off]), places), shape=matrix.shape)
    image = matrix.data * (sign * (matrix.indices != columns).astype(np.int8))
    return matrix + sps.csr_array((image, matrix.indices, matrix.indptr), shape=matrix.shape)
