"""Balanced truncation with the initial states as further inputs."""

import numpy as np

from pymor_inhom._base.arrays import combine, inner, spectral_norm
from pymor_inhom._gramians.realization import Realization
from pymor_inhom._master.master import Master
from pymor_inhom.models import ErrorBound, ReducedModel
from pymor_inhom.reductors.balancing import AugmentingReductor

__all__ = ['AugmentedBTReductor']


class AugmentedBTReductor(AugmentingReductor):
    r"""Balanced truncation of a stable model with the input matrix :math:`[B, E X_0 / \beta]` (AugBT).

    With :math:`\gamma = \eta_{r+1} + \dots + \eta_n`, the error is at most

    .. math::
        2 \gamma \|u\|_{L_2} + 3 \cdot 2^{-1/3} (\beta \gamma)^{2/3}
        \bigl(\|L^T A X_0\|_2 + \|\Sigma_r^{1/2} A_r X_{0,r}\|_2\bigr)^{1/3} \|z_0\|_2.

    Method and bound are due to Heinkenschloss, Reis and Antoulas, as stated in section 2 of arXiv:2006.02495. In
    discrete time the second constant comes from the estimator.

    Parameters
    ----------
    fom, X0, beta, mu
        As for :class:`ShiftBTReductor`.

    Examples
    --------
    >>> from pymor_inhom.examples import convection_diffusion
    >>> fom, X0 = convection_diffusion(10, inputs=1)
    >>> rom = AugmentedBTReductor(fom, X0).reduce(12)
    >>> bool(rom.error_estimator.worst_case(X0)[0] < rom.error_bound.initial)
    True
    """

    def bound(self, truncated: float, free_error: float) -> ErrorBound:
        return ErrorBound(truncated, free_error)

    def _reduce(self, master: Master, r: int, projection: str) -> ReducedModel:
        if master.system.discrete:
            return super()._reduce(master, r, projection)
        balancing, balanced = self._balanced(master), self._truncate(master, r)
        part = self._recast(master, balanced, projection)
        errors = self._free_errors(master, part, self._source)
        published = self._initial_constant(master, balanced, balancing.published(part.order))
        initial = self._published(master, published, balancing, part.order, errors)
        return self._model(master, [part], ErrorBound(self._input_constant(master, part), initial), errors)

    def _initial_constant(self, master: Master, balanced: Realization, truncated: float) -> float:
        """Return the factor of `||z0||` in the formula above, where `truncated` is twice gamma."""
        X0, L, pencil = master.maps.states(self._states), self._balanced(master).L.Z, master.system.pencil
        assert balanced.V is not None
        full_slope = inner(L, pencil.apply_A(X0))
        # L^T E V is the root of Sigma, up to rotations on both sides.
        reduced_slope = inner(L, pencil.apply_E(combine(balanced.V, balanced.A @ inner(balanced.rows, X0))))
        slopes = spectral_norm(full_slope) + spectral_norm(reduced_slope)
        return float(3 * np.cbrt(slopes / 2) * np.cbrt(self._beta * truncated / 2) ** 2)
