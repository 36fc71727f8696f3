"""Exceptions of this package.

A message says what went wrong, and then what to do about it. An exception that is made by `because` also keeps the
two apart, as `cause` and `remedy`, so that a caller who knows a better remedy can give its own. Only the classes in
`__all__` are public.
"""

from typing import Self

__all__ = ['BackendError', 'ConvergenceError', 'TooLargeError', 'UnstableModelError']


class ExplainedError(Exception):
    """An error whose message is its `cause`, its `remedy` and a `detail`, each in whole sentences or empty.

    The constructor takes the whole message, which then counts as the cause. `because` takes the parts.
    """

    _cause = ''
    remedy = ''
    detail = ''

    @classmethod
    def because(cls, cause: str, remedy: str, *, detail: str = '') -> Self:
        """Return the error with these parts."""
        error = cls(_joined(cause, remedy, detail))
        error._cause = cause
        error.remedy = remedy
        error.detail = detail
        return error

    @property
    def cause(self) -> str:
        """What went wrong, without any advice."""
        return self._cause or str(self)

    def message_with(self, remedy: str) -> str:
        """Return the message with another remedy in place of its own."""
        return _joined(self.cause, remedy, self.detail)


class UnstableModelError(ExplainedError, ValueError):
    """A method for asymptotically stable models got one that is not.

    Attributes
    ----------
    pole
        A pole that is not asymptotically stable, to working precision.
    """

    def __init__(self, message: str, pole: complex = complex('nan')) -> None:
        super().__init__(message)
        self.pole = pole

    @classmethod
    def because(cls, cause: str, remedy: str, *, detail: str = '', pole: complex = complex('nan')) -> Self:
        """Return the error with these parts, and with this pole."""
        error = super().because(cause, remedy, detail=detail)
        error.pole = pole
        return error


class TooLargeError(ExplainedError, ValueError):
    """The job needs a dense matrix beyond the limits in :mod:`pymor_inhom.solvers.limits`."""


class BackendError(ExplainedError, TypeError):
    """The model's operators lack an operation that the method needs, or perform it wrongly."""


class ConvergenceError(ExplainedError, RuntimeError):
    """An iterative solver did not reach its tolerance."""


class ADIConvergenceError(ConvergenceError):
    """ADI has taken all its steps, and its residual is still too large."""


class WeakWeightError(ConvergenceError):
    """The weight `exp(-alpha t)` leaves the model too weakly damped for the solver."""


def _joined(*parts: str) -> str:
    return ' '.join(part for part in parts if part)
