"""The free response `C e^(At) x` on an interval, as a polynomial and the exact norm of what that misses.

The rule for an interval follows from that for its halves by an orthogonal transformation. So no derivative is formed,
no eigenvector is needed, and what cancels between a master and a reduced model cancels here too. A discrete response
counts as a function that is constant over each step. See docs/methods/peak.md.

A `ModalRule` serves a diagonal `A`. It follows each mode alone, and so takes no product of square matrices.
"""

from dataclasses import dataclass, replace
from math import comb, factorial
from typing import TypeVar

import numpy as np
import scipy.linalg as spla
from numpy.polynomial import legendre

from pymor_inhom._linalg.dense.doubling import expm1
from pymor_inhom._linalg.dense.schur import norm_bound
from pymor_inhom._problem.dense_model import DenseModel

TERMS = 8  # of a panel's polynomial; they follow one period of an oscillation to 0.1%
_PIECES = 8  # of a panel's control polygon, which then overshoots that oscillation by 1%
_TAYLOR_TERMS = 20  # match e^(Ah) to rounding level if |A| h <= 1
_FADED = 1e-13  # norm of the flow at which the panels end; the series that takes over sees no cancellation
_MOST_DOUBLINGS = 90  # a response that outlasts them spans more time scales than double precision has


@dataclass(frozen=True, eq=False)
class PanelRule:
    """What a state `x` at the start of an interval of this `length` does within it.

    Attributes
    ----------
    polynomial
        Of shape `(TERMS, p, n)`. Maps `x` to the coefficients of the outputs in the interval's orthonormal polynomials.
    remainder
        The norm of `remainder @ x` is the L2 norm of what those polynomials miss, for all outputs together.
    change
        `x + change @ x` is the state at the end. Without the identity, slow modes keep their digits.
    """

    length: float
    polynomial: np.ndarray
    remainder: np.ndarray
    change: np.ndarray

    @classmethod
    def first(cls, model: DenseModel, T: float) -> 'PanelRule':
        """Return the rule for the shortest panels on `[0, T]`."""
        if model.discrete:
            return cls.for_one_step(model.change, model.C)
        return cls.for_short_time(model.A, model.C, shortest_length(model.A, T))

    @classmethod
    def for_one_step(cls, change: np.ndarray, C: np.ndarray) -> 'PanelRule':
        """Return the rule for one step of the discrete model with the matrix `I + change`."""
        polynomial = np.zeros((TERMS, *C.shape))
        polynomial[0] = C
        return cls(length=1.0, polynomial=polynomial, remainder=np.zeros((0, len(change))), change=change)

    @classmethod
    def for_short_time(cls, A: np.ndarray, C: np.ndarray, length: float) -> 'PanelRule':
        """Return the rule for an interval with `|A| length <= 1`, from the Taylor series of `C e^(At)`."""
        series = [C]
        for k in range(1, _TAYLOR_TERMS):
            series.append(series[-1] @ A * (length / k))

        coefficients = np.sqrt(length) * np.tensordot(_MOMENTS, series, axes=1)
        remainder = coefficients[TERMS:].reshape(-1, len(A))
        return cls(length, coefficients[:TERMS], remainder, change=expm1(A * length))

    def doubled(self) -> 'PanelRule':
        """Return the rule for twice the length."""
        n = len(self.change)
        second_polynomial = self.polynomial + self.polynomial @ self.change
        second_remainder = self.remainder + self.remainder @ self.change

        # The polynomials on the two halves make one on the whole, and a detail that joins their remainders.
        halves = np.concatenate([self.polynomial, second_polynomial])
        polynomial, detail = np.split(np.tensordot(_TWO_SCALE, halves, axes=1), 2)
        missed = np.vstack([self.remainder, second_remainder, detail.reshape(-1, n)])
        triangle = spla.qr(missed, mode='r', check_finite=False)[0]

        change = self.change @ self.change + 2 * self.change
        return PanelRule(2 * self.length, polynomial, triangle[:n], change)

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        """Return those of the polynomials, by panel, term, column and output, for states by state, panel and column."""
        return np.tensordot(self.polynomial, states, axes=1).transpose(2, 0, 3, 1)

    def missed(self, states: np.ndarray) -> np.ndarray:
        """Bound the L2 norm of what the polynomials miss of any output, by panel and column."""
        return np.linalg.norm(np.tensordot(self.remainder, states, axes=1), axis=0)

    def advanced(self, states: np.ndarray) -> np.ndarray:
        """Return the states at the end of the interval. Their first axis is the state."""
        return states + np.tensordot(self.change, states, axes=1)

    def output_norms(self) -> np.ndarray:
        """Return the L2 norm of the outputs on the interval, for each unit vector as the state."""
        squares = (self.polynomial ** 2).sum(axis=(0, 1)) + (self.remainder ** 2).sum(axis=0)
        return np.sqrt(squares)

    def flow_norm(self) -> float:
        """Return the Frobenius norm of the map from the state at the start to that at the end."""
        return float(np.linalg.norm(np.eye(len(self.change)) + self.change))


@dataclass(frozen=True, eq=False)
class ModalRule:
    """Like a `PanelRule`, with a column of `polynomial`, and an entry of `remainder` and `change`, for each mode.

    What the polynomials miss of the modes is added up without cancellation. That falls like the ninth power of the
    length, so it costs about one more halving of the panels.

    Attributes
    ----------
    C
        The output matrix, or `None` if the coefficients are wanted for the modes themselves.
    weights
        The largest modulus in each column of the output matrix.
    """

    length: float
    polynomial: np.ndarray
    remainder: np.ndarray
    change: np.ndarray
    C: np.ndarray | None
    weights: np.ndarray

    @classmethod
    def for_short_time(cls, poles: np.ndarray, C: np.ndarray | None, weights: np.ndarray, length: float) -> 'ModalRule':
        """Return the rule for an interval with `|poles| length <= 1`."""
        series = [(poles * length) ** k / factorial(k) for k in range(_TAYLOR_TERMS)]
        coefficients = np.sqrt(length) * _MOMENTS @ np.array(series)
        remainder = np.linalg.norm(coefficients[TERMS:], axis=0)
        return cls(length, coefficients[:TERMS], remainder, np.expm1(poles * length), C, weights)

    def doubled(self) -> 'ModalRule':
        halves = np.vstack([self.polynomial, self.polynomial + self.polynomial * self.change])
        polynomial, detail = np.split(_TWO_SCALE @ halves, 2)
        missed = np.vstack([self.remainder, self.remainder + self.remainder * self.change, detail])
        return replace(self, length=2 * self.length, polynomial=polynomial, remainder=np.linalg.norm(missed, axis=0),
                       change=self.change * self.change + 2 * self.change)

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        of_modes = self.polynomial[:, None, :] * np.moveaxis(states, 0, 2)[:, None]
        if self.C is None:
            return of_modes
        return np.tensordot(of_modes, self.C.T, axes=1)

    def missed(self, states: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights * self.remainder, np.abs(states), axes=1)

    def advanced(self, states: np.ndarray) -> np.ndarray:
        return states + (self.change * states.T).T

    def output_norms(self) -> np.ndarray:
        return self.weights * np.hypot(np.linalg.norm(self.polynomial, axis=0), self.remainder)

    def flow_norm(self) -> float:
        return float(np.linalg.norm(1 + self.change))


Rule = PanelRule | ModalRule
_AnyRule = TypeVar('_AnyRule', PanelRule, ModalRule, Rule)


def doublings(rule: _AnyRule, T: float) -> list[_AnyRule]:
    """Return rules of doubling length, until one covers `T` or all responses have faded or overflowed."""
    rules = [rule]
    while rule.length < T and _FADED < rule.flow_norm() < np.inf and len(rules) < _MOST_DOUBLINGS:
        rule = rule.doubled()
        rules.append(rule)
    return rules


def shortest_length(A: np.ndarray, T: float) -> float:
    """Return a length with `|A| length <= 1`, whose doublings hit a finite `T`."""
    rate = norm_bound(A)
    if rate == 0:
        rate = 1 / min(T or 1, 1)
    length = 1 / rate
    if not 0 < T < np.inf:
        return length
    halvings = max(np.ceil(np.log2(T / length)), 0)
    return T / 2.0 ** halvings


def tail_bound(B: np.ndarray, last: Rule) -> float:
    """Bound the total variation of the step responses to `B` after the `last` rule ends, by a geometric series."""
    contraction = last.flow_norm()
    if not contraction < 1:
        return np.inf
    final_states = last.advanced(B)
    state_norms = np.linalg.norm(final_states, axis=0)
    first_term = np.sqrt(last.length) * np.linalg.norm(last.output_norms()) * state_norms.sum()
    return float(first_term / (1 - contraction))


def _legendre(points: np.ndarray, count: int) -> np.ndarray:
    """Return the first orthonormal polynomials of `[0, 1]`, one per row, at the points."""
    values = legendre.legvander(2 * points - 1, count - 1)
    return (values * np.sqrt(2 * np.arange(count) + 1)).T


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of Gauss quadrature on `[0, 1]`."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _moments() -> np.ndarray:
    """Return the coefficient of polynomial `j` in the power `k` as entry `(j, k)`, which is zero if `j > k`."""
    nodes, weights = _gauss(_TAYLOR_TERMS)
    powers = np.vander(nodes, increasing=True)
    return np.triu((_legendre(nodes, _TAYLOR_TERMS) * weights) @ powers)


def _two_scale() -> np.ndarray:
    """Return the orthogonal map from the coefficients on two halves to those on the whole, and to the rest."""
    nodes, weights = _gauss(TERMS)
    on_half = _legendre(nodes, TERMS) * weights / np.sqrt(2)
    from_first = _legendre(nodes / 2, TERMS) @ on_half.T
    from_second = _legendre((nodes + 1) / 2, TERMS) @ on_half.T
    to_whole = np.hstack([from_first, from_second])
    return np.vstack([to_whole, spla.null_space(to_whole).T])


def _polygon(count: int) -> np.ndarray:
    """Return the map from the coefficients on `[0, 1]` to the steps of the control polygon of their integral.

    On each of `count` pieces, those steps are the coefficients in the Bernstein basis, times the spacing of the
    control points.
    """
    nodes, _ = _gauss(TERMS)
    degree = TERMS - 1
    bernstein = np.array([comb(degree, k) * nodes ** k * (1 - nodes) ** (degree - k) for k in range(TERMS)])
    pieces = []
    for i in range(count):
        values = _legendre((nodes + i) / count, TERMS)
        pieces.append(np.linalg.solve(bernstein.T, values.T))
    return np.vstack(pieces) / (TERMS * count)


_MOMENTS = _moments()
_TWO_SCALE = _two_scale()
POLYGON = _polygon(_PIECES)
SHORT_POLYGON = _polygon(1)  # for panels on which the responses are nearly straight
