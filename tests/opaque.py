"""Backends that hide their matrices and vectors behind pyMOR's abstract interface, and that may lack something."""

import numpy as np
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray, VectorArrayImpl, VectorSpace
from pymor.vectorarrays.list import ComplexifiedListVectorSpace, NumpyVector
from pymor.vectorarrays.numpy import NumpyVectorSpace

LACKS = {'complex', 'imaginary shift', 'adjoint', 'honest adjoint', 'adjoint solve', 'honest adjoint solve', 'random',
         'solve', 'identity shift'}


def _refuse(*args, **kwargs):
    raise NotImplementedError


class _ArrayImpl(VectorArrayImpl):
    to_numpy = dofs = amax = _refuse

    def __init__(self, data, real):
        self.is_real = real
        self.data = self._checked(data)

    def _checked(self, values):
        if self.is_real and np.iscomplexobj(values):
            raise TypeError('this backend has no complex numbers')
        return values

    def _at(self, ind):
        return self.data if ind is None else self.data[:, ind]

    def _set(self, ind, values):
        self.data = self.data.astype(np.result_type(self.data, self._checked(values)))
        self.data[:, slice(None) if ind is None else ind] = values

    def _new(self, data):
        return _ArrayImpl(np.array(data), self.is_real)

    def __len__(self):
        return self.data.shape[1]

    def append(self, other, remove_from_other, oind):
        self.data = np.hstack([self.data, other._at(oind)])
        if remove_from_other:
            other.delete(oind)

    def delete(self, ind):
        self.data = np.delete(self.data, slice(None) if ind is None else ind, axis=1)

    def copy(self, deep, ind):
        return self._new(self._at(ind))

    def scal(self, alpha, ind):
        self._set(ind, self._at(ind) * alpha)

    def axpy(self, alpha, x, ind, xind):
        self._set(ind, self._at(ind) + x._at(xind) * alpha)

    def inner(self, other, ind, oind):
        return self._at(ind).conj().T @ other._at(oind)

    def pairwise_inner(self, other, ind, oind):
        return (self._at(ind).conj() * other._at(oind)).sum(axis=0)

    def lincomb(self, coefficients, ind):
        return self._new(self._at(ind) @ coefficients)

    def norm2(self, ind):
        return (np.abs(self._at(ind)) ** 2).sum(axis=0)

    def real(self, ind):
        return self._new(self._at(ind).real)

    def imag(self, ind):
        return self._new(self._at(ind).imag)

    def conj(self, ind):
        return self._new(self._at(ind).conj())


class _Array(VectorArray):
    impl_type = _ArrayImpl


class ArraySpace(VectorSpace):
    """Vectors stored in blocks."""

    def __init__(self, dim, lacks=()):
        self.dim, self.lacks = dim, lacks

    def make_array(self, data):
        return _Array(self, _ArrayImpl(np.array(data), 'complex' in self.lacks))

    def zeros(self, count=1, reserve=0):
        return self.make_array(np.zeros((self.dim, count)))

    def random(self, count=1, distribution='uniform', reserve=0, **kwargs):
        if 'random' in self.lacks:
            raise NotImplementedError
        return self.make_array(NumpyVectorSpace(self.dim).random(count, distribution, **kwargs).to_numpy())

    def __hash__(self):
        return id(self)


class _Vector(NumpyVector):
    to_numpy = dofs = amax = _refuse


class ListSpace(ComplexifiedListVectorSpace):
    """Lists of real vectors with pyMOR's complex numbers on top, as in its finite element bindings."""

    real_vector_type = _Vector

    def __init__(self, dim, lacks=()):
        self.dim, self.lacks = dim, lacks

    def real_zero_vector(self):
        return _Vector(np.zeros(self.dim))

    def real_make_vector(self, obj):
        return _Vector(np.array(obj))

    def __hash__(self):
        return id(self)


def hide(space, data):
    """Return the columns of an array as vectors of the space."""
    if not isinstance(space, ListSpace):
        return space.make_array(np.array(data))
    U = space.make_array(list(data.real.T))
    return U + space.make_array(list(data.imag.T)) * 1j if np.iscomplexobj(data) else U


def reveal(U):
    if isinstance(U.space, ArraySpace):
        return U.impl._at(U.ind)
    if isinstance(U.space, ListSpace):
        return np.array([v.real_part._array + (0 if v.imag_part is None else 1j * v.imag_part._array)
                         for v in U.vectors]).reshape(len(U), U.dim).T
    return U.to_numpy()


class OpaqueOperator(Operator):
    linear = True

    def __init__(self, data, space, lacks=(), solver=None):
        self.data, self.space, self.lacks, self.solver = sps.csc_array(data), space, lacks, solver
        self.source = self.range = space
        self._lu = None

    def apply(self, U, mu=None):
        assert U in self.source
        return hide(self.space, self.data @ reveal(U))

    def apply_adjoint(self, V, mu=None):
        if 'adjoint' in self.lacks:
            raise NotImplementedError
        return self.apply(V) if 'honest adjoint' in self.lacks else hide(self.space, self.data.conj().T @ reveal(V))

    def _assemble_lincomb(self, operators, coefficients, identity_shift=0.0, name=None):
        if not all(isinstance(op, OpaqueOperator) for op in operators):
            return None
        if identity_shift and 'identity shift' in self.lacks:
            return None
        terms = [(sps.eye_array(self.space.dim), identity_shift),
                 *((op.data, c) for op, c in zip(operators, coefficients, strict=True))]
        if 'complex' in self.lacks and any(isinstance(c, complex) for _, c in terms):
            raise TypeError('this backend has no complex numbers')
        return OpaqueOperator(sum(M * (c.real if 'imaginary shift' in self.lacks else c) for M, c in terms),
                              self.space, self.lacks)

    def _solve(self, V, trans):
        if 'solve' in self.lacks:
            raise NotImplementedError
        try:
            self._lu = self._lu or spsla.splu(self.data)
        except RuntimeError as e:
            raise InversionError(str(e)) from e
        b = reveal(V)
        x = self._lu.solve(b.real, trans)
        return hide(self.space, x + 1j * self._lu.solve(b.imag, trans) if np.iscomplexobj(b) else x), {}

    def _apply_inverse(self, V, mu, initial_guess):
        return self._solve(V, 'N')

    def _apply_inverse_adjoint(self, U, mu, initial_guess):
        if 'adjoint' in self.lacks or 'adjoint solve' in self.lacks:
            raise NotImplementedError
        return self._solve(U, 'N' if 'honest adjoint solve' in self.lacks else 'H')


class HiddenIdentity(Operator):
    """An identity that can be neither inverted nor added to another operator."""

    linear = True

    def __init__(self, space):
        self.space = self.source = self.range = space

    def apply(self, U, mu=None):
        return U.copy()

    apply_adjoint = apply


def opaque(fom, X0, vectors='array', lacks=()):
    """Return a matrix model and its initial states in a backend with 'array', 'list' or 'numpy' vectors."""
    assert set(lacks) <= LACKS
    A, B, C, _, E = fom.to_matrices(format='dense')
    space = (NumpyVectorSpace(fom.order) if vectors == 'numpy'
             else {'array': ArraySpace, 'list': ListSpace}[vectors](fom.order, lacks))
    model = LTIModel(OpaqueOperator(A, space, lacks), VectorArrayOperator(hide(space, B)),
                     VectorArrayOperator(hide(space, C.T), adjoint=True), fom.D,
                     None if E is None else OpaqueOperator(E, space, lacks), sampling_time=fom.sampling_time)
    return model, hide(space, X0.to_numpy())
