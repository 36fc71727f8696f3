"""Definite matrices that bound the model's from below on the whole box, each proved so by the signs of its pivots.

    E(mu) >= mass,    K(mu) + (growth - decay) E(mu) >= stiffness.

A semidefinite term, such as that of a film coefficient, is least at one end of its coefficient's range. The `mass`
is diagonal: it matters at high frequencies only, where that loses little.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_inhom._base.arrays import EPS
from pymor_inhom._linalg.direct.definite import (
    TRIAL_SHARES,
    DefiniteFactors,
    SharedPattern,
    definite_factors,
    least_eigenvalue,
    proved_floor,
    proved_multiple,
)
from pymor_inhom._problem.parametric.affine import Affine
from pymor_inhom._problem.parametric.symmetric import AT_ONE_VALUE, NotForBoxError, SymmetricModel
from pymor_inhom.errors import UnstableModelError

_ASSEMBLY_ROUNDING = 100 * EPS  # an eigenvalue below this share of the diagonal may be the rounding of a zero
_MOST_INDEFINITE = 6  # terms; each doubles the number of factorisations


class InnerProduct(NamedTuple):
    """A positive definite matrix, and the function that solves with it."""

    N: sps.csr_array
    solve: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class LowerBounds:
    """Every pole lies between about `growth - fastest` and `growth - decay`. For all time, `growth` is zero.

    For a field, `floors` holds a multiple of the identity that is below `stiffness`, and one that is below `mass`.
    """

    stiffness: InnerProduct
    mass: InnerProduct
    growth: float
    decay: float
    fastest: float
    floors: tuple[float, float] | None


def lower_bounds(model: SymmetricModel, K_limits: np.ndarray, E_limits: np.ndarray, T: float,
                 pattern: SharedPattern, for_field: bool) -> LowerBounds:
    """Return the bounds for coefficients within the limits.

    Raises
    ------
    UnstableModelError
        If `T` is infinite and `-A` is not definite on the whole box.
    ValueError
        If `E` is not.
    """
    light_masses = _lowest(model.E, E_limits)
    E, mass = _mass_below(light_masses, pattern)

    _, largest_trace = _ends(model.E, E_limits)
    heaviest = model.E.combine(largest_trace)
    growth, shifted, slowest = _definite_shift(_lowest(model.K, K_limits), E, heaviest, T, pattern)

    largest_coefficients = np.abs(K_limits).max(axis=0)
    row_sums = model.K.map(lambda K: abs(K).sum(axis=1)).combine(largest_coefficients)
    fastest = (row_sums / E.diagonal()).max()

    heavy_masses = _highest(model.E, E_limits) if model.E.parametric else light_masses
    for decay in slowest * TRIAL_SHARES:
        factors = _below([shifted - decay * M for M in heavy_masses], pattern)
        if factors is None:
            continue
        floors = None
        if for_field:
            floors = proved_multiple(factors, sps.eye_array(model.order), pattern), float(mass.N.diagonal().min())
        if floors is None or min(floors) > 0:
            stiffness = InnerProduct(factors.matrix, factors.solve_array)
            return LowerBounds(stiffness, mass, growth, float(decay), float(fastest + growth), floors)
    raise NotForBoxError(f'The model is too ill-conditioned to prove that -A is positive definite. {AT_ONE_VALUE}')


def _mass_below(masses: list[sps.sparray], pattern: SharedPattern) -> tuple[sps.csr_array, InnerProduct]:
    """Return a definite matrix that is below all `masses`, and a multiple of its diagonal that is below it."""
    lightest = _below(masses, pattern)
    floor = proved_floor(lightest, pattern) if lightest else 0.0
    if lightest is None or floor == 0:
        raise NotForBoxError('A box of parameters needs an E that is positive definite, also with each coefficient at '
                             f'the end of its range, but this one is singular or indefinite. {AT_ONE_VALUE}')
    diagonal = floor * lightest.matrix.diagonal()
    solve = partial(np.multiply, 1 / diagonal[:, None])
    return lightest.matrix, InnerProduct(sps.diags_array(diagonal, format='csr'), solve)


def _definite_shift(stiffnesses: list[sps.sparray], E: sps.sparray, heaviest: sps.sparray, T: float,
                    pattern: SharedPattern) -> tuple[float, sps.csr_array, float]:
    """Return `growth`, a definite matrix below each `K + growth E`, and its least eigenvalue with `heaviest`.

    On a window, `growth` starts at `1 / T` and rises until there is such a matrix.
    """
    if np.isfinite(T):
        growths = TRIAL_SHARES[0] / TRIAL_SHARES / T
        remedy = 'Choose a shorter horizon T.'
    else:
        growths = np.zeros(1)
        remedy = ('Raise the lower ends of the ranges, or pass a horizon T: the tolerance then holds on the window '
                  '[0, T].')
    for growth in growths:
        shifted = _below([K + growth * E for K in stiffnesses], pattern)
        if shifted is None:
            continue
        slowest = least_eigenvalue(shifted, heaviest)
        if slowest > 0:
            return float(growth), shifted.matrix, slowest
    raise UnstableModelError.because(
        'The model is not asymptotically stable on the whole box: -A is not positive definite with each '
        'coefficient at the end of its range. That is so if a film coefficient starts at zero and the body is then '
        'insulated.', remedy, pole=0.0)


def _ends(M: Affine, limits: np.ndarray) -> np.ndarray:
    """Return the coefficients at which the terms have the least and the largest trace, as two rows."""
    rising = [term.trace() >= 0 for term in M.terms]
    return np.where(rising, limits, limits[::-1])


def _lowest(M: Affine, limits: np.ndarray) -> list[sps.sparray]:
    """Return matrices such that `M` is never below all of their convex combinations."""
    choices = []
    for term, first, last in zip(M.terms, *_ends(M, limits), strict=True):
        if first == last or _is_semidefinite((last - first) * term):
            choices.append([first])
        else:
            choices.append([first, last])
    indefinite = [choice for choice in choices if len(choice) > 1]
    if len(indefinite) > _MOST_INDEFINITE:
        raise NotForBoxError(f'A box of parameters allows for {_MOST_INDEFINITE} varying terms of A or E that are not '
                             f'semidefinite, but there are more. {AT_ONE_VALUE}')
    return [M.combine(np.array(weights)) for weights in product(*choices)]


def _highest(M: Affine, limits: np.ndarray) -> list[sps.sparray]:
    """Return matrices such that `M` is never above all of their convex combinations."""
    negative = M.map(lambda term: -term)
    return [-matrix for matrix in _lowest(negative, limits)]


def _is_semidefinite(M: sps.sparray) -> bool:
    """Tell if `M` is positive semidefinite, up to the rounding of its diagonal."""
    row_sums = abs(M).sum(axis=1)
    used = row_sums > 0
    M = sps.csr_array(M)[used][:, used]
    M = M + sps.diags_array(_ASSEMBLY_ROUNDING * M.diagonal())
    if (2 * M.diagonal() >= row_sums[used]).all():  # diagonal dominance needs no factors
        return True
    return definite_factors(M, SharedPattern([M])) is not None


def _below(matrices: list[sps.sparray], pattern: SharedPattern) -> DefiniteFactors | None:
    """Return a definite multiple of the first matrix that is below all of them, if there is any."""
    first, *others = matrices
    if not others:
        return definite_factors(first, pattern)
    if not all(definite_factors(M, pattern) for M in matrices):
        return None
    for share in TRIAL_SHARES:
        if all(definite_factors(M - share * first, pattern) for M in others):
            return definite_factors(share * first, pattern)
    return None
