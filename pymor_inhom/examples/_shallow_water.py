"""The tangent linear model of rotating shallow water that flows over an obstacle."""

from collections.abc import Callable

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_inhom import _checks

# In metres and seconds: a laboratory channel.
_LENGTH, _DEPTH, _OBSTACLE_HEIGHT, _OBSTACLE_RADIUS = 5.0, 0.2, 0.05, 0.4
_GRAVITY, _CORIOLIS, _MEAN_FLOW = 10.0, 0.1, 0.1
_COURANT, _IMPLICIT = 1.3, 0.6  # of the gravity waves; and the weight of the new time level


class _Scheme:
    """One step is `implicit(new) = explicit(old)`. States are columns `(u, v, phi)`, with `phi` between the others."""

    def __init__(self, n: int) -> None:
        self.n, self.dx = n, _LENGTH / n
        self.dt = _COURANT * self.dx / np.sqrt(_GRAVITY * _DEPTH)
        x = self.dx * (np.arange(n)[:, None] + 0.5) - _LENGTH / 2
        self.ground = _GRAVITY * _OBSTACLE_HEIGHT * np.maximum(1 - (x / _OBSTACLE_RADIUS) ** 2, 0)

    def _advanced(self, state: np.ndarray, dt: float) -> list[np.ndarray]:
        """Return `u`, `v` and `log(phi)`, each plus `dt` times its rate of change along the flow."""
        u, v, phi = np.split(state, 3)
        surface = phi + self.ground
        return [u + dt * (_CORIOLIS * v - (surface - np.roll(surface, 1, 0)) / self.dx), v - dt * _CORIOLIS * u,
                np.log(phi) - dt * (np.roll(u, -1, 0) - u) / self.dx]

    def implicit(self, state: np.ndarray) -> np.ndarray:
        return np.vstack(self._advanced(state, -_IMPLICIT * self.dt))

    def explicit(self, state: np.ndarray) -> np.ndarray:
        u = state[:self.n]
        speeds = (u, u, (u + np.roll(u, -1, 0)) / 2)
        return np.vstack([_upstream(field, (_MEAN_FLOW + speed) * self.dt / self.dx) for field, speed
                          in zip(self._advanced(state, (1 - _IMPLICIT) * self.dt), speeds, strict=True)])

    def step(self, old: np.ndarray) -> np.ndarray:
        target, new = self.explicit(old), old
        for _ in range(3):  # Newton's method; only the logarithm is not linear
            new = new - np.linalg.solve(_jacobian(self.implicit, new), self.implicit(new) - target)
        return new


def _upstream(field: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Interpolate periodically, by cubics, at the departure points, which lie less than one cell upstream."""
    nodes = (-1, 0, 1, 2)
    return np.sum([np.roll(field, j, 0) * np.prod([(cells - k) / (j - k) for k in nodes if k != j], axis=0)
                   for j in nodes], axis=0)


def _jacobian(f: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Differentiate exactly, by a complex step."""
    return f(x + 1e-30j * np.eye(len(x))).imag * 1e30


def shallow_water(grid: int = 500) -> LTIModel:
    r"""Return a slightly unstable discrete-time model of rotating shallow water that flows over an obstacle.

    The periodic equations

    .. math::
        \frac{Du}{Dt} + \phi_x + g H_x - f v = 0, \quad \frac{Dv}{Dt} + f u = 0, \quad
        \frac{D \ln \phi}{Dt} + u_x = 0, \quad \frac{D}{Dt} = \partial_t + (U_c + u) \partial_x

    are discretised by a two-level semi-implicit semi-Lagrangian scheme, and linearised about a flat surface in the
    mean flow. Each of the `3 * grid` states has its own input, and every other one is an output. This follows
    section 4.3 of Boess, Nichols and Bunse-Gerstner, which gives no parameter values; those here are our choice.

    Examples
    --------
    >>> fom = shallow_water(20)
    >>> fom.order, fom.dim_input, fom.dim_output
    (60, 60, 30)
    """
    scheme = _Scheme(_checks.integer(grid, 'grid', least=4))
    old = np.vstack([np.zeros((2 * scheme.n, 1)), _GRAVITY * _DEPTH - scheme.ground])
    A = np.linalg.solve(_jacobian(scheme.implicit, scheme.step(old)), _jacobian(scheme.explicit, old))
    return LTIModel.from_matrices(A, np.eye(len(A)), np.eye(len(A))[::2], sampling_time=scheme.dt,
                                  name='shallow_water')
