"""The columns that a method can balance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import hypot

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import combine, frobenius, inner, pieces
from pymor_inhom._gramians.accuracy import Accuracy, mass_cancellation, product_noise, rounding_error
from pymor_inhom._gramians.factor import Factor
from pymor_inhom._gramians.foreign import foreign_accuracy
from pymor_inhom._problem.system import System


@dataclass(frozen=True, eq=False)
class Block:
    """`matrix = L^T E Z` for the observability factor `L` and some columns `Z` of the controllability factor.

    `vectors(c)` gives `Z c`. The columns belong to the combination of `B`, `E X0` and `A X0` with these `weights`.
    """

    matrix: np.ndarray
    vectors: Callable[[np.ndarray], VectorArray]
    accuracy: Accuracy = Accuracy()
    weights: np.ndarray = field(default_factory=lambda: np.zeros(3))

    __array_ufunc__ = None  # so that a NumPy number leaves a product to __rmul__

    def __mul__(self, c: float) -> 'Block':
        return Block(c * self.matrix, lambda x: self.vectors(c * x), self.accuracy * c, c * self.weights)

    def __add__(self, other: 'Block') -> 'Block':
        return Block(self.matrix + other.matrix, lambda x: self.vectors(x) + other.vectors(x),
                     self.accuracy + other.accuracy, self.weights + other.weights)

    def __rmul__(self, c: float) -> 'Block':
        return self * c

    def __truediv__(self, c: float) -> 'Block':
        return self * (1 / c)

    def __sub__(self, other: 'Block') -> 'Block':
        return self + other * -1.0


def block(system: System, L: Factor, R: Factor, derivative: bool = False) -> Block:
    """Return the block for `Z = R`, or for `Z = E^-1 A R` if `derivative`."""
    pencil, Z = system.pencil, R.Z
    apply = pencil.apply_A if derivative else pencil.apply_E

    def vectors(c: np.ndarray) -> VectorArray:
        return pencil.solve_E(pencil.apply_A(combine(Z, c))) if derivative else combine(Z, c)

    if len(Z) == 0:
        return Block(np.zeros((len(L.Z), 0)), lambda c: combine(Z, c))
    products = [(inner(L.Z, image), frobenius(image)) for image in map(apply, pieces(Z))]
    matrix = np.hstack([product for product, _ in products])
    sides = (hypot(*(frobenius(apply(piece, True)) for piece in pieces(L.Z))) * frobenius(Z),
             frobenius(L.Z) * hypot(*(norm for _, norm in products)))
    if R.graded and derivative:
        uncancelled = np.abs(L.Z.to_numpy().T) @ (np.abs(pencil.standard_matrix()) @ np.abs(Z.to_numpy()))
        sides = (min(*sides, float(np.linalg.norm(uncancelled))),) * 2
    whole, rounding = float(np.linalg.norm(matrix)), float(np.sqrt(L.rounding * R.rounding))
    cancellation = max(mass_cancellation(pencil, L.Z, True), mass_cancellation(pencil, Z, False))
    accuracy = Accuracy(product_noise(rounding, sides), L.accuracy * whole,
                        rounding=cancellation * rounding_error(system, rounding, whole, *sorted(sides)))
    return Block(matrix, vectors, accuracy + foreign_accuracy(L, R, apply, whole))


class Columns:
    """`B`, `E X0` and `A X0`, given the factors for `C`, `B` and `E X0`. Each costs nothing unless it is used.

    `beyond(initial, slope)` tells how far the responses to these columns are from the full model's. `solve(weights)`
    gives the factor for a combination of them.
    """

    def __init__(self, system: System, factors: Sequence[Factor], beyond: Callable[[bool, bool], Accuracy],
                 solve: Callable[[np.ndarray], Factor]) -> None:
        self.system, self._beyond, self._solve = system, beyond, solve
        self.L, self._inputs, self._states = factors

    def _block(self, initial: bool, slope: bool) -> Block:
        plain = block(self.system, self.L, self._states if initial else self._inputs, slope)
        accuracy = plain.accuracy + self._beyond(initial, slope)
        return replace(plain, accuracy=accuracy, weights=np.eye(3)[initial + slope])

    def precise(self, combined: Block) -> Block:
        """Return the block from the equation for its own columns, if the product with `A` spoils a cascade's factor.

        A cascade has states that nothing reaches. Errors in their direction move its slow poles at first order.
        """
        if not (self._states.graded and combined.weights[2]):
            return combined
        return replace(block(self.system, self.L, self._solve(combined.weights)), weights=combined.weights)

    @cached_property
    def B(self) -> Block:
        return self._block(initial=False, slope=False)

    @cached_property
    def EX0(self) -> Block:
        return self._block(initial=True, slope=False)

    @cached_property
    def AX0(self) -> Block:
        return self._block(initial=True, slope=True)
