"""A warning for symmetric matrices of which only one triangle was stored, as finite element programs export them."""

import numpy as np
import scipy.sparse as sps

from pymor_inhom._base.logs import get_logger
from pymor_inhom.solvers._pencil.pencil import Matrix

_logger = get_logger('pymor_inhom.solvers')
_BALANCED = 1e-6  # the share of the diagonal to which a row of conductances or stiffnesses adds up, in a file's digits


def warn_of_one_triangle(A: Matrix, E: Matrix | None, names: str = 'A and E') -> None:
    """Warn if both fill the same triangle only, or if `A` does and its mirror image completes a mesh.

    Nothing else tells such a matrix from a cascade or a Schur form.
    """
    side = _side(A)
    if not side:
        return
    mass_side = 0 if E is None else _side(E)
    if mass_side == side or (mass_side == 0 and _mirrors_to_a_mesh(A)):
        _logger.warning(f'{names} fill only the {"upper" if side > 0 else "lower"} triangle, and are taken as they '
                        'are. If they are halves of symmetric matrices, mirror each: M + M.T - diag(M).')


def _side(M: Matrix) -> int | None:
    """Return 1 for an upper triangular matrix, -1 for a lower one, 0 for a diagonal one, and else `None`."""
    if (M.diagonal(1) * M.diagonal(-1)).any():  # this spares most matrices the search
        return None
    rows, cols = M.nonzero()
    upper, lower = bool((rows < cols).any()), bool((rows > cols).any())
    return None if upper and lower else upper - lower


def _mirrors_to_a_mesh(M: Matrix) -> bool:
    """Tell if a good part of the mirrored rows add up to zero, as those inside a mesh do."""
    M, diagonal = sps.csr_array(M), M.diagonal()
    sums = M.sum(axis=0) + M.sum(axis=1) - diagonal
    return bool(4 * np.sum(np.abs(sums) < _BALANCED * np.abs(diagonal)) > max(len(diagonal), 4))
