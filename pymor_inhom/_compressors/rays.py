"""The contour along which a symmetric model's error in the frequency domain gives one in time.

If all poles are real and left of `-decay`, a response is the integral of its transform `e(s)` times `exp(s t)` along
the rays `s = -decay + radius exp(+-i ANGLE)`. So, with integrals over the radius,

    |response(t)| <= integral |e(s)| / pi,    integral |response(t)| dt <= integral |e(s)| / (-Re s) / pi.

On the rays, `|s + rate| >= POLE_SHARE (radius + rate - decay)` for each pole `-rate`.
"""

from typing import NamedTuple

import numpy as np

_ANGLE = 0.6 * np.pi  # of the rays; nearer the poles the residuals are larger, and nearer the axis their weights
POLE_SHARE = float(np.cos(_ANGLE / 2))
STEP = 0.4  # of the trapezoidal rule in log radius: a third of the angle from rays to poles, which sets the smoothness
_OVERHANG = 20  # the radii pass the slowest and the fastest rate by this factor; from there on the sum is geometric
_TRAPEZOID_MARGIN = 1.1  # allows for the error of that rule, which is below 1% in trials


class Rays(NamedTuple):
    """The nodes `s` of a quadrature on the upper ray. The lower one gives the complex conjugates.

    Attributes
    ----------
    for_value, for_integral
        The weights of `|e(s)|` in the bound of the response, and in that of the integral of its modulus.
    """

    radii: np.ndarray
    s: np.ndarray
    for_value: np.ndarray
    for_integral: np.ndarray

    @staticmethod
    def of(decay: float, fastest: float, offset: float = 0.0, step: float = STEP) -> 'Rays':
        """Return nodes that are `step` apart in `log radius`, moved down by `offset`. Only the defaults give bounds."""
        first = np.log(decay / _OVERHANG) - offset
        last = np.log(fastest * _OVERHANG)
        radii = np.exp(np.arange(first, last + step, step))
        s = -decay + radii * np.exp(1j * _ANGLE)

        weights = _TRAPEZOID_MARGIN * step / np.pi * radii  # as `d radius = radius d log radius`
        # Beyond the ends the integrand falls like `radius` and `1 / radius`, so each stands for a geometric sum.
        weights[[0, -1]] /= -np.expm1(-step)
        return Rays(radii, s, weights, weights / -s.real)
