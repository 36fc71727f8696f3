"""What the outputs do while penalised unknowns settle on their boundary values. See docs/models.md.

The limit of an infinite penalty starts after this transient, so bounds must add it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

REMEDY = ('Start those unknowns at their boundary values, or clear their rows of the mass matrix, so that the model '
          'itself starts after this transient.')


@dataclass(frozen=True, eq=False)
class Settling:
    """After a start `z` and a step of the inputs to `u`, output `i` is off the limit by at most

        max over k of |inputs[k, i] @ u + starts[k, i] @ z| * exp(-rate t).

    The terms keep their signs, since a start that matches the boundary values has nothing to settle. If there is
    only one `i`, it stands for all outputs.
    """

    inputs: np.ndarray
    starts: np.ndarray
    rate: float

    def of_outputs(self, rows: slice) -> 'Settling':
        return replace(self, inputs=self.inputs[:, rows], starts=self.starts[:, rows])

    def first(self, u: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the bound of each output at time zero."""
        return np.abs(self.inputs @ u + self.starts @ z).max(axis=0)

    def peak(self, u: np.ndarray, u_radius: np.ndarray, z: np.ndarray, z_radius: np.ndarray) -> np.ndarray:
        """Return the bound at any time, for signals and coefficients within these radii of `u` and `z`."""
        # A signal may jump from one end of its range to the other.
        spread = np.abs(self.inputs) @ (2 * u_radius) + np.abs(self.starts) @ z_radius
        return self.first(u, z) + spread.max(axis=0)

    def along(self, times: np.ndarray, u: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the bound at `times`, from zero on, for the input that is linear between the columns of `u`."""
        decays = self.rate * np.diff(times)
        added = np.abs(self.inputs @ np.diff(u)).max(axis=0) * exprel(-decays)
        bounds = [self.first(u[:, 0], z)]
        for remaining, new in zip(np.exp(-decays), added.T, strict=True):
            bounds.append(remaining * bounds[-1] + new)
        return np.transpose(bounds)

    def norm(self, first: np.ndarray, T: float, pointwise: bool) -> float:
        """Return the largest norm of the outputs, or their L2 norm on `[0, T]`, given their bounds at time zero."""
        size = float(np.linalg.norm(first))
        if pointwise or size == 0:
            return size
        duration = T
        if self.rate:  # the squared exponential has this integral over all time
            duration = min(T, 1 / (2 * self.rate))
        return size * float(np.sqrt(duration))

    def per_start(self, T: float, pointwise: bool) -> float:
        """Return the largest :meth:`norm` for no input and coefficients of norm one."""
        first = np.linalg.norm(self.starts, axis=2).max(axis=0)
        return self.norm(first, T, pointwise)
