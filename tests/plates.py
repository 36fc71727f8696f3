"""Small parametric models, and their peak errors computed without the package."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional

RANGES = {'inputs': [(0, 5), (290, 310)], 'coefficients': [(290, 350)]}
FILMS = {'h': [(0.1, 30), (0.01, 10)]}
H0, H1 = (ProjectionParameterFunctional('h', 2, i) for i in range(2))


def formula(text):
    return ExpressionParameterFunctional(text, {name: 2 if name == 'h' else 1 for name in 'hkc' if f'{name}[' in text})


def affine(*pairs):
    return LincombOperator([NumpyMatrixOperator(M) for _, M in pairs], [coefficient for coefficient, _ in pairs])


class Plate:
    """The unit square in bilinear elements, with two halves and a film on each of two edges."""

    def __init__(self, cells=8):
        n = cells + 1
        left, right = sps.eye_array(cells, n), sps.eye_array(cells, n, k=1)

        def line(weights):
            W = sps.diags_array(weights)
            mass = ((left + right).T @ W @ (left + right) + left.T @ W @ left + right.T @ W @ right) / (6 * cells)
            return mass, (right - left).T @ W @ (right - left) * cells

        (M, K), first = line(np.ones(cells)), 1.0 * (np.arange(cells) < cells // 2)
        halves = [line(weights) for weights in (first, 1 - first)]
        self.masses = [sps.csc_array(sps.kron(m, M)) for m, _ in halves]
        self.stiffnesses = [sps.csc_array(sps.kron(k, M) + sps.kron(m, K)) for m, k in halves]
        ends = [sps.diags_array(np.eye(n)[i]) for i in (-1, 0)]
        self.films = [sps.csc_array(sps.kron(ends[0], M)), sps.csc_array(sps.kron(M, ends[1]))]
        self.ones = np.ones(n * n)
        self.M, self.K = sum(self.masses), sum(self.stiffnesses)
        self.heater = self.M @ (np.arange(n * n) % n > 0.6 * n)
        self.C = np.array([np.eye(n * n)[n - 1], np.eye(n * n)[-2], self.M @ self.ones])

    def model(self, h=(H0, H1), conduction=None, scale=None, **others):
        """Return the model whose inputs are the heater's power and the air's temperature."""
        S = sps.eye_array(len(self.ones)) if scale is None else sps.diags_array(scale)
        films = list(zip(h, self.films, strict=True))
        A = affine(*((a, sps.csc_array(-S @ K @ S)) for a, K in [*(conduction or [(1.0, self.K)]), *films]))
        B = affine((1.0, S @ np.outer(self.heater, [1, 0])),
                   *((a, S @ np.outer(F @ self.ones, [0, 1])) for a, F in films))
        defaults = {'C': NumpyMatrixOperator(self.C @ S), 'E': NumpyMatrixOperator(sps.csc_array(S @ self.M @ S))}
        return LTIModel(A, B, **(defaults | others))


def responses(model, mu, X0, times):
    """Return the step responses and the free ones, by time, output and column."""
    A, B, C, D, E = model.to_matrices(format='dense', mu=mu)
    E = np.eye(len(A)) if E is None else E
    if np.allclose(A, A.T, rtol=0, atol=1e-12 * np.abs(A).max()):
        shift = 1 / times[-1] + 2 * max(spla.eigvalsh(A, E)[-1], 0) * (np.abs(A).max() < 1e12)
        lags, V = spla.eigh(E, shift * E - A)
        kept = lags > 1e-15 * lags[-1]
        poles, V = shift - 1 / lags[kept], V[:, kept] / np.sqrt(lags[kept])
        B, X0 = V.T @ B, V.T @ E @ X0
    else:
        poles, V = spla.eig(A, E)
        B, X0 = np.linalg.solve(E @ V, B), np.linalg.solve(V, X0)
    z = np.outer(times, poles)
    integrals = times[:, None] * np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)
    steps, free = (np.einsum('ik,tk,kj->tij', C @ V, f, M).real for f, M in ((integrals, B), (np.exp(z), X0)))
    return steps + (0 if D is None else D), free


def true_peak(fom, X0, reduced, reduced_X0, mu, inputs, coefficients, T=1e6):
    """Return the largest error of each output, over all signals and coefficients in their ranges."""
    times, mu = np.append(0, np.geomspace(1e-11, T, 800)), fom.parameters.parse(mu)
    X0 = np.reshape(X0, (fom.order, -1))
    steps, free = (a - b for a, b in zip(responses(fom, mu, X0, times), responses(reduced, None, reduced_X0, times),
                                         strict=True))
    (u, du), (z, dz) = (np.reshape([[np.mean(r), np.ptp(r) / 2] for r in ranges], (-1, 2)).T
                        for ranges in (inputs, coefficients))
    variation = np.cumsum(np.abs(np.diff(steps, axis=0, prepend=0)), axis=0)
    return (np.abs(steps @ u + free @ z) + variation @ du + np.abs(free) @ dz).max(axis=0)
