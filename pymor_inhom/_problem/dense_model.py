"""`DenseModel`, the one record of a small model in NumPy arrays, with its difference, projection and exact runs.

A `PeakMaster` is such a model whose distance from the full one is bounded. See docs/methods/peak.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_inhom._base.arrays import columns
from pymor_inhom._base.checks import real_array
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._linalg.dense.hold import exact_states
from pymor_inhom._problem.constraints.settling import Settling
from pymor_inhom._problem.parameters import covers, matrix_parameters


@dataclass(frozen=True, eq=False)
class DenseModel:
    """`x' = A x + B u`, or `x_(k+1) = A x_k + B u_k` if `discrete`, with `y = C x + D u` and `x(0) = X0 z`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    X0: np.ndarray
    discrete: bool

    @staticmethod
    def standard(matrices: dict[str, np.ndarray], X0: np.ndarray, discrete: bool) -> 'DenseModel':
        """Return the model of the matrices `A` to `E`, with `E` solved for."""
        A = np.linalg.solve(matrices['E'], matrices['A'])
        B = np.linalg.solve(matrices['E'], matrices['B'])
        return DenseModel(A, B, matrices['C'], matrices['D'], X0, discrete)

    @staticmethod
    def of(model: LTIModel, X0: np.ndarray, mu: Mu | None = None) -> 'DenseModel':
        """Return the record of a small `LTIModel` at these parameter values."""
        return DenseModel.standard(matrices_of(model, mu), X0, discrete=model.sampling_time > 0)

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def change(self) -> np.ndarray:
        """The matrix that maps a state to its derivative, or to its change in one step."""
        if self.discrete:
            return self.A - np.eye(self.order)
        return self.A

    def minus(self, other: 'DenseModel') -> 'DenseModel':
        """Return the model whose output is this one's minus that of `other`, for the same input and coefficients.

        Its state is this model's, divided by a power of two, on top of the other's.
        """
        # Norms of the joint state are of use only if both halves show in the output alike.
        _, own_exponent = np.frexp(np.linalg.norm(self.C))
        _, other_exponent = np.frexp(np.linalg.norm(other.C))
        unit = np.ldexp(1.0, other_exponent - own_exponent)
        return DenseModel(A=spla.block_diag(self.A, other.A),
                          B=np.vstack([self.B / unit, other.B]),
                          C=np.hstack([self.C * unit, -other.C]),
                          D=self.D - other.D,
                          X0=np.vstack([self.X0 / unit, other.X0]),
                          discrete=self.discrete)

    def project(self, V: np.ndarray, W: np.ndarray, initial_map: np.ndarray | None = None) -> 'DenseModel':
        """Return the Petrov-Galerkin projection for bases with `W^T V = I`.

        A start `x` becomes `initial_map @ x`, by default `W^T x`.
        """
        if initial_map is None:
            initial_map = W.T
        # With short time steps `A` is close to the identity, whose rounding in `W^T V` would swamp the change.
        A = W.T @ self.change @ V
        if self.discrete:
            A = A + np.eye(len(A))
        return DenseModel(A, W.T @ self.B, self.C @ V, self.D, initial_map @ self.X0, self.discrete)

    def on_states(self, indices: np.ndarray) -> Self:
        """Return the model with these states alone."""
        A = self.A[np.ix_(indices, indices)]
        return replace(self, A=A, B=self.B[indices], C=self.C[:, indices], X0=self.X0[indices])

    def with_outputs(self, C: np.ndarray, D: np.ndarray) -> 'DenseModel':
        return DenseModel(self.A, self.B, C, D, self.X0, self.discrete)

    def states(self, z: np.ndarray, times: np.ndarray, values: np.ndarray, changes: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the exact state at each of the `times`, beginning with `X0 @ z`. Discrete times are one step apart.

        The input is `values[:, k]` at `times[k]`. In continuous time it changes evenly by `changes[:, k]` until the
        next time.
        """
        x = self.X0 @ z
        if not self.discrete:
            yield from exact_states(self.A, self.B, x, times, values, changes)
            return
        yield x
        for u in values.T:
            x = self.A @ x + self.B @ u
            yield x


@dataclass(frozen=True, eq=False)
class PeakMaster(DenseModel):
    """A dense model that stands in for the full one, in the user's inputs, outputs and initial coefficients.

    On `[0, T]`, output `i` differs from the full model's by at most `exp(growth T)` times
    `input_distance[i] @ max |u| + initial_distance[i] @ |z|`. Without growth, this holds for all time. The
    `settling` of a penalty comes on top. If the model was reduced with its `field`, that is the same master with the
    entries of the field as its outputs.
    """

    input_distance: np.ndarray
    initial_distance: np.ndarray
    growth: float
    settling: Settling | None = None
    field: 'Deferred[PeakMaster] | None' = None

    def of_outputs(self, rows: slice) -> 'PeakMaster':
        """Return the master with these outputs alone."""
        settling = self.settling.of_outputs(rows) if self.settling else None
        return replace(self, C=self.C[rows], D=self.D[rows], input_distance=self.input_distance[rows],
                       initial_distance=self.initial_distance[rows], settling=settling)

    def of_field(self) -> 'PeakMaster':
        assert self.field is not None
        return self.field.get()

    def distance(self, inputs: np.ndarray, coefficients: np.ndarray, T: float | np.ndarray) -> np.ndarray:
        """Bound the distance of the outputs on `[0, T]`, given the largest moduli of inputs and coefficients.

        `inputs` and `T` may have one row for each of several windows.
        """
        at_start = inputs @ self.input_distance.T + self.initial_distance @ coefficients
        if not self.growth:
            return at_start
        with np.errstate(all='ignore'):  # a distance of zero stays zero where the exponential overflows
            return np.where(at_start > 0, at_start * np.exp(self.growth * T), 0.0)


def matrices_of(model: LTIModel, mu: Mu | None = None) -> dict[str, np.ndarray]:
    """Return `A`, `B`, `C`, `D` and `E` of a small model."""
    parameters = matrix_parameters(model)
    if not covers(mu or Mu(), parameters):
        raise ValueError(f"The model's matrices have the parameters {parameters}. Assemble them at some mu first.")
    matrices = {}
    for name in 'ABCDE':
        operator = getattr(model, name).assemble(mu)
        matrices[name] = real_array(columns(operator).to_numpy(), name)
    return matrices
