"""Random RC networks."""

import numpy as np
import scipy.sparse as sps


def network(seed, n=250, decades=3, mass=True):
    """Return A, E, B, C^T and X0 of a random RC network whose elements spread over some decades."""
    rng = np.random.default_rng(seed)
    ends = np.column_stack([np.r_[:n - 1, rng.integers(n, size=n // 4)], np.r_[1:n, rng.integers(n, size=n // 4)]])
    incidence = sps.csr_array(np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]])
    A = -incidence.T @ sps.diags_array(10 ** rng.uniform(0, decades, len(ends))) @ incidence - sps.eye_array(n) / 10
    E = sps.diags_array(10 ** rng.uniform(-decades, 0, n)) + 1e-3 * incidence.T @ incidence
    X0 = np.column_stack([np.ones(n), rng.standard_normal(n)])
    return sps.csr_array(A), sps.csr_array(E) if mass else None, np.eye(n)[:, [3, 40]], 1e3 * np.eye(n)[:, [3, 99]], X0
