"""Exceptions of this package."""

__all__ = ['BackendError', 'ConvergenceError', 'TooLargeError', 'UnstableModelError']


class UnstableModelError(ValueError):
    """A method for asymptotically stable models got one that is not.

    Attributes
    ----------
    pole
        A pole that is not asymptotically stable, to working precision.
    """

    def __init__(self, message: str, pole: complex = complex('nan')) -> None:
        super().__init__(message)
        self.pole = pole


class TooLargeError(ValueError):
    """The job needs a dense matrix beyond :func:`~pymor_inhom.solvers.limits.max_dense_size`."""


class BackendError(TypeError):
    """The model's operators lack an operation that the method needs, or perform it wrongly."""


class ConvergenceError(RuntimeError):
    """An iterative solver did not reach its tolerance."""
