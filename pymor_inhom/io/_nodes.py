"""The node and the direction of each equation, and the equations that loads, sensors and supports mean."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sps

from pymor_inhom.io._files import FileError, listing, logger
from pymor_inhom.io._variables import Variable

Place: TypeAlias = int | tuple[int, int | str]

LAST_NODE = 10**14  # doubles hold such numbers exactly, and they can be packed with a direction
LAST_DIRECTION = 999
TEMPERATURE = 11

# ANSYS's names for Abaqus's numbers, and then other names that people know them by.
_NAMES = {1: 'UX', 2: 'UY', 3: 'UZ', 4: 'ROTX', 5: 'ROTY', 6: 'ROTZ', 7: 'WARP', 8: 'PRES', 9: 'VOLT',
          TEMPERATURE: 'TEMP'}
_ALIASES = {alias: _NAMES[number] for number, aliases in {
    1: 'X U1 T1 FX', 2: 'Y U2 T2 FY', 3: 'Z U3 T3 FZ', 4: 'RX UR1 R1 MX', 5: 'RY UR2 R2 MY', 6: 'RZ UR3 R3 MZ',
    TEMPERATURE: 'T NT NT11 HEAT'}.items() for alias in aliases.split()}


@dataclass(frozen=True)
class Nodes:
    """The node and the name of the direction of each equation, as `source` lists them."""

    numbers: np.ndarray
    directions: np.ndarray
    source: str

    @property
    def thermal(self) -> bool:
        return bool(np.isin(self.directions, ['TEMP', 'TBOT', 'TTOP']).any()
                    and not np.isin(self.directions, ['UX', 'UY', 'UZ']).any())

    def equations(self, node: int, direction: int | str | None, option: str, label: str) -> np.ndarray:
        """Return the equations of a node in one direction, or in all. CalculiX gives a shell's node several."""
        found = np.flatnonzero(self.numbers == node)
        if not len(found):
            raise FileError(f'{label}: the option {option} names the node {node}, which has no equation. It may be '
                            f'constrained already. The nodes run from {self.numbers.min()} to {self.numbers.max()}.')
        if direction is None:
            return found
        present = self.directions[found].tolist()
        name = _direction_name(direction)
        if name == '0' and name not in present:  # CalculiX's number for it
            name = 'TEMP'
        if name not in present:
            raise FileError(f'{label}: the option {option} names the direction {direction} of the node {node}, which '
                            f'has only {listing(list(dict.fromkeys(present)))}.')
        return found[self.directions[found] == name]


def _direction_name(direction: int | str) -> str:
    text = str(direction).strip().upper()
    return _NAMES.get(int(text), str(int(text))) if text.isdecimal() else _ALIASES.get(text, text)


def pack(nodes: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return one integer for each degree of freedom. They sort by node, and then by direction."""
    return nodes.astype(np.int64) * (LAST_DIRECTION + 1) + directions.astype(np.int64)


def unpack(dofs: np.ndarray, source: str) -> Nodes:
    nodes, directions = np.divmod(dofs, LAST_DIRECTION + 1)
    kinds, kind = np.unique(directions, return_inverse=True)
    return Nodes(nodes, np.array([_direction_name(number) for number in kinds], str)[kind], source)


def number_dofs(*lists: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the degrees of freedom that occur in some lists, and each list as positions among these."""
    everything = np.sort(np.concatenate(lists))
    dofs = everything[np.diff(everything, prepend=everything[:1] - 1) > 0]
    return dofs, [np.searchsorted(dofs, entries) for entries in lists]


def align(variables: list[Variable], squares: list[Variable], nodes: Nodes | None, label: str
          ) -> tuple[list[Variable], Nodes | None]:
    """Give the same equations to matrices whose files list only those that they touch. `squares` define them."""
    if keyed := [variable for variable in squares if variable.dofs is not None]:
        if any(not variable.sized for variable in squares):
            raise FileError(f'{label} has matrices by nodes and others by equations. Export all in one format.')
        dofs, _ = number_dofs(*(variable.dofs for variable in keyed if variable.dofs is not None))
        return [_spread(variable, dofs) for variable in variables], unpack(dofs, keyed[0].label)
    sizes = [max(variable.shape or [0]) for variable in squares]
    size = len(nodes.numbers) if nodes else max(sizes, default=0)
    for variable, own in zip(squares, sizes, strict=True):
        if not variable.sized and own < size and variable.name.upper() in ('A', 'K'):
            raise FileError(f'{label}: {variable.label} ends at the equation {own} of {size}, so it is cut short or '
                            f'belongs to another model. If not, add the line "{size} {size} 0".')
    return [variable if variable.sized or max(variable.shape or [0]) > size else _padded(variable, size)
            for variable in variables], nodes


def _padded(variable: Variable, size: int) -> Variable:
    matrix = sps.csc_array(variable.value)
    matrix.resize((size, size))
    return replace(variable, value=matrix)


def _spread(variable: Variable, dofs: np.ndarray) -> Variable:
    if variable.dofs is None or np.array_equal(variable.dofs, dofs):
        return variable
    if not np.isin(variable.dofs, dofs).all():
        return replace(variable, value='a matrix with nodes that the model does not have')
    rows = np.searchsorted(dofs, variable.dofs)
    entries = sps.coo_array(variable.value)
    if variable.name.upper() in ('B', 'C', 'X0') or entries.shape[0] != entries.shape[1]:
        columns, width = entries.col, entries.shape[1]
    else:
        columns, width = rows[entries.col], len(dofs)
    return replace(variable, value=sps.csc_array((entries.data, (rows[entries.row], columns)), (len(dofs), width)))


def as_places(entries: Any, option: str) -> list[Place] | None:
    """Check what a user gave for `loads`, `sensors` or `fixed`."""
    if entries is None:
        return None
    form = f"{option} must be a list of numbers, or of pairs of a node and a direction such as [(261, 'UZ')]"
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable) or (
            isinstance(entries, Set) and option != 'fixed'):
        raise TypeError(f'{form}, got {entries!r}.')
    places: list[Place] = []
    for entry in entries:
        pair = isinstance(entry, Sequence | np.ndarray) and not isinstance(entry, str) and len(entry) == 2
        if _is_integer(entry):
            places.append(int(entry))
        elif pair and _is_integer(entry[0]) and (_is_integer(entry[1]) or isinstance(entry[1], str)):
            places.append((int(entry[0]), entry[1]))
        else:
            raise TypeError(f'{form}, but it has {entry!r}.')
    if isinstance(entries, tuple) and len(places) == 2 and option != 'fixed' and all(map(_is_integer, places)):
        raise TypeError(f'{option}={entries} is ambiguous. Write [{entries}] for a node and a direction, or '
                        f'{list(entries)} for two equations.')
    return places


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


class Equations:
    """The `count` equations of a file, of which `free` are left when the nodes in `fixed` are clamped."""

    def __init__(self, count: int, nodes: Nodes | None, fixed: list[Place], label: str) -> None:
        self.count, self.nodes, self._label = count, nodes, label
        if nodes and len(nodes.numbers) != count:
            raise FileError(f'{label}: {nodes.source} lists {len(nodes.numbers)} equations, but the matrices have '
                            f'{count}.')
        self.free = np.ones(count, bool)
        for place in fixed:
            node, direction = place if isinstance(place, tuple) else (place, None)
            self.free[self._at(node, direction, 'fixed')] = False
        if fixed and not self.free.any():
            raise FileError(f'{label}: the option fixed clamps every node.')

    def _at(self, node: int, direction: int | str | None, option: str) -> np.ndarray:
        if self.nodes is None:
            instead = '' if option == 'fixed' else ' Or give the number of an equation, counted from 1.'
            raise FileError(f'{self._label}: the option {option} names the node {node}, but no file tells the nodes. '
                            "Add ANSYS's .mapping or CalculiX's .dof, or export from Abaqus with FORMAT=MATRIX INPUT."
                            + instead)
        return self.nodes.equations(node, direction, option, self._label)

    def select(self, places: list[Place], option: str) -> tuple[sps.csc_array, list[str]]:
        """Return a column for each place, which is one at its equation, and words for it."""
        rows, words = [], []
        for place in places:
            if isinstance(place, tuple):
                found = self._at(*place, option)
            elif 1 <= place <= self.count:
                found = np.array([place - 1])
            else:
                raise FileError(f'{self._label}: the option {option} names the equation {place}, but these run from 1 '
                                f'to {self.count}.')
            first = found[0]
            words.append(f'node {self.nodes.numbers[first]} {self.nodes.directions[first]}' if self.nodes else
                         f'equation {first + 1}')
            if not self.free[first]:
                raise FileError(f'{self._label}: the option {option} names the {words[-1]}, which is fixed.')
            if len(found) > 1:
                logger.info(f'{self._label}: taking the mean of {len(found)} equations for the {words[-1]}.')
            rows.append(found)
        counts = np.array([len(found) for found in rows], int)
        entries = np.repeat(1 / counts, counts), np.concatenate([counts[:0], *rows]), np.append(0, counts.cumsum())
        return sps.csc_array(entries, shape=(self.count, len(places))), words
