"""The node and the direction of each equation, and what a user means by a place such as `(261, 'UZ')`.

Parsers `pack` a node and a direction into one integer, a *degree of freedom*. `Nodes` holds them unpacked, and turns a
place into weights on the equations.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sps

from pymor_inhom._problem.numbering import Numbering
from pymor_inhom.io._files import FileError, listing
from pymor_inhom.io._text import first_outside

Direction: TypeAlias = int | str
Place: TypeAlias = int | tuple[int, Direction]
Weights: TypeAlias = dict[int, float]  # a combination of unknowns, by their equations counted from 0

LAST_NODE = 10**14  # doubles hold such numbers exactly, and they can be packed with a direction
LAST_DIRECTION = 999
TEMPERATURE = 11
ZERO_WEIGHT = 1e-12  # weights are shares of a node or cosines of its axes, so a smaller one is a rounded zero
TRANSLATIONS = 'UX', 'UY', 'UZ'
ROTATIONS = 'ROTX', 'ROTY', 'ROTZ'

# ANSYS's names for Abaqus's numbers, and then other names that people know them by.
_NAMES = {1: 'UX', 2: 'UY', 3: 'UZ', 4: 'ROTX', 5: 'ROTY', 6: 'ROTZ', 7: 'WARP', 8: 'PRES', 9: 'VOLT',
          TEMPERATURE: 'TEMP'}
_OTHER_NAMES = {
    'UX': ['X', 'U1', 'T1', 'FX'],
    'UY': ['Y', 'U2', 'T2', 'FY'],
    'UZ': ['Z', 'U3', 'T3', 'FZ'],
    'ROTX': ['RX', 'UR1', 'R1', 'MX'],
    'ROTY': ['RY', 'UR2', 'R2', 'MY'],
    'ROTZ': ['RZ', 'UR3', 'R3', 'MZ'],
    'TEMP': ['T', 'NT', 'NT11', 'HEAT'],
}
_ALIASES = {alias: name for name, aliases in _OTHER_NAMES.items() for alias in aliases}


class PlaceOption(NamedTuple):
    """The option that names a place: `loads`, `sensors` or `fixed`. `label` is that of the model, for messages."""

    name: str
    label: str

    def error(self, problem: str) -> FileError:
        return FileError(f'{self.label}: the option {self.name} {problem}')


@dataclass(frozen=True)
class Nodes:
    """The node and the name of the direction of each equation, as `source` lists them."""

    numbers: np.ndarray
    directions: np.ndarray
    source: str

    @property
    def thermal(self) -> bool:
        """Whether there are temperatures and no displacements."""
        has_temperatures = np.isin(self.directions, ['TEMP', 'TBOT', 'TTOP']).any()
        return bool(has_temperatures and not np.isin(self.directions, TRANSLATIONS).any())

    def name_of(self, direction: Direction) -> str:
        """Return the name that a direction has among these nodes."""
        name = direction_name(direction)
        if name == '0' and name not in self.directions:  # CalculiX's number for it
            return 'TEMP'
        return name

    def weights(self, node: int, direction: Direction, option: PlaceOption) -> Weights:
        """Return how a load on a node is shared among the equations, or what a sensor there measures."""
        equations = self.equations(node, direction, option)
        return dict.fromkeys(equations.tolist(), 1 / len(equations))

    def supports(self, fixed: list[Place], option: PlaceOption) -> list[Weights]:
        """Return the combinations of unknowns that are zero if these places are fixed."""
        constraints = []
        for place in fixed:
            if isinstance(place, tuple):
                constraints += self.constraints(*place, option)
            else:
                constraints += self.constraints(place, None, option)
        return constraints

    def constraints(self, node: int, direction: Direction | None, option: PlaceOption) -> list[Weights]:
        """Return what is zero if a node is fixed in one direction, or in all."""
        return [{equation: 1.0} for equation in self.equations(node, direction, option).tolist()]

    def equations(self, node: int, direction: Direction | None, option: PlaceOption) -> np.ndarray:
        """Return the equations of a node in one direction, or in all."""
        order, ascending = self._sorted
        found = order[bisect_left(ascending, node):bisect_right(ascending, node)]
        if not len(found):
            raise option.error(f'names the node {node}, which has no equation. It may be constrained already. The '
                               f'nodes run from {self.numbers.min()} to {self.numbers.max()}.')
        if direction is None:
            return found
        present = self.directions[found].tolist()
        name = self.name_of(direction)
        if name not in present:
            distinct = list(dict.fromkeys(present))
            raise option.error(f'names the direction {direction} of the node {node}, which has only '
                               f'{listing(distinct)}.')
        return found[self.directions[found] == name]

    def numbering(self) -> Numbering:
        """Return the numbering of all equations, in which a node has the values that sensors there would measure."""
        _, first = np.unique(self.numbers, return_index=True)
        return self._numbering_of(self.numbers[np.sort(first)])

    def _numbering_of(self, nodes: np.ndarray) -> Numbering:
        """Give each of these nodes the mean of its equations in each direction, and zero where it has none."""
        names, columns = np.unique(self.directions, return_inverse=True)
        equations = np.flatnonzero(np.isin(self.numbers, nodes))
        rows = len(names) * positions_in(nodes, self.numbers[equations]) + columns[equations]
        shares = 1 / np.bincount(rows)[rows]
        weights = sps.csr_array((shares, (rows, equations)), shape=(len(nodes) * len(names), len(self.numbers)))
        return Numbering(self.numbers, nodes, tuple(names.tolist()), weights, unknown=np.zeros(0, int))

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, list[int]]:
        """The equations in the order of their nodes, and these nodes."""
        order = np.argsort(self.numbers, kind='stable')
        return order, self.numbers[order].tolist()


def positions_in(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where each of the `wanted` numbers stands among distinct `nodes`, which must have them all."""
    order = np.argsort(nodes)
    return order[np.searchsorted(nodes, wanted, sorter=order)]


def as_columns(columns: list[Weights], count: int) -> sps.csc_array:
    """Return a matrix with one column for each of these combinations of so many equations."""
    values = np.array([weight for column in columns for weight in column.values()], float)
    rows = np.array([equation for column in columns for equation in column], int)
    starts = np.cumsum([0, *map(len, columns)])
    return sps.csc_array((values, rows, starts), shape=(count, len(columns))).sorted_indices()


def direction_name(direction: Direction) -> str:
    """Return our name for a direction, such as `UZ` for 3 or `z`. An unknown one keeps its own."""
    text = str(direction).strip().upper()
    if text.isdecimal():
        number = int(text)
        return _NAMES.get(number, str(number))
    return _ALIASES.get(text, text)


def pack(nodes: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return one integer for each degree of freedom. They sort by node, and then by direction."""
    return nodes.astype(np.int64) * (LAST_DIRECTION + 1) + directions.astype(np.int64)


def pack_checked(pairs: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    """Check and pack two columns of a file, whose rows are at `place`. Abaqus's internal nodes are negative."""
    nodes, directions = pairs.T
    row = first_outside(nodes, -LAST_NODE, LAST_NODE)
    if row is None:
        row = first_outside(directions, 0, LAST_DIRECTION)
    if row is not None:
        raise FileError(f'{place(row)}: {nodes[row]:g} and {directions[row]:g} are not a node and a direction.')
    return pack(nodes, directions)


def unpack(dofs: np.ndarray, source: str) -> Nodes:
    """Return the nodes of equations with these degrees of freedom."""
    nodes, directions = np.divmod(dofs, LAST_DIRECTION + 1)
    distinct, positions = np.unique(directions, return_inverse=True)
    names = np.array([direction_name(number) for number in distinct], str)
    return Nodes(nodes, names[positions], source)


def number_dofs(*lists: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the degrees of freedom that occur in some lists, and each list as positions among these."""
    everything = np.sort(np.concatenate(lists))
    is_new = np.diff(everything, prepend=everything[:1] - 1) > 0
    dofs = everything[is_new]
    return dofs, [np.searchsorted(dofs, entries) for entries in lists]
