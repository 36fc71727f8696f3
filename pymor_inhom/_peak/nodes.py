"""A few nodes that stand for all in a search. Bounds are always for all nodes.

The field of a master lies in a space of some hundred dimensions, so that many nodes determine it. A pivoted QR
decomposition picks each where the responses are least determined by the nodes before it, which is where a reduced model
tends to be worst.
"""

import numpy as np
import scipy.linalg as spla

from pymor_inhom._base.progress import task


@task('Choosing the nodes to watch')
def watched_rows(C: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Return at most as many rows of `C` as it has columns. The columns of `responses` are typical states."""
    if len(C) <= C.shape[1]:
        return np.arange(len(C))
    U, sizes, _ = spla.svd(responses, full_matrices=False, check_finite=False)
    _, pivots = spla.qr((C @ (U * sizes)).T, mode='r', pivoting=True, overwrite_a=True, check_finite=False)
    return np.sort(pivots[:len(sizes)])
