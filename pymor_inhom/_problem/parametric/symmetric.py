"""A parametric model as symmetric matrices with affine terms.

pyMOR's discretisers clear the rows of Dirichlet nodes but not their columns, which is not symmetric. Such a node obeys
an equation of its own, `w' = -rate w + b u`. A few states `w` describe all of them, and drive the others like inputs.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu

from pymor_inhom._base.arrays import EPS, columns
from pymor_inhom._base.checks import real_array
from pymor_inhom._base.progress import task
from pymor_inhom._linalg.direct.symmetry import is_symmetric
from pymor_inhom._linalg.pencil.matrices import is_matrix, is_numpy
from pymor_inhom._linalg.size_limit import check_columns
from pymor_inhom._problem.parametric.affine import Affine, Coefficient, affine_terms
from pymor_inhom.errors import BackendError

AT_ONE_VALUE = 'Reduce at one value, with mu= in place of parameters=.'


class NotForBoxError(ValueError):
    """The model is not of the kind that the compressor for a box takes."""


class Boundary(NamedTuple):
    """The states of the Dirichlet nodes: `w' = -rates w + B u`, `w(0) = X0 z`."""

    rates: np.ndarray
    B: Affine
    X0: np.ndarray


@dataclass(frozen=True, eq=False)
class SymmetricModel:
    """`E x' = -K x + B [u, w]`, `y = C x + D [u, w]`, `x(0) = X0 z`, where `w` is the state of the `boundary`."""

    K: Affine
    E: Affine
    B: Affine
    C: Affine
    D: Affine
    X0: np.ndarray
    boundary: Boundary

    @property
    def order(self) -> int:
        """The length of `x`."""
        return len(self.X0)

    @property
    def dim_input(self) -> int:
        return self.boundary.B.shape[1]

    @property
    def coefficients(self) -> list[Coefficient]:
        """The functions through which the model depends on the parameters."""
        matrices = self.K, self.E, self.B, self.C, self.D, self.boundary.B
        return [coefficient for M in matrices for coefficient in M.coefficients]

    def project(self, V: np.ndarray, X0: np.ndarray) -> 'SymmetricModel':
        """Return the Galerkin projection onto the columns of `V`, with these initial states."""
        def both_sides(M: Any) -> np.ndarray:
            projected = V.T @ (M @ V)
            return (projected + projected.T) / 2

        return replace(self, K=self.K.map(both_sides), E=self.E.map(both_sides), B=self.B.map(lambda B: V.T @ B),
                       C=self.C.map(lambda C: C @ V), X0=X0)

    def joined(self) -> tuple[dict[str, Affine], np.ndarray]:
        """Return `A`, `B`, `C`, `D` and `E`, and then `X0`, for the state `[x, w]` of a small model."""
        m, boundary = self.dim_input, self.boundary
        # These rows of the identity pick `x` and `w` from the joint state.
        x, w = np.vsplit(np.eye(self.order + len(boundary.rates)), [self.order])
        inner = self.K.map(lambda K: -x.T @ K @ x)
        coupling = self.B.map(lambda B: x.T @ B[:, m:] @ w)
        matrices = {
            'A': inner + coupling + Affine.constant(-w.T * boundary.rates @ w),
            'B': self.B.map(lambda B: x.T @ B[:, :m]) + boundary.B.map(lambda B: w.T @ B),
            'C': self.C.map(lambda C: C @ x) + self.D.map(lambda D: D[:, m:] @ w),
            'D': Affine.of(self.D.map(lambda D: D[:, :m])),
            'E': self.E.map(lambda E: x.T @ E @ x) + Affine.constant(w.T @ w),
        }
        return matrices, np.vstack([self.X0, boundary.X0])


def require_matrices(model: LTIModel) -> None:
    """Refuse a model that is not one of matrices in continuous time."""
    if model.sampling_time > 0:
        raise NotForBoxError(f'A box of parameters needs a model in continuous time. {AT_ONE_VALUE}')
    if not is_numpy(model.solution_space):
        raise BackendError(f'A box of parameters needs NumPy or SciPy matrices, but the states lie in '
                           f'{model.solution_space}. {AT_ONE_VALUE}')


@task('Preparing the system')
def symmetric_model(model: LTIModel, fixed: Mu, X0: np.ndarray) -> tuple[SymmetricModel, sps.csr_array]:
    """Return the model with `fixed` inserted, and the orthonormal columns that map `[x, w]` to its own states.

    Raises
    ------
    ValueError
        If the model is not affine or not symmetric.
    BackendError
        If `A` or `E` is not made of matrices.
    """
    check_columns(model.order, model.dim_input, 'B')
    check_columns(model.order, model.dim_output, 'C')
    A, B, C, D, E = (_affine_matrix(model, name, fixed) for name in 'ABCDE')
    K = A.map(lambda M: -M)
    inner, is_driven = _split_nodes(K, E, B, X0)
    boundary, outer = _boundary(K, E, B, X0, is_driven)

    # These rows of the identity pick `u` and `w` from `[u, w]`.
    u, w = np.vsplit(np.eye(model.dim_input + outer.shape[1]), [model.dim_input])
    # The equations of the inner nodes hold `B u - K w - E w'` on their right-hand side.
    slopes = boundary.B.map(lambda M: M @ u) + Affine.constant(-boundary.rates[:, None] * w)
    sources = B.map(lambda M: M @ u) + A.map(lambda M: M @ outer @ w) + E.map(lambda M: -M @ outer) @ slopes
    symmetric = SymmetricModel(K=Affine.of(K.map(partial(_inner_block, inner, 'A'))),
                               E=Affine.of(E.map(partial(_inner_block, inner, 'E'))),
                               B=Affine.of(sources.map(lambda M: inner.T @ M)),
                               C=C.map(lambda M: M @ inner),
                               D=D.map(lambda M: M @ u) + C.map(lambda M: M @ outer @ w),
                               X0=inner.T @ X0,
                               boundary=boundary)
    return symmetric, sps.hstack([inner, sps.csc_array(outer)], format='csr')


def _split_nodes(K: Affine, E: Affine, B: Affine, X0: np.ndarray) -> tuple[sps.csc_array, np.ndarray]:
    """Return the columns of the identity for the inner nodes, and the mask of the Dirichlet nodes that need states."""
    K_size, E_size, B_size = (M.map(abs).combine(np.ones(len(M.terms))) for M in (K, E, B))
    couplings = sps.triu(K_size + E_size, 1) + sps.tril(K_size + E_size, -1)
    is_alone = couplings.sum(axis=1) == 0

    # A node that no other one acts on, and that neither an input nor a start moves, stays at zero.
    is_started = X0.any(axis=1) & (E_size.sum(axis=0) > 0)
    is_idle = is_alone & (K_size.diagonal() > 0) & ~B_size.any(axis=1) & ~is_started
    identity = sps.eye_array(len(is_idle), format='csc')
    inner = identity if is_idle.all() else identity[:, ~is_idle]
    if all(is_symmetric(inner.T @ term @ inner) for term in K.terms + E.terms):
        return inner, np.zeros(len(is_idle), bool)
    return identity[:, ~is_alone], is_alone & ~is_idle


def _inner_block(inner: sps.csc_array, name: str, term: Any) -> sps.csr_array:
    block = sps.csr_array(inner.T @ term @ inner)
    if not is_symmetric(block):
        raise NotForBoxError(f'A box of parameters needs a symmetric model, as for heat conduction, but a term of '
                             f'{name} is not symmetric. {AT_ONE_VALUE}')
    return block


def _affine_matrix(model: LTIModel, name: str, fixed: Mu) -> Affine:
    terms = affine_terms(getattr(model, name), fixed, name)
    return Affine.of((coefficient, _matrix(term, name)) for coefficient, term in terms)


def _matrix(operator: Operator, name: str) -> Any:
    """Return a checked copy, which is sparse for `A` and `E`."""
    if name in 'AE' and not is_matrix(operator):
        raise BackendError(f'A box of parameters needs NumPy or SciPy matrices, but {name} holds a '
                           f'{type(operator).__name__}. {AT_ONE_VALUE}')
    if name in 'AE':
        M = sps.csr_array(to_matrix(operator, format='csr'))
        return sps.csr_array((real_array(M.data, name), M.indices.copy(), M.indptr.copy()), shape=M.shape)
    vectors = real_array(columns(operator, trans=name == 'C').to_numpy(), name)
    return vectors.T if name == 'C' else vectors


def _boundary(K: Affine, E: Affine, B: Affine, X0: np.ndarray, nodes: np.ndarray) -> tuple[Boundary, np.ndarray]:
    """Return the fewest states that describe the marked nodes, and their orthonormal shapes."""
    stiffness = Affine.of(K.map(lambda term: term.diagonal()[nodes]))
    mass = Affine.of(E.map(lambda term: term.diagonal()[nodes]))
    is_positive = (stiffness.terms[0] > 0).all() and (mass.terms[0] > 0).all()
    if stiffness.parametric or mass.parametric or not is_positive:
        raise NotForBoxError('A box of parameters needs constant positive diagonals of -A and E at Dirichlet nodes '
                             f'whose values are not zero. Eliminate those nodes. Or: {AT_ONE_VALUE}')
    n = len(nodes)
    node_rates = np.zeros(n)
    node_rates[nodes] = stiffness.terms[0] / mass.terms[0]
    inverse_mass = np.zeros((n, 1))
    inverse_mass[nodes, 0] = 1 / mass.terms[0]
    loads = B.map(lambda M: inverse_mass * M)

    # Nodes of one rate move together, within the span of their loads and starts.
    rates = []
    shapes = [np.zeros((n, 0))]
    for rate in np.unique(node_rates[nodes]):
        has_rate = node_rates == rate
        vectors = np.hstack([*loads.terms, X0])[has_rate]
        sizes = np.maximum(np.abs(vectors).max(axis=0), np.finfo(float).tiny)
        basis = spla.orth(vectors / sizes, rcond=len(vectors) * EPS)
        shape = np.zeros((n, basis.shape[1]))
        shape[has_rate] = basis
        shapes.append(shape)
        rates += [rate] * basis.shape[1]
    outer = np.hstack(shapes)
    boundary = Boundary(np.array(rates), Affine.of(loads.map(lambda M: outer.T @ M)), outer.T @ X0)
    return boundary, outer
