"""The local axes of the nodes in CalculiX's deck, and where the sections of its shells and beams lie."""

from functools import cached_property

import numpy as np

from pymor_inhom.io._files import FileError
from pymor_inhom.io._formats.calculix.deck import Deck, Element
from pymor_inhom.io._formats.keywords import Card

_ON_AXIS = 1e-10  # the distance within which CalculiX takes a node to lie on the axis of a cylindrical system
_FIRST_AXIS = [0.0, 0.0, -1.0]  # of a beam's section, unless its card has another
_CORNERS = np.array([[-1, 1], [-1, -1], [1, -1], [1, 1]])  # of that section along its two axes, in CalculiX's order


class Geometry:
    """Directions that follow from the positions of a deck's nodes."""

    def __init__(self, deck: Deck) -> None:
        self._deck = deck

    @cached_property
    def _coordinates(self) -> dict[int, tuple[Card, list[str]]]:
        """The card and the fields of each node. Few positions are ever needed, so they are not parsed yet."""
        found = {}
        for card in self._deck.called('NODE'):
            for row in card.rows():
                found[card.integer(row[0])] = card, row[1:]
        return found

    def _position(self, node: int) -> np.ndarray:
        if node not in self._coordinates:
            raise FileError(f'{self._deck.files[0].label} does not define the node {node}.')
        card, fields = self._coordinates[node]
        return np.array(card.numbers(fields, 3))

    @cached_property
    def _transforms(self) -> dict[int, Card]:
        """The `*TRANSFORM` of each node that has one."""
        found: dict[int, Card] = {}
        for card in self._deck.called('TRANSFORM'):
            name = card.options.get('NSET', '')
            if name not in self._deck.node_sets:
                raise FileError(f'{card.place}: *TRANSFORM names the set {name}, which the deck does not define.')
            found |= dict.fromkeys(self._deck.node_sets[name], card)
        return found

    def axes(self, node: int) -> np.ndarray | None:
        """Return a node's local directions as rows, or `None` if they are those of the matrices."""
        if self._deck.exports_local_directions:
            return None
        return self.local_axes(node)

    @property
    def transformed(self) -> set[int]:
        """The nodes that have local directions."""
        return set(self._transforms)

    def local_axes(self, node: int) -> np.ndarray | None:
        """Return a node's local directions as rows, or `None` if they are the global ones."""
        card = self._transforms.get(node)
        if card is None:
            return None
        fields = [field for row in card.rows() for field in row]
        a, b = np.reshape(card.numbers(fields, 6), (2, 3))  # the two points that define the system
        if card.options.get('TYPE', 'R').startswith('C'):
            return self._cylindrical_axes(node, a, b, card.place)
        x = _unit(a, card.place)
        y = _unit(_across(b, x), card.place)
        return np.array([x, y, np.cross(x, y)])

    def _cylindrical_axes(self, node: int, a: np.ndarray, b: np.ndarray, place: str) -> np.ndarray:
        """Return the radial, tangential and axial direction about the axis from `a` to `b`."""
        axial = _unit(b - a, place)
        radial = _across(self._position(node) - a, axial)
        if np.linalg.norm(radial) < _ON_AXIS:  # Any radius would do, and this is CalculiX's choice.
            first = int(np.argmax(abs(axial) > _ON_AXIS))
            second = (first + 1) % 3
            radial = np.zeros(3)
            radial[first] = -axial[second] / axial[first]
            radial[second] = 1
        radial = _unit(radial, place)
        return np.array([radial, np.cross(axial, radial), axial])

    def arms(self, node: int) -> np.ndarray | None:
        """Return the vectors from a node to the faces of its shell, or to the corners of its beam, up to a factor.

        This is `None` if the deck sets normals of its own, or gives a beam no section.
        """
        elements = self._deck.expanded[node]
        if self._deck.called('NORMAL'):
            return None
        place = f'{self._deck.files[0].label}, node {node}'
        directions = np.array([_unit(self._direction(element), place) for element in elements])
        signs = np.where(directions @ directions[0] < 0, -1, 1)
        mean_direction = _unit(signs @ directions, place)
        if not elements[0].is_line:
            return np.array([-mean_direction, mean_direction])
        card = self._beam_sections.get(elements[0].number)
        if card is None:
            return None
        return _beam_corners(card, mean_direction)

    def _direction(self, element: Element) -> np.ndarray:
        """Return the chord of a beam, or the normal of a shell."""
        if element.is_line:
            return self._position(element.nodes[-1]) - self._position(element.nodes[0])
        corners = [self._position(node) for node in element.quadratic_corners or element.nodes]
        return np.cross(corners[2] - corners[0], corners[-1] - corners[1])

    @cached_property
    def _beam_sections(self) -> dict[int, Card]:
        """The card of each beam element's section."""
        found: dict[int, Card] = {}
        for card in self._deck.called('BEAMSECTION', 'BEAMGENERALSECTION'):
            elements = self._deck.element_sets.get(card.options.get('ELSET', ''), [])
            found |= dict.fromkeys(elements, card)
        return found


def _beam_corners(card: Card, chord: np.ndarray) -> np.ndarray:
    """Return the corners of a section, whose card has its sizes and perhaps its first axis."""
    rows = list(card.rows())
    sizes = card.numbers(rows[0] if rows else [], 2)
    given_axis = _FIRST_AXIS
    if len(rows) > 1:
        given_axis = card.numbers(rows[1], 3)
    is_round = card.options.get('SECTION') == 'PIPE'
    widths = np.ones(2) if is_round else _unit(sizes, card.place)
    second_axis = _unit(np.cross(chord, given_axis), card.place)
    first_axis = np.cross(second_axis, chord)
    return (_CORNERS * widths) @ np.array([first_axis, second_axis])


def _across(vector: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return the part of a vector that is orthogonal to a unit vector."""
    return vector - (vector @ axis) * axis


def _unit(vector: np.ndarray | list[float], place: str) -> np.ndarray:
    length = np.linalg.norm(vector)
    if not 0 < length < np.inf:
        raise FileError(f'{place}: these numbers define no direction.')
    return np.divide(vector, length)
