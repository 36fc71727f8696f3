"""The exponential weight that makes an unstable system stable, and the one place where it is undone."""

from dataclasses import dataclass

import numpy as np

from pymor_inhom._problem.system import System


@dataclass(frozen=True)
class Weight:
    """Signals are multiplied by `exp(-alpha t)`, or by `alpha^-k` if `discrete`; see :meth:`System.weighted`."""

    alpha: float
    discrete: bool

    @staticmethod
    def of(system: System) -> 'Weight':
        return Weight(system.origin[1] if system.origin else float(system.discrete), system.discrete)

    @property
    def rate(self) -> float:
        """The weight is `exp(-rate t)`, where discrete `t` counts steps."""
        return float(np.log(self.alpha)) if self.discrete else self.alpha

    def undone(self, A: np.ndarray, B: np.ndarray, E: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return `A` and `B` of the model whose weighted form has these matrices."""
        if self.discrete:
            return self.alpha * A, self.alpha * B
        return A + self.alpha * (np.eye(len(A)) if E is None else E), B

    def undone_pole(self, pole: complex) -> complex:
        return pole * self.alpha if self.discrete else pole + self.alpha
