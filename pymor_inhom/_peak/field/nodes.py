"""A few nodes that stand for all in a search. Bounds are always for all nodes.

The field of a master lies in a space of some hundred dimensions, so that many nodes determine it. They are the points
of the discrete empirical interpolation method (DEIM) of S. Chaturantabut and D. Sorensen, SIAM J. Sci. Comput. 32
(2010): each lies where the next most important direction differs most from its interpolation at the nodes before. That
is where a reduced model which lacks this direction tends to be worst.
"""

import numpy as np
import scipy.linalg as spla

from pymor_inhom._base.progress import task


@task('Choosing the nodes to watch')
def watched_rows(C: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return a row of `C` for each of the `directions` of the states, which are columns in the order of importance."""
    positions, _, _ = spla.lu(C @ directions, p_indices=True, overwrite_a=True, check_finite=False)
    return np.argsort(positions)[:directions.shape[1]]


def watched_for(order: int) -> int:
    """Return how many of the first nodes show the largest error of a model of this order, to some percent."""
    return 2 * order + 16
