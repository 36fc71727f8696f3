"""From the truncation of a shifted system back to a standard model with an initial state."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import OUTPUT_ROUNDING, combine, frobenius, inner, spectral_norm, svd
from pymor_inhom._gramians.realization import Realization
from pymor_inhom._problem.system import System

_RESONANT = 1e-3  # a mode this close to the shift's pole, relative to its rate, would get a huge start
_VISIBLE = 1e-6  # share of the output from which a resonant mode may be used to cancel some of it


@dataclass(frozen=True)
class _Start:
    """Functionals of a full state `x0`, with `(A_r - pole) rows(x0) + modes unresolved(x0) = W^T (A - pole E) x0`."""

    rows: VectorArray
    unresolved: VectorArray
    modes: np.ndarray


def unshift(system: System, part: Realization, X0: VectorArray, pole: float) -> Realization:
    """Return the standard model with `y_r(0) = y(0)`, given the truncation of the shifted system.

    It gains states that decay with `pole`, as many as the rank of `F = C X0 - C_r X0_r`. Where `pole` is close to
    a pole of the truncation, `X0_r` would be huge; that part of the forcing stays, and the new states supply it.
    """
    if frobenius(X0) == 0:
        return part
    assert part.V is not None
    rate = 1 - pole if system.discrete else -pole
    start = _reduced_start(system, part, pole, rate, lower_rank=len(X0) > len(system.C))
    resonant = len(start.unresolved)
    X0_r = inner(start.rows, X0)

    # The new states carry the unresolved forcing, weighted like an output, and what the outputs lack at time zero.
    weight = (spectral_norm(part.C) / rate or 1.0) if resonant else 1.0
    lacking = system.C - combine(start.rows, part.C.T)
    functionals = cat_arrays([combine(start.unresolved, weight * np.eye(resonant)), lacking])
    Y, sizes, Zt = svd(inner(functionals, X0))
    uncancelled = np.linalg.norm(inner(system.C, X0)) + np.linalg.norm(np.abs(part.C) @ np.abs(X0_r))
    keep = sizes > OUTPUT_ROUNDING * uncancelled
    Y = Y[:, keep]
    count = Y.shape[1]

    forcing = start.modes @ Y[:resonant] / weight
    A = np.block([[part.A, forcing], [np.zeros((count, part.order)), pole * np.eye(count)]])
    B = np.vstack([part.B, np.zeros((count, part.B.shape[1]))])
    C = np.hstack([part.C, Y[resonant:]])
    rows = cat_arrays([start.rows, combine(functionals, Y)])
    coefficients = Zt[keep].T / sizes[keep]  # of the starts that the new states stand for
    return replace(part, A=A, B=B, C=C, rows=rows, starts=coefficients, extra=combine(part.V, -X0_r @ coefficients))


def _reduced_start(system: System, part: Realization, pole: float, rate: float, lower_rank: bool) -> _Start:
    assert part.W is not None
    forcing = system.pencil.apply_A(part.W, True) - part.rows * pole if part.order else part.W
    shifted = part.A - pole * np.eye(part.order)
    U, distances, Vt = svd(shifted)
    near = distances < _RESONANT * rate
    unresolved = combine(forcing, U[:, near])
    if not near.any():
        # Elimination respects the grading of a balanced matrix, which the SVD does not.
        return _Start(combine(forcing, np.linalg.inv(shifted).T), unresolved, U[:, near])

    rows = combine(forcing, U[:, ~near] / distances[~near] @ Vt[~near])
    if lower_rank:
        # Any multiple of the resonant modes may be added to X0_r. Spend that freedom on lowering the rank of F.
        lacking = system.C - combine(rows, part.C.T)
        mix = spla.pinv(part.C @ Vt[near].T, atol=_VISIBLE * spectral_norm(part.C))
        change = combine(lacking, mix.T)
        rows = rows + combine(change, Vt[near])
        unresolved = unresolved - combine(change, np.diag(distances[near]))
    return _Start(rows, unresolved, U[:, near])
