"""The equations that loads and sensors act on, and the unknowns that supports leave."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sps

from pymor_inhom._problem.numbering import Numbering
from pymor_inhom.io._files import FileError
from pymor_inhom.io._nodes import ZERO_WEIGHT, Nodes, Place, PlaceOption, Weights, as_columns
from pymor_inhom.io._variables import Matrix


class Equations:
    """The `count` equations of a file, of which `free` are left when the places in `fixed` are held at zero.

    A support may hold a combination of unknowns, such as their mean. One of these then follows from the others, as in
    Gaussian elimination.
    """

    def __init__(self, count: int, nodes: Nodes | None, fixed: list[Place], label: str) -> None:
        if nodes is not None and len(nodes.numbers) != count:
            raise FileError(f'{label}: {nodes.source} lists {len(nodes.numbers)} equations, but the matrices have '
                            f'{count}.')
        self.count = count
        self.nodes = nodes
        self.free = np.ones(count, bool)
        self._label = label
        self._dependent: dict[int, Weights] = {}  # the unknowns that are combinations of free ones
        self._used_by: dict[int, set[int]] = defaultdict(set)  # for a free unknown, those that depend on it

        option = PlaceOption('fixed', label)
        if nodes is None:
            self._hold([self._weights(place, option) for place in fixed])
        else:
            self._hold(nodes.supports(fixed, option))

    def fix(self, equations: np.ndarray) -> None:
        """Hold more unknowns at zero."""
        self._hold([{equation: 1.0} for equation in equations.tolist()])

    def select(self, places: list[Place], option_name: str) -> tuple[sps.csc_array, list[str]]:
        """Return a column for each place, with its weight on each equation, and words for it."""
        option = PlaceOption(option_name, self._label)
        columns = []
        for place in places:
            weights = self._weights(place, option)
            if not self._in_free_unknowns(weights):
                raise option.error(f'names the {self._describe(place)}, which is fixed.')
            columns.append(weights)
        return as_columns(columns, self.count), [self._describe(place) for place in places]

    def restrict(self, matrix: Matrix, *, rows: bool, columns: bool) -> Matrix:
        """Return a matrix with its rows, its columns or both in terms of the free unknowns."""
        if sps.issparse(matrix):
            matrix = sps.csc_array(matrix)
        free = np.flatnonzero(self.free)
        if not any(self._dependent.values()):  # Unlike a product, a selection keeps the stored zeros.
            if columns:
                matrix = matrix[:, free]
            if rows:
                matrix = matrix[free]
            return matrix

        # All unknowns are this basis times the free ones.
        identity = sps.eye_array(self.count, format='csc')
        combinations = as_columns(list(self._dependent.values()), self.count)
        dependent_rows = identity[:, list(self._dependent)] @ combinations.T
        basis = sps.csc_array(identity + dependent_rows)[:, free]

        part = matrix
        if columns:
            part = part @ basis
        if rows:
            part = basis.T @ part
        if rows and columns and (matrix != matrix.T).sum() == 0:  # The order of the sums would spoil the symmetry.
            part = (part + part.T) / 2
        if sps.issparse(part):
            return sps.csc_array(part)
        return part

    def numbering(self, *, with_velocities: bool) -> Numbering:
        """Return the numbering of a state that holds the free unknowns, and for a structure their velocities."""
        of_all = Numbering.of_equations(self.count) if self.nodes is None else self.nodes.numbering()
        weights = sps.csr_array(self.restrict(of_all.weights, rows=False, columns=True))
        of_free = replace(of_all, owners=of_all.owners[self.free], weights=weights)
        return of_free.with_velocities() if with_velocities else of_free

    def _hold(self, constraints: list[Weights]) -> None:
        for constraint in constraints:
            self._eliminate(constraint)
        if self.count and not self.free.any():
            unit = 'equation' if self.nodes is None else 'node'
            raise FileError(f'{self._label}: the option fixed clamps every {unit}.')

    def _eliminate(self, constraint: Weights) -> None:
        """Let the unknown with the largest weight follow from the others, unless the constraint holds already."""
        weights = self._in_free_unknowns(constraint)
        if not weights:
            return
        pivot = max(weights, key=lambda equation: abs(weights[equation]))
        pivot_weight = weights.pop(pivot)
        self.free[pivot] = False
        changed = list(self._used_by.pop(pivot, ()))
        if weights:
            self._dependent[pivot] = {equation: -weight / pivot_weight for equation, weight in weights.items()}
            changed.append(pivot)
        for unknown in changed:
            self._dependent[unknown] = self._in_free_unknowns(self._dependent[unknown])
            for equation in self._dependent[unknown]:
                self._used_by[equation].add(unknown)

    def _in_free_unknowns(self, weights: Weights) -> Weights:
        """Return the same combination in terms of the free unknowns. It is empty if the supports make it zero."""
        total: Weights = defaultdict(float)
        for equation, weight in weights.items():
            if self.free[equation]:
                total[equation] += weight
                continue
            for free, share in self._dependent.get(equation, {}).items():
                total[free] += weight * share
        return {equation: weight for equation, weight in total.items() if abs(weight) > ZERO_WEIGHT}

    def _weights(self, place: Place, option: PlaceOption) -> Weights:
        """Return the combination of equations at a place."""
        if not isinstance(place, tuple):
            if not 1 <= place <= self.count:
                raise option.error(f'names the equation {place}, but these run from 1 to {self.count}.')
            return {place - 1: 1.0}
        node, direction = place
        if self.nodes is None:
            raise option.error(f"names the node {node}, but no file tells the nodes. Add ANSYS's .mapping or "
                               "CalculiX's .dof, or export from Abaqus with FORMAT=MATRIX INPUT. Or give the number of "
                               'an equation, counted from 1.')
        return self.nodes.weights(node, direction, option)

    def _describe(self, place: Place) -> str:
        """Return words for a place that has weights."""
        if self.nodes is None:
            return f'equation {place}'
        if isinstance(place, tuple):
            node, direction = place
            return f'node {node} {self.nodes.name_of(direction)}'
        return f'node {self.nodes.numbers[place - 1]} {self.nodes.directions[place - 1]}'
