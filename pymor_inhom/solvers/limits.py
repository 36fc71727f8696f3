"""Limits of memory and effort, adjustable through pyMOR's defaults.

Examples
--------
>>> from pymor.core.defaults import set_defaults
>>> set_defaults({'pymor_inhom.solvers.limits.max_dense_size.value': 5000})
"""

from pymor.core.defaults import defaults

__all__ = ['factorization_memory', 'interpolation_limits', 'krylov_limits', 'max_dense_size', 'max_ports']


@defaults('value')
def max_dense_size(value: int = 5000) -> int:
    """Return the order of the largest dense square matrix that may be formed."""
    return value


@defaults('value')
def max_ports(value: int = 256) -> int:
    """Return how many outputs, or else inputs and starts, a model beyond dense methods may have: half for a field."""
    return value


@defaults('value')
def factorization_memory(value: int = 2**31) -> int:
    """Return the bytes that a model's cached factorisations may take. The one in use is held even if larger."""
    return value


@defaults('tol', 'max_size')
def krylov_limits(tol: float = 1e-13, max_size: int = 1500) -> tuple[float, int]:
    """Return the relative tolerance and the largest number of steps of the iteration behind time-limited Gramians."""
    return tol, max_size


@defaults('tol', 'maxiter')
def interpolation_limits(tol: float = 1e-4, maxiter: int = 100) -> tuple[float, int]:
    """Return the relative change of the poles at which IRKA and ISRK stop, and their largest number of iterations."""
    return tol, maxiter
