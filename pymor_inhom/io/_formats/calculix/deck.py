"""What CalculiX's input deck tells about its matrices: the elements at each node, its sets and its constraints."""

import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from pathlib import Path

import numpy as np

from pymor_inhom.io._files import File, FileError, logger
from pymor_inhom.io._formats.keywords import Card, cards
from pymor_inhom.io._nodes import TEMPERATURE, direction_name
from pymor_inhom.io._text import content, decode


class ElementFamily(Enum):
    """The kinds of elements that CalculiX expands to solids."""

    PLANE = auto()  # plane stress, plane strain and axisymmetric
    SHELL = auto()
    BEAM = auto()
    MEMBRANE = auto()
    TRUSS = auto()


PINNED = ElementFamily.MEMBRANE, ElementFamily.TRUSS  # These pass on no moments.

# The types of each family. The group is the number of nodes, or for a beam its degree.
_TYPES = {
    ElementFamily.PLANE: r'D?C(?:PS|PE|AX)([3468])R?',
    ElementFamily.SHELL: r'S([3468])R?',
    ElementFamily.BEAM: r'B[23]([12])R?',
    ElementFamily.MEMBRANE: r'M3D([3468])R?',
    ElementFamily.TRUSS: r'T[23]D([23])',
}
_SOLID = re.compile(r'(?:D?C|F)3D([0-9]{1,2})[A-Z]*')
_INCLUDED = re.compile(r'INPUT\s*=\s*(?:"([^"]*)"|([^,]*))', re.IGNORECASE)


@dataclass(frozen=True)
class Element:
    """An element that CalculiX expands. The solid has more nodes across the section at its `quadratic_corners`."""

    number: int
    family: ElementFamily
    nodes: list[int]

    @property
    def is_line(self) -> bool:
        return self.family in (ElementFamily.BEAM, ElementFamily.TRUSS)

    @property
    def quadratic_corners(self) -> list[int]:
        count = len(self.nodes)
        if self.is_line and count == 3:
            return self.nodes[::2]
        if not self.is_line and count > 4:
            return self.nodes[:count // 2]
        return []


def find_deck(dof: File, neighbours: list[File]) -> 'Deck | None':
    """Return the deck of the job that wrote a list of nodes, if it lies beside it."""
    file = _find_file(Path(dof.label).with_name(deck_name(dof.name)), neighbours)
    if file is None or not file.size:
        return None
    return Deck(file, neighbours)


def deck_name(dof_name: str) -> str:
    """Return `job.inp` for `job.dof`."""
    return dof_name[:dof_name.lower().rindex('.dof')] + '.inp'


def _find_file(path: Path, files: list[File]) -> File | None:
    """Return the file with this path. It may be gzipped, or spelled in another case as Windows allows."""
    label = os.path.normpath(path)
    exact = [file for file in files if os.path.normpath(file.label) == label]
    alike = [file for file in files if os.path.normpath(file.label).lower().removesuffix('.gz') == label.lower()]
    return next(iter(exact + alike), None)


class Deck:
    """The cards of a deck and of the `files` that it includes, up to the end of the step that exports the matrices.

    The sets of nodes are worked out when they are first needed, since a model of solids needs hardly any.
    """

    def __init__(self, file: File, neighbours: list[File]) -> None:
        self.name = file.name
        self.files = [file]
        self.has_export_step = False
        self.exports_local_directions = False
        self._neighbours = neighbours
        self._cards: list[Card] = []
        for card in self._read(file, outer=()):
            if card.keyword == 'ENDSTEP' and self.has_export_step:
                break
            if card.keyword == '' and self._cards:  # An included file may go on with the lines of the last card.
                self._cards[-1] = self._cards[-1].continued(card)
            else:
                self._cards.append(card)
            if card.options.get('SOLVER') == 'MATRIXSTORAGE':
                self.has_export_step = True
                self.exports_local_directions = card.options.get('GLOBAL') == 'NO'

    def _read(self, file: File, outer: tuple[str, ...]) -> Iterator[Card]:
        """Yield the cards of a file that the `outer` ones include, with those of its own includes in their place."""
        if file.label in outer:
            raise FileError(f'{file.label} includes itself.')
        for card in cards(decode(content(file)), file.label):
            if card.keyword == 'INCLUDE':
                yield from self._include(card, (*outer, file.label))
                yield card.without_keyword()
            else:
                yield card

    def _include(self, card: Card, outer: tuple[str, ...]) -> Iterator[Card]:
        name = ''
        if match := _INCLUDED.search(card.heading):
            name = ''.join(match.groups(default='')).strip().replace('\\', '/')
        path = Path(self.files[0].label).parent / name  # CalculiX looks in the folder of the job.
        file = File.at(path.resolve()) if os.path.isfile(path) else _find_file(path, self._neighbours)
        if file is None:
            logger.warning(f'{card.place}: the included file {name} is missing. If it has axisymmetric elements, '
                           'shells, beams or a *TRANSFORM, then loads, sensors and supports may be wrong.')
            return
        self.files.append(file)
        yield from self._read(file, outer)

    def called(self, *keywords: str) -> list[Card]:
        """Return the cards with any of these keywords."""
        return [card for card in self._cards if card.keyword in keywords]

    @cached_property
    def nodes(self) -> np.ndarray:
        """The numbers of the nodes. CalculiX gives higher ones to those that it adds."""
        return self._defined('NODE')

    def _defined(self, keyword: str) -> np.ndarray:
        return np.array([number for card in self.called(keyword) for number in card.first_numbers()], np.int64)

    def describes(self, numbers: np.ndarray) -> bool:
        """Tell if the equations with these nodes can belong to this deck."""
        own = numbers[numbers <= self.nodes.max(initial=0)]
        if not self.called('ELEMENT') or not len(own):
            return False
        return bool(np.isin(own, self.nodes).all())

    @property
    def is_axisymmetric(self) -> bool:
        return any(card.options.get('TYPE', '').startswith(('CAX', 'DCAX')) for card in self.called('ELEMENT'))

    @cached_property
    def expanded(self) -> dict[int, list[Element]]:
        """The elements at each node that CalculiX expands to several."""
        found = defaultdict(list)
        for card in self.called('ELEMENT'):
            family, size = _family_and_size(card)
            if family is None:
                continue
            for number, *nodes in connectivity(card, size):
                element = Element(number, family, nodes)
                for node in nodes:
                    found[node].append(element)
        return dict(found)

    def element(self, node: int) -> Element | None:
        """Return the element that decides how a node is expanded: the first, but rather one that is not pinned."""
        return min(self.expanded.get(node, []), key=lambda element: element.family in PINNED, default=None)

    @cached_property
    def attached(self) -> set[int]:
        """The nodes of solids, springs, masses, membranes and trusses, which keep equations of their own."""
        found: set[int] = set()
        for card in self.called('ELEMENT'):
            family, _ = _family_and_size(card)
            if solid := _SOLID.fullmatch(card.options.get('TYPE', '')):
                for _, *nodes in connectivity(card, int(solid[1])):
                    found.update(nodes)
            elif family is None or family in PINNED:
                for row in card.rows():
                    found.update(card.integer(field) for field in row[1:] if field)
        return found

    @cached_property
    def connectivity_checksum(self) -> int:
        """Tells meshes apart whose elements join other nodes. The order in which they are written does not count."""
        checksum = 0
        for card in self.called('ELEMENT'):
            _, size = _family_and_size(card)
            if solid := _SOLID.fullmatch(card.options.get('TYPE', '')):
                size = int(solid[1])
            if size:
                for _, *nodes in connectivity(card, size):
                    checksum += zlib.crc32(str(sorted(nodes)).encode())
        return checksum % 2**32

    @cached_property
    def linked(self) -> set[int]:
        """The nodes in loads and in constraints between nodes, which may gain or lose equations by these."""
        fields = [card.options.get('NSET', '') for card in self.called('RIGIDBODY')]
        fields += [row[0] for row in self._rows('DISTRIBUTINGCOUPLING')]
        if self.has_export_step:  # Otherwise the loads are those of another analysis.
            fields += [row[0] for row in self._rows('CLOAD', 'CFLUX')]
        for row in self._rows('MPC'):
            fields += row
        for row in self._rows('EQUATION'):
            if len(row) > 1:  # A line has the number of terms, or else a node, a direction and a factor for each.
                fields += row[::3]
        return {node for field in fields for node in _members(field, self.node_sets)}

    def _rows(self, *keywords: str) -> Iterator[list[str]]:
        for card in self.called(*keywords):
            yield from card.rows()

    @cached_property
    def held(self) -> dict[int, set[str]]:
        """The directions that `*BOUNDARY` holds at each node during the export."""
        return self.boundary if self.has_export_step else {}

    @cached_property
    def boundary(self) -> dict[int, set[str]]:
        """The same at the end of the cards, whichever analysis they are for."""
        found: dict[int, set[str]] = defaultdict(set)
        for card in self.called('BOUNDARY'):
            if card.options.get('OP') == 'NEW':
                found.clear()
            for target, *ends in card.rows():
                directions = _directions_between(card, ends[:2])
                for node in _members(target, self.node_sets):
                    found[node] |= directions
        return dict(found)

    @cached_property
    def node_sets(self) -> dict[str, list[int]]:
        return self._sets('NODE', 'NSET')

    @cached_property
    def element_sets(self) -> dict[str, list[int]]:
        return self._sets('ELEMENT', 'ELSET')

    def _sets(self, definition: str, keyword: str) -> dict[str, list[int]]:
        """Return the sets that the cards with this `keyword` make, or those with a `definition` of their members."""
        defined = self._defined(definition)
        sets: dict[str, list[int]] = defaultdict(list)
        for card in self.called(definition, keyword):
            name = card.options.get(keyword)
            if not name:
                continue
            if card.keyword == definition:
                sets[name] += card.first_numbers()
            elif 'GENERATE' in card.options:
                sets[name] += [number for row in card.rows() for number in _generated(card, row, defined)]
            else:
                fields = [field for row in card.rows() for field in row]
                sets[name] += [number for field in fields for number in _members(field, sets)]
        return dict(sets)


def _family_and_size(card: Card) -> tuple[ElementFamily | None, int]:
    """Return the family of a card's elements and the number of their nodes, if they are expanded."""
    for family, pattern in _TYPES.items():
        if match := re.fullmatch(pattern, card.options.get('TYPE', '')):
            size = int(match[1])
            if family is ElementFamily.BEAM:
                size += 1
            return family, size
    return None, 0


def connectivity(card: Card, size: int) -> Iterator[list[int]]:
    """Yield the number and the nodes of each element. They may go on in the next line, and a surplus means nothing."""
    fields: list[str] = []
    for row in card.rows():
        fields += filter(None, row)
        if len(fields) > size:
            yield card.integers(fields[:size + 1])
            fields = []


def _directions_between(card: Card, ends: list[str]) -> set[str]:
    """Return the directions from the first of two fields to the last. The number 0 is the temperature."""
    numbers = [card.integer(field) or TEMPERATURE for field in ends if field]
    if not numbers:
        return set()
    return {direction_name(number) for number in range(1, TEMPERATURE + 1) if numbers[0] <= number <= numbers[-1]}


def _generated(card: Card, row: list[str], defined: np.ndarray) -> list[int]:
    """Return the `defined` numbers in a row `first, last, step`, where a field that is absent stands for 1."""
    fields = [*row, '', ''][:3]
    first, last, step = card.integers([field or '1' for field in fields])
    in_range = (first <= defined) & (defined <= last)
    on_step = (defined - first) % max(step, 1) == 0
    return defined[in_range & on_step].tolist()


def _members(field: str, sets: dict[str, list[int]]) -> list[int]:
    """Return the number in a field, or the members of the set that it names."""
    if field.isdecimal():
        return [int(field)]
    return sets.get(field, [])
