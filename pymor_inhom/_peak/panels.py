"""A partition of time into panels, on each of which polynomials follow the step responses of a small model.

The columns are those of `StepResponses`. The first `signals` belong to inputs that vary in time, for which the
variation of the step response counts. The others belong to constants, for which its modulus does. The worst case, or
peak, of an output is the largest sum of these over time. A state here is that of the impulse response, `e^(At) B`.

Any partition gives a true bound of the worst case. Panels are halved until it is a sharp one, so they are short where
fast modes live, and about a period long where the responses oscillate. See docs/methods/peak.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymor_inhom._base.arrays import OUTPUT_ROUNDING
from pymor_inhom._base.logs import get_logger
from pymor_inhom._peak.panel_rule import TERMS, Rule
from pymor_inhom._peak.responses import StepResponses

_MISSED_SHARE = 2e-3  # the share of the result that the polynomials may miss
_SMALLEST_SHARE = 1e-7  # an output this far below the largest one does not drive the refinement
_MOST_ENTRIES = 2**24  # of the states and coefficients of all panels of one length: 128 MiB

_logger = get_logger('pymor_inhom.peak_error')


@dataclass(frozen=True, eq=False)
class Panels:
    """Intervals of time, on each of which the derivative of the step responses is a polynomial plus a remainder.

    Attributes
    ----------
    starts
        The time at which each panel starts.
    coefficients
        Those of the polynomial times the panel's length, in the orthonormal Legendre polynomials of `[0, 1]`. The axes
        are panels, `TERMS`, columns and outputs. So the first term is the change of the step responses over the panel,
        and the norm of all terms bounds the L1 norm of the polynomial.
    missed
        Bounds of the L1 norms of the remainders, which have mean zero. The axes are panels and columns. One bound
        serves all outputs.
    rounding
        The rounding of the changes, with the same axes.
    """

    starts: np.ndarray
    coefficients: np.ndarray
    missed: np.ndarray
    rounding: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> 'Panels':
        return Panels(self.starts[chosen], self.coefficients[chosen], self.missed[chosen], self.rounding[chosen])


def partition(responses: StepResponses, rules: list[Rule], end: float, observed: np.ndarray | None) -> Panels:
    """Cover `[0, end]` by panels on which the polynomials follow the responses, and return them in the order of time.

    Each of the `rules` is twice as long as the one before. The last one reaches `end` or beyond, and is the panel that
    the halving starts from. The outputs must be scaled so that a value below one is negligible.

    If the rules give other coefficients than those of the outputs, `observed` maps them to some typical outputs.
    """
    n, columns = responses.B.shape
    signals = responses.signals
    entries_per_panel = (n + TERMS * min(len(responses.C), n)) * columns
    most_panels = max(_MOST_ENTRIES // entries_per_panel, 4)

    # The panels that may still be halved all have one length. `states` are at their starts, by state, panel and column.
    starts = np.zeros(1)
    states = responses.B[:, None, :]

    finished: list[Panels] = []
    peaks = np.abs(responses.D).sum(axis=1)  # the outputs are known to get at least this large
    if observed is not None:
        peaks = np.zeros(len(observed))
    is_too_coarse = False
    for level in reversed(range(len(rules))):
        panels = _measure(rules[level], starts, states)
        inside = starts + rules[level].length <= end
        seen = panels if observed is None else replace(panels, coefficients=panels.coefficients @ observed.T)
        peaks = np.maximum(peaks, _least_peaks(seen[inside], signals))

        # A panel that reaches beyond the end is always halved.
        excess = np.where(inside, _excess(seen, signals, peaks), np.inf)
        split = (excess > 1) & (level > 0)
        if 2 * split.sum() > most_panels:
            is_too_coarse = True
            worst_first = np.argsort(-excess)
            split[worst_first[most_panels // 2:]] = False

        finished.append(panels[~split])
        if not split.any():
            break
        starts = starts[split]
        states = states[:, split]
        starts, states = _with_second_halves(rules[level - 1], starts, states, end)

    if is_too_coarse:
        _logger.warning('The error oscillates for too many periods to follow them all. Its bound holds, but may be far '
                        'above it. A shorter horizon T gives a sharp one.')
    return _in_order(finished)


def _measure(rule: Rule, starts: np.ndarray, states: np.ndarray) -> Panels:
    """Return the panels of the rule's length that begin at these times and states."""
    root = np.sqrt(rule.length)  # turns L2 norms into bounds of L1 norms
    rounding = OUTPUT_ROUNDING * np.tensordot(rule.output_norms(), np.abs(states), axes=1)
    return Panels(starts, root * rule.coefficients(states), root * rule.missed(states), root * rounding)


def _least_peaks(panels: Panels, signals: int) -> np.ndarray:
    """Return a lower bound of each output's peak, from panels that do not overlap."""
    changes = np.abs(panels.coefficients[:, 0])
    variation = changes[:, :signals].sum(axis=(0, 1))
    # A response that changes by `d` has a modulus of at least `d / 2` at one end of the panel.
    swing = changes[:, signals:].sum(axis=1).max(axis=0, initial=0) / 2
    return np.maximum(variation, swing)


def _excess(panels: Panels, signals: int, peaks: np.ndarray) -> np.ndarray:
    """Return what each panel misses, relative to what it may miss if the outputs have about these `peaks`.

    A panel is halved if this exceeds one. It decides how sharp the bound is, and not whether it holds.
    """
    missed = np.maximum(panels.missed - panels.rounding, 0)  # halving does not lower the rounding
    # All outputs share one remainder, so the smallest that is not negligible sets the tolerance.
    smallest_peak = max(peaks.min(), _SMALLEST_SHARE * peaks.max(), 1.0)

    # What is missed of the signals' responses adds up over time, so it is compared with the panel's own variation.
    # For where that vanishes, the panels of one length also share an eighth of the peak.
    variations = np.linalg.norm(panels.coefficients[:, :, :signals], axis=1).sum(axis=1)
    own_variation = np.maximum(variations.min(axis=1), _SMALLEST_SHARE * variations.max(axis=1))
    allowed = own_variation + smallest_peak / (8 * len(missed))

    of_signals = missed[:, :signals].sum(axis=1) / allowed
    of_constants = missed[:, signals:].sum(axis=1) / smallest_peak
    return (of_signals + of_constants) / _MISSED_SHARE


def _with_second_halves(half: Rule, starts: np.ndarray, states: np.ndarray, end: float
                        ) -> tuple[np.ndarray, np.ndarray]:
    """Add to the starts and first states of some panels those of their second halves that begin before `end`."""
    needed = starts + half.length < end
    middle_times = starts[needed] + half.length
    middle_states = half.advanced(states[:, needed])
    return np.append(starts, middle_times), np.concatenate([states, middle_states], axis=1)


def _in_order(groups: list[Panels]) -> Panels:
    panels = Panels(starts=np.concatenate([group.starts for group in groups]),
                    coefficients=np.concatenate([group.coefficients for group in groups]),
                    missed=np.concatenate([group.missed for group in groups]),
                    rounding=np.concatenate([group.rounding for group in groups]))
    return panels[np.argsort(panels.starts)]
