"""The mesh in a deck of CalculiX or Abaqus. The reader of meshio would lose the numbers of the nodes."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from pymor_inhom.io._files import File, FileError, listing, logger
from pymor_inhom.io._formats.calculix.deck import Deck, connectivity
from pymor_inhom.io._formats.keywords import Card
from pymor_inhom.io._mesh.mesh import Mesh
from pymor_inhom.io._nodes import positions_in

# The types of elements, whose group is a number that tells the kind of cell, and with it the count of its nodes.
_LINES = {1: ('line', 2), 2: ('line3', 3)}
_CELLS = {
    r'(?:D?CC?|F)3D([0-9]+)[A-Z]*': {4: ('tetra', 4), 5: ('pyramid', 5), 6: ('wedge', 6), 8: ('hexahedron', 8),
                                     10: ('tetra10', 10), 15: ('wedge15', 15), 20: ('hexahedron20', 20)},
    r'(?:D?C(?:PS|PE|AX|2D)|D?S|M3D)([0-9])(?:[A-Z]+5?)?': {3: ('triangle', 3), 4: ('quad', 4), 6: ('triangle6', 6),
                                                            8: ('quad8', 8)},
    r'B[23]([12])[A-Z]*': _LINES,
    r'(?:T[23]|DC1)D([23])[A-Z]*': {2: _LINES[1], 3: _LINES[2]},
}


def read_deck_mesh(path: Path) -> Mesh:
    """Return the nodes and the elements that have a shape, which springs and masses do not."""
    deck = Deck(File.at(path), neighbours=[])
    if len(deck.called('INSTANCE')) > 1:
        raise FileError(f'{path} has several instances of parts, whose nodes have no numbers in common. Write the deck '
                        'without parts and assemblies.')
    numbers, points = _nodes(deck)
    if not len(numbers):
        raise FileError(f'{path} has no *NODE, so it is no mesh.')

    cells = {}
    for kind, nodes in _elements(deck).items():
        undefined = np.setdiff1d(nodes, numbers)
        if len(undefined):
            raise FileError(f'{path} has elements with nodes that it does not define: {listing(undefined.tolist())}.')
        cells[kind] = positions_in(numbers, nodes)
    paths = [Path(file.label) for file in deck.files]
    return Mesh(paths, points, cells, numbers, tuple(deck.boundary), deck.connectivity_checksum)


def _nodes(deck: Deck) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and the coordinates. As in CalculiX, the last definition of a node holds."""
    found: dict[int, np.ndarray] = {}
    for card in deck.called('NODE'):
        rows = list(card.rows())
        fields = [field for row in rows for field in [*row, '', '', ''][1:4]]
        if rows:
            coordinates = np.reshape(card.numbers(fields, len(fields)), (-1, 3))
            found.update(zip(card.integers([row[0] for row in rows]), coordinates, strict=True))
    return np.array(list(found), np.int64), np.reshape(list(found.values()), (-1, 3))


def _elements(deck: Deck) -> dict[str, np.ndarray]:
    """Return the numbers of the nodes of all cells, for each kind."""
    found = defaultdict(list)
    for card in deck.called('ELEMENT'):
        cell = _cell_of(card)
        if cell is None:
            logger.warning(f'{card.place}: elements of the type {card.options.get("TYPE")} are not drawn.')
            continue
        kind, size = cell
        for _, *nodes in connectivity(card, size):
            if kind == 'line3':  # A deck has the middle between the ends, and meshio after them.
                nodes = [nodes[0], nodes[2], nodes[1]]
            found[kind].append(nodes)
    return {kind: np.array(nodes) for kind, nodes in found.items()}


def _cell_of(card: Card) -> tuple[str, int] | None:
    for pattern, cells in _CELLS.items():
        if match := re.fullmatch(pattern, card.options.get('TYPE', '')):
            return cells.get(int(match[1]))
    return None
