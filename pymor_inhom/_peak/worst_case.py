"""The largest output of a small model, over all times and all bounded inputs.

For the step responses `S`, the worst case of output `i` at time `t` is::

    W_i(t) = sum over the signals j of (|D_ij| + integral_0^t |S_ij'|)  +  sum over the constants j of |S_ij(t)|

`peak` bounds its maximum on `[0, T]`. Modes that ring for too long are bounded by their envelopes. The rest is followed
by polynomials on panels until it has faded, and then bounded by a geometric series. See docs/methods/peak.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_inhom._base.progress import task
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._linalg.dense.hammarling import is_diagonal
from pymor_inhom._peak.panel_rule import (
    POLYGON,
    SHORT_POLYGON,
    ModalRule,
    PanelRule,
    Rule,
    doublings,
    shortest_length,
    tail_bound,
)
from pymor_inhom._peak.panels import Panels, partition
from pymor_inhom._peak.responses import StepResponses
from pymor_inhom._peak.ringing import separate

_MOST_WORK = 2**31  # radians times the cost of a panel: following a mode beyond that takes more than a second
_CHUNK_ENTRIES = 2**17  # control points are formed in chunks that fit the cache
_MIXED_ENTRIES = 2**22  # the coefficients of many outputs are formed in chunks of 32 MiB
_TYPICAL_OUTPUTS = 8  # stand for many outputs in the choice of the panels, which decides sharpness alone
_MODAL_PIECES = 16  # of the fastest time constant; on so short a panel, the polynomials miss less than rounding
_SUM_ROUNDING = 1e-7  # relative rounding of a sum over as many control points as there can be


@task('Bounding a peak error')
def peak(responses: StepResponses, T: float, negligible: np.ndarray) -> np.ndarray:
    """Bound the modulus of each output on `[0, T]`, over all admissible inputs.

    `negligible` holds a positive size per output, below which its bound need not be sharp. The result is infinite if
    the responses overflow, or if `T` is infinite and they do not fade.
    """
    scaled = _scaled(responses, output_units=negligible)
    if _is_constant(scaled, T):
        return np.abs(responses.D).sum(axis=1)

    with serial_blas(), np.errstate(all='ignore'):
        rest, ringing_peak = _without_ringing(scaled, T)
        bound = ringing_peak + _peak_on_panels(rest, T)
    bound[np.isnan(bound)] = np.inf
    return bound * negligible * (1 + _SUM_ROUNDING)


def _scaled(responses: StepResponses, output_units: np.ndarray) -> StepResponses:
    """Return the same responses in these units, with balanced states and without those that never move."""
    is_moving = responses.change.any(axis=1) | responses.B.any(axis=1)
    moving = responses.on_states(np.flatnonzero(is_moving))

    A = moving.A
    state_units = np.ones(moving.order)
    if moving.order > 0:
        A, (state_units, _) = spla.matrix_balance(moving.change, permute=False, separate=True)
        if moving.discrete:
            A += np.eye(moving.order)  # is exact, as balancing keeps the diagonal
    B = moving.B / state_units[:, None]
    C = moving.C * state_units / output_units[:, None]
    return replace(moving, A=A, B=B, C=C, D=moving.D / output_units[:, None])


def _is_constant(responses: StepResponses, T: float) -> bool:
    return responses.order == 0 or not responses.B.any() or not responses.C.any() or T == 0


def _without_ringing(responses: StepResponses, T: float) -> tuple[StepResponses, np.ndarray | float]:
    """Take out the modes that would need too many panels. Return the rest, and a bound of those modes' share."""
    if responses.discrete or _is_modal(responses):
        return responses, 0.0
    n, columns = responses.B.shape
    most_radians = _MOST_WORK / (n + len(POLYGON)) ** 2 / columns
    separated = separate(responses, T, most_radians)
    if separated is None:
        return responses, 0.0
    rest, ringing = separated

    # The response to a constant swings about a steady value. That stays with the rest, where it may cancel.
    signals = responses.signals
    is_constant = np.arange(columns) >= signals
    D = responses.D + np.where(is_constant, ringing.steady(), 0)
    return StepResponses.from_matrices(rest.A, rest.B, rest.C, D, signals, discrete=False), ringing.peak(signals, T)


def _peak_on_panels(responses: StepResponses, T: float) -> np.ndarray:
    if _is_constant(responses, T):
        return np.abs(responses.D).sum(axis=1)

    first, mixing = _first_rule(responses, T)
    rules = doublings(first, T)
    end = min(T, rules[-1].length)
    tail = 0.0
    if end < T:
        tail = tail_bound(responses.B, rules[-1])
    if not np.isfinite(tail):
        return np.full(len(responses.C), np.inf)

    if mixing is None:
        panels = partition(responses, rules, end, observed=None)
        return _largest_control_point(responses.D, responses.signals, panels, POLYGON, missed_shares=1.0) + tail
    panels = partition(responses, rules, end, mixing.typical())
    return _mixed_control_points(responses, panels, mixing) + tail


class _Mixing(NamedTuple):
    """Outputs that outnumber the states are the product of this `matrix` with what the rules follow.

    Each misses at most its share of what the rules miss.
    """

    matrix: np.ndarray
    missed_shares: np.ndarray

    def typical(self) -> np.ndarray:
        """Return random combinations of the outputs, each as large beside what is missed as an average output."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_TYPICAL_OUTPUTS, len(self.matrix)))
        return signs @ self.matrix / np.linalg.norm(self.missed_shares)


def _first_rule(responses: StepResponses, T: float) -> tuple[Rule, _Mixing | None]:
    """Return the rule for the shortest panels, which follows no more outputs than there are states."""
    A, C = responses.A, responses.C
    has_many_outputs = len(C) > responses.order
    mixing = None
    if _is_modal(responses):
        if has_many_outputs:
            mixing = _Mixing(C, np.ones(len(C)))
        weights = np.abs(C).max(axis=0)
        length = shortest_length(A, T) / _MODAL_PIECES
        return ModalRule.for_short_time(A.diagonal(), None if mixing else C, weights, length), mixing

    if has_many_outputs:
        Q, C = spla.qr(C, mode='economic', check_finite=False)
        mixing = _Mixing(Q, np.linalg.norm(Q, axis=1))
    return PanelRule.first(replace(responses, C=C), T), mixing


def _is_modal(responses: StepResponses) -> bool:
    return not responses.discrete and is_diagonal(responses.A)


def _mixed_control_points(responses: StepResponses, panels: Panels, mixing: _Mixing) -> np.ndarray:
    """Return :func:`_largest_control_point` for the mixed outputs, some at a time."""
    coefficients = np.ascontiguousarray(panels.coefficients)
    stacked = coefficients.reshape(-1, coefficients.shape[3])
    rows_per_chunk = max(_MIXED_ENTRIES // len(stacked), 1)
    polygon = SHORT_POLYGON if _is_modal(responses) else POLYGON  # real modes do not oscillate on a panel
    largest = []
    for first in range(0, len(mixing.matrix), rows_per_chunk):
        rows = slice(first, first + rows_per_chunk)
        mixed = (stacked @ mixing.matrix[rows].T).reshape(*coefficients.shape[:3], -1)
        largest.append(_largest_control_point(responses.D[rows], responses.signals, replace(panels, coefficients=mixed),
                                              polygon, mixing.missed_shares[rows]))
    return np.concatenate(largest)


def _largest_control_point(D: np.ndarray, signals: int, panels: Panels, polygon: np.ndarray,
                           missed_shares: np.ndarray | float) -> np.ndarray:
    """Evaluate the worst case on the control polygons, which by convexity bounds it at all times in between.

    The polynomials of each output miss at most its share of what the panels miss.
    """
    # Rounding, and what the polynomials miss of the signals' responses, add up over the panels. The response to a
    # constant is exact at the ends of each panel, and off by half of what is missed in between.
    missed = np.cumsum(panels.missed[:, :signals].sum(axis=1)) + panels.missed[:, signals:].sum(axis=1) / 2
    rounding = np.cumsum(panels.rounding.sum(axis=1))
    slack = missed[:, None] * missed_shares + rounding[:, None]

    # These are the two sums of the worst case at the last point so far: the signals' variation and the constants' `S`.
    variation = np.abs(D[:, :signals]).sum(axis=1)
    values = D[:, signals:].T
    largest = variation + np.abs(values).sum(axis=0)

    running_sums = np.tri(len(polygon))  # a product with this is faster than `cumsum`
    points = running_sums @ polygon
    panels_per_chunk = max(_CHUNK_ENTRIES // (len(polygon) * D.size), 1)
    for first in range(0, len(slack), panels_per_chunk):
        chunk = slice(first, first + panels_per_chunk)
        coefficients = panels.coefficients[chunk]
        # The axes of these are the panel, the control point, the column and the output.
        lengths = np.abs(_on_polygon(polygon, coefficients[:, :, :signals]))
        moves = _on_polygon(points, coefficients[:, :, signals:])

        growth = running_sums @ lengths.sum(axis=2)
        first_variations = variation + _sums_before(growth[:, -1])
        first_values = values + _sums_before(moves[:, -1])
        worst_at_points = growth + np.abs(first_values[:, None] + moves).sum(axis=2)

        # The slack of a panel holds at its start too, where the last panel's final point stands for its first.
        worst_on_panels = first_variations + np.maximum(worst_at_points.max(axis=1), np.abs(first_values).sum(axis=1))
        largest = np.maximum(largest, (worst_on_panels + slack[chunk]).max(axis=0))

        variation = first_variations[-1] + growth[-1, -1]
        values = first_values[-1] + moves[-1, -1]
    return largest


def _on_polygon(M: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Apply `M` to the terms of each panel's polynomials."""
    count, terms, columns, outputs = coefficients.shape
    return (M @ coefficients.reshape(count, terms, columns * outputs)).reshape(count, len(M), columns, outputs)


def _sums_before(values: np.ndarray) -> np.ndarray:
    """Return for each panel the sum of the values of those before it."""
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values[:-1], axis=0)])
