"""An outer bound of all outputs that a small model can reach, as its support function.

`worst_case.peak` bounds the modulus of given outputs, to a share of their size. Here the question is one-sided, it is
asked for thousands of combinations in turn, and the answer is a small difference of large terms. So the control
polygons of the step responses are formed once, to an absolute accuracy. See docs/methods/peak.md for the polygons.
"""

import heapq
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg as spla

from pymor_inhom._base.arrays import OUTPUT_ROUNDING
from pymor_inhom._peak.panel_rule import SHORT_POLYGON, PanelRule, doublings, tail_bound
from pymor_inhom._peak.responses import StepResponses

_MOST_PANELS = 1024  # follow some lightly damped modes until they fade; more would make each question slow


@dataclass(frozen=True, eq=False)
class ReachableSet:
    """The control polygons of some `StepResponses`. The axes of the arrays are columns, control points and outputs.

    Attributes
    ----------
    steps
        Those of the signals' polygons. The first is the feedthrough.
    points
        Those of the constants' polygons. The last column belongs to the centres of the ranges, so its sign is fixed.
    distance
        No reachable output is further from those that the polygons give, in the Euclidean norm. It may be infinite.
    """

    steps: np.ndarray
    points: np.ndarray
    distance: float

    @staticmethod
    def of(responses: StepResponses, T: float, accuracy: float) -> 'ReachableSet':
        """Return the set for `[0, T]`. Its distance is below `accuracy`, unless that takes too many panels."""
        responses = _balanced(responses)
        with np.errstate(all='ignore'):
            rules = doublings(PanelRule.first(responses, T), T)
            panels = _partition(responses.B, rules, T, accuracy)
            distance = sum(panel.missed + panel.rounding for panel in panels)
            if rules[-1].length < T:
                distance += tail_bound(responses.B, rules[-1])
            by_panel = [responses.D[None], *(panel.polygon_steps() for panel in panels)]
            steps = np.concatenate(by_panel).transpose(2, 0, 1)
            points = np.cumsum(steps[responses.signals:], axis=1)
        if not (np.isfinite(distance) and np.isfinite(steps).all()):
            distance = np.inf
        return ReachableSet(np.ascontiguousarray(steps[:responses.signals]), np.ascontiguousarray(points), distance)

    @property
    def size(self) -> int:
        """The number of control points of all columns, to which the cost of a question is proportional."""
        return (len(self.steps) + len(self.points)) * self.points.shape[1]

    @property
    def radius(self) -> float:
        """A bound of the Euclidean norm of the outputs."""
        of_signals = np.linalg.norm(self.steps, axis=2).sum()
        of_constants = np.linalg.norm(self.points, axis=2).max(axis=1).sum()
        return float(of_signals + of_constants + self.distance)

    def axes(self) -> np.ndarray:
        """Return as columns the axes of an ellipsoid that has roughly the shape of the set, the longest first."""
        outputs = self.points.shape[2]
        moves = [self.steps.reshape(-1, outputs), np.diff(self.points, axis=1).reshape(-1, outputs)]
        _, lengths, directions = spla.svd(np.vstack(moves), full_matrices=False, lapack_driver='gesvd')
        return directions.T * lengths

    def support(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bound `w @ y` from above, for each row `w` of the weights. Also return as rows the worst outputs `y`."""
        signals, count, outputs = self.steps.shape
        all_steps = self.steps.reshape(-1, outputs)
        steps = (weights @ all_steps.T).reshape(len(weights), signals, count)
        points = (weights @ self.points.reshape(-1, outputs).T).reshape(len(weights), -1, count)

        # At any time the worst case is a convex combination of those at the control points of its panel.
        variation = np.cumsum(np.abs(steps).sum(axis=1), axis=1)
        worst = variation + np.abs(points[:, :-1]).sum(axis=1) + points[:, -1]
        bounds = worst.max(axis=1) + self.distance * np.linalg.norm(weights, axis=1)

        when = worst.argmax(axis=1)
        is_past = np.arange(count) <= when[:, None]
        inputs = np.sign(steps) * is_past[:, None]
        constants = np.sign(points[np.arange(len(weights)), :, when])
        constants[:, -1] = 1
        from_inputs = inputs.reshape(len(weights), -1) @ all_steps
        from_constants = np.einsum('wc,cwo->wo', constants, self.points[:, when])
        return bounds, from_inputs + from_constants


@dataclass(order=True)
class _Panel:
    """An interval of time with the length of its rule. The `states` are those of the impulse responses at its start.

    Of two panels, the one that most needs to be halved is the smaller.
    """

    priority: float
    start: float
    missed: float = field(compare=False)
    level: int = field(compare=False)
    rule: PanelRule = field(compare=False)
    states: np.ndarray = field(compare=False)

    @staticmethod
    def at(start: float, states: np.ndarray, rules: list[PanelRule], level: int, T: float) -> '_Panel':
        rule = rules[level]
        # The root turns L2 norms into bounds of L1 norms.
        missed = float(np.sqrt(rule.length) * rule.missed(states).sum())
        priority = -missed
        if level == 0:  # It has no halves.
            priority = np.inf
        elif start + rule.length > T:
            priority = -np.inf
        return _Panel(priority, start, missed, level, rule, states)

    @property
    def rounding(self) -> float:
        uncancelled = self.rule.output_norms() @ np.abs(self.states)
        return float(np.sqrt(self.rule.length) * OUTPUT_ROUNDING * uncancelled.sum())

    def polygon_steps(self) -> np.ndarray:
        """Return the steps of the control polygon, with the axes steps, outputs and columns."""
        coefficients = np.sqrt(self.rule.length) * self.rule.polynomial @ self.states
        return np.tensordot(SHORT_POLYGON, coefficients, axes=1)


def _balanced(responses: StepResponses) -> StepResponses:
    _, (units, _) = spla.matrix_balance(responses.change, permute=False, separate=True)
    A = responses.A * units / units[:, None]
    return replace(responses, A=A, B=responses.B / units[:, None], C=responses.C * units)


def _partition(B: np.ndarray, rules: list[PanelRule], T: float, accuracy: float) -> list[_Panel]:
    """Halve the worst panel until all together miss less than `accuracy`, and return them in the order of time."""
    panels = [_Panel.at(0.0, B, rules, len(rules) - 1, T)]
    while len(panels) < _MOST_PANELS and panels[0].level > 0:
        ends_in_time = np.isfinite(panels[0].priority)
        if ends_in_time and sum(panel.missed for panel in panels) <= accuracy:
            break
        worst = heapq.heappop(panels)
        level = worst.level - 1
        heapq.heappush(panels, _Panel.at(worst.start, worst.states, rules, level, T))
        middle = worst.start + rules[level].length
        if middle < T:
            states = rules[level].advanced(worst.states)
            heapq.heappush(panels, _Panel.at(middle, states, rules, level, T))
    return sorted(panels, key=lambda panel: panel.start)
