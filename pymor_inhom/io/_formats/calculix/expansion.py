"""What a node of CalculiX's deck means in its matrices.

CalculiX expands plane elements, shells and beams to solids, and lists all nodes across the section under the number of
the deck's node. That node has an equation of its *own* only where something else is attached to it. Such equations come
first in the list. Directions are global there, whatever `*TRANSFORM` says. `sections` has the weights.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sps

from pymor_inhom._problem.numbering import Numbering
from pymor_inhom.io._files import FileError
from pymor_inhom.io._formats.calculix.deck import PINNED, Deck, Element, ElementFamily
from pymor_inhom.io._formats.calculix.geometry import Geometry
from pymor_inhom.io._formats.calculix.sections import (
    BEAM_CORNERS,
    POINT,
    SECTION_OF_SIZE,
    SECTIONS,
    Section,
    layered_section,
)
from pymor_inhom.io._nodes import (
    ROTATIONS,
    TRANSLATIONS,
    ZERO_WEIGHT,
    Direction,
    Nodes,
    Place,
    PlaceOption,
    Weights,
    as_columns,
)

_PLANE_STRESS = ['UZ', *TRANSLATIONS]  # the equations at each node of such a quadratic element


@dataclass(frozen=True)
class ExpandedNodes(Nodes):
    """The nodes in a `.dof` file. Without the `deck`, the number of a node's equations tells its section."""

    deck: Deck | None

    @cached_property
    def has_repeats(self) -> bool:
        """Whether any node has several equations in one direction."""
        for name in (*TRANSLATIONS, 'TEMP'):
            numbers = self.numbers[self.directions == name]
            if len(np.unique(numbers)) < len(numbers):
                return True
        return False

    def weights(self, node: int, direction: Direction, option: PlaceOption) -> Weights:
        name = self.name_of(direction)
        if name in self._held(node):
            return {}
        if name == 'UZ' and self._is_plane(node):
            raise option.error(f'names the direction {direction} of the node {node}, but its element is plane and has '
                               'only UX and UY.')
        self._check_direction(node, name, option)
        total: Weights = defaultdict(float)
        for axis, cosine in self._cosines(node, name, option).items():
            equations, section = self._section(node, axis, option)
            for equation, share in zip(equations, section.shares(option.name), strict=True):
                total[equation] += cosine * share
        return {equation: weight for equation, weight in total.items() if weight}

    def supports(self, fixed: list[Place], option: PlaceOption) -> list[Weights]:
        """Take a node of a shell or a beam that is fixed in all six directions for one that is clamped."""
        directions = defaultdict(set)
        for place in fixed:
            if isinstance(place, tuple):
                node, direction = place
                directions[node].add(self.name_of(direction))
        places = []
        for place in fixed:
            if isinstance(place, tuple) and directions[place[0]] == {*TRANSLATIONS, *ROTATIONS}:
                place = place[0]
            places.append(place)
        return super().supports(places, option)

    def constraints(self, node: int, direction: Direction | None, option: PlaceOption) -> list[Weights]:
        if direction is None:
            return self._clamp(node, option)
        name = self.name_of(direction)
        if name in self._held(node) or (name == 'UZ' and self._is_plane(node)):
            return []
        self._check_direction(node, name, option)
        if name in TRANSLATIONS and self._axes(node) is not None:
            # In a local direction, CalculiX holds only the mean, and not the middle.
            return [self.weights(node, name, option)]
        equations, section = self._section(node, name, option)
        if name == 'TEMP' and self._family(node) is not ElementFamily.MEMBRANE:
            # All nodes across a shell take the temperature, but only the corners of a beam.
            return _hold_each(equations[:BEAM_CORNERS])
        return _hold_combinations(equations, section.hinge)

    def numbering(self) -> Numbering:
        """Like that of any nodes, but in global directions, and without the nodes that CalculiX has added."""
        plain = self._numbering_of(self._listed_nodes())
        names = plain.directions
        rows = plain.rows(names)
        has_equation = np.diff(plain.weights.indptr) > 0
        unknown = np.zeros(len(has_equation), bool)
        if self.deck is not None and self.deck.has_export_step:
            is_held = [[name in self._held(node) for name in names] for node in plain.nodes.tolist()]
            unknown = ~has_equation & ~np.ravel(is_held)

        # The mean of the equations will not do where a node is expanded, or has directions of its own.
        special = np.isin(plain.nodes, list(self._special_nodes()))
        measured = []
        for node, own_rows in zip(plain.nodes[special].tolist(), rows[special], strict=True):
            for name, row in zip(names, own_rows, strict=True):
                weights = self._global_weights(node, name)
                unknown[row] = weights is None
                measured.append(weights or {})
        source = np.arange(len(unknown))
        source[rows[special].ravel()] = len(unknown) + np.arange(len(measured))
        both = sps.vstack([plain.weights, as_columns(measured, len(self.numbers)).T], format='csr')
        checksum = None if self.deck is None else self.deck.connectivity_checksum
        return replace(plain, weights=both[source], unknown=np.flatnonzero(unknown), connectivity_checksum=checksum)

    def _listed_nodes(self) -> np.ndarray:
        """Return the nodes in ascending order. Only the step of the export tells why one has no equation."""
        with_equations = np.unique(self.numbers[self.numbers <= self._last_node])
        if self.deck is None or not self.deck.has_export_step:
            return with_equations
        in_elements = np.intersect1d(self.deck.nodes, [*self.deck.attached, *self.deck.expanded])
        return np.union1d(with_equations, in_elements)

    def _special_nodes(self) -> set[int]:
        if self.deck is None or self._geometry is None:
            return set(self.numbers.tolist()) if self.has_repeats else set()
        return set(self.deck.expanded) | self._geometry.transformed

    def _global_weights(self, node: int, name: str) -> Weights | None:
        """Return what a sensor in a global direction would measure, or `None` if the files do not tell."""
        cosines = {name: 1.0}
        axes = None if self._geometry is None else self._geometry.local_axes(node)
        if axes is not None and name in TRANSLATIONS:
            cosines = dict(zip(TRANSLATIONS, axes[:, TRANSLATIONS.index(name)].tolist(), strict=True))

        total: Weights = defaultdict(float)
        for local, cosine in cosines.items():
            if abs(cosine) < ZERO_WEIGHT or (local == 'UZ' and self._is_plane(node)):
                continue
            try:
                weights = self.weights(node, local, PlaceOption('sensors', self.source))
            except FileError:
                return None
            for equation, weight in weights.items():
                total[equation] += cosine * weight
        return total

    def _clamp(self, node: int, option: PlaceOption) -> list[Weights]:
        """Return the constraints of `*BOUNDARY` in all directions, which leave a section free to contract."""
        equations = self._all_equations(node, option)
        family = self._family(node)
        if self.deck is None or family is None:
            return _hold_each(equations.tolist())
        if self.thermal:
            return self.constraints(node, 'TEMP', option)
        if family is ElementFamily.PLANE:  # The third direction is the change of the thickness.
            return _hold_each(equations[self.directions[equations] != 'UZ'].tolist())
        if family in PINNED:
            return [constraint for name in TRANSLATIONS for constraint in self.constraints(node, name, option)]

        own = self._own_equations(node, option)
        if len(own) == len(equations) and not set(ROTATIONS) <= self._held(node):
            raise option.error(f'clamps the node {node}, where shells or beams meet in a knot. {self.source} does not '
                               f'tell its rotations. Clamp it in the deck, with "{node}, 1, 6" below *BOUNDARY, and '
                               'export again.')
        section = SECTIONS[family, self._is_quadratic_corner(node)]
        is_attached = len(own) == len(TRANSLATIONS) and node in self.deck.attached
        is_whole = (is_attached or len(own) == 0) and len(equations) == len(TRANSLATIONS) * section.size
        arms = None
        if is_whole and self._geometry is not None:
            arms = self._geometry.arms(node)
        if arms is None:
            return _hold_each(equations.tolist())
        return _hold_combinations(equations.tolist(), section.clamped(arms, is_attached=is_attached).tolist())

    def _check_direction(self, node: int, name: str, option: PlaceOption) -> None:
        if name in ROTATIONS and self._family(node) in (ElementFamily.SHELL, ElementFamily.BEAM):
            raise option.error(f'names the direction {name} of the node {node}, but the shells and beams of CalculiX '
                               'have no equations for rotations. To hold one, put it below *BOUNDARY in the deck. To '
                               'clamp the node, give its number alone.')

    def _cosines(self, node: int, name: str, option: PlaceOption) -> dict[str, float]:
        """Return a direction of the deck in terms of the global ones that the node has kept."""
        axes = self._axes(node) if name in TRANSLATIONS else None
        if axes is None:
            return {name: 1.0}
        is_plane = self._is_plane(node)
        names = TRANSLATIONS[:2] if is_plane else TRANSLATIONS
        axes = axes[:, :len(names)]
        cosines = axes[TRANSLATIONS.index(name)]

        # Each local direction that the deck holds has made a global one follow from the others.
        held = axes[[i for i, local in enumerate(names) if local in self._held(node)]]
        if len(held):
            kept = self._all_equations(node, option) if is_plane else self._own_equations(node, option)
            lost = [i for i, axis in enumerate(names) if axis not in self.directions[kept]]
            if len(lost) != len(held) or abs(np.linalg.det(held[:, lost])) < ZERO_WEIGHT:
                raise self._changed_by_constraint(node, name, option)
            cosines = cosines - cosines[lost] @ np.linalg.solve(held[:, lost], held)
        return {axis: cosine for axis, cosine in zip(names, cosines.tolist(), strict=True) if abs(cosine) > ZERO_WEIGHT}

    def _section(self, node: int, name: str, option: PlaceOption) -> tuple[list[int], Section]:
        """Return the equations that stand for a node in a global direction, and their weights."""
        own = self._own_equations(node, option)
        equations = self.equations(node, name, option).tolist()
        if equations[0] in own:
            return self._own_section(node, equations)
        if self.deck is None:
            section = self._guess_section(node, name, option)
        elif self._is_plane(node):
            section = POINT
        else:
            section = SECTIONS.get((self._family(node), self._is_quadratic_corner(node)))
        if section is None or len(equations) != section.size:
            raise self._changed_by_constraint(node, name, option)
        return equations, section

    def _guess_section(self, node: int, name: str, option: PlaceOption) -> Section | None:
        directions = self.directions[self._all_equations(node, option)]
        if name != 'UZ' and directions.tolist() == _PLANE_STRESS:
            return POINT
        _, counts = np.unique(directions, return_counts=True)
        return SECTION_OF_SIZE.get(counts.max())

    def _own_section(self, node: int, equations: list[int]) -> tuple[list[int], Section]:
        """Return the section of a node whose first equation is its own.

        At a corner of a quadratic shell or membrane, that is the mean of the faces, and the middle has another. Each
        membrane has a middle of its own.
        """
        own, *others = equations
        family = self._family(node)
        is_layered = family in (ElementFamily.SHELL, ElementFamily.MEMBRANE) and self._is_quadratic_corner(node)
        if self.deck is None or not is_layered or not others or node not in self.deck.attached:
            return [own], POINT
        count = len(self.deck.expanded[node]) if family is ElementFamily.MEMBRANE else 1
        stride = max(len(others) // count, 1)
        middles = others[::stride]
        return [own, *middles], layered_section(len(middles))

    def _changed_by_constraint(self, node: int, name: str, option: PlaceOption) -> FileError:
        return option.error(f'names the direction {name} of the node {node}, which a constraint of the deck has '
                            f'changed in a way that {self.source} does not tell. Choose another node. If the node can '
                            'move, a *CLOAD on it in the step of the export may give it an equation of its own.')

    def _all_equations(self, node: int, option: PlaceOption) -> np.ndarray:
        if self.deck is not None and node > self._last_node:
            raise option.error(f'names the node {node}, but those of {self.deck.name} end at {self._last_node}.')
        return self.equations(node, None, option)

    def _own_equations(self, node: int, option: PlaceOption) -> np.ndarray:
        """Return the equations of the deck's node itself, without those of its expansion."""
        equations = self._all_equations(node, option)
        if self.deck is not None and self._family(node) is None:
            return equations
        end, steps_back = self._first_part
        early = equations[equations < end]
        if steps_back or not len(early):
            return early

        # The list does not show where the own equations end, so the deck must tell if the node has any.
        no_equations = early[:0]
        if self.deck is None or self._is_plane(node):
            return no_equations
        held = self._held(node)
        if node in self.deck.attached:
            return early
        if held & set(TRANSLATIONS) and self._axes(node) is not None:
            return early
        if node in self.deck.linked:
            raise option.error(f'names the node {node}, of which {self.source} does not tell which equations are its '
                               'own, since a load or a constraint of the deck names it too. Choose another node, or '
                               'take that out of the deck and export again.')
        is_knot = len(early) == len(equations) and not held
        return early if is_knot else no_equations

    @cached_property
    def _first_part(self) -> tuple[int, bool]:
        """Where the list stops ascending, and whether it then steps back to an earlier node.

        If it does, all before are equations of the deck's own nodes. Otherwise expanded ones may be among them.
        """
        listed = np.flatnonzero(self.numbers <= self._last_node)
        steps = np.diff(self.numbers[listed])
        names = self.directions[listed]
        keys = np.where(np.char.startswith(names, 'ROT'), np.char.add('V', names), names)  # Rotations follow UZ.
        starts_again = (steps == 0) & (keys[1:] <= keys[:-1])
        descents = np.flatnonzero((steps < 0) | starts_again)
        if not len(descents):
            return len(self.numbers), False
        first = descents[0]
        return int(listed[first + 1]), bool(steps[first] < 0)

    # What the deck tells of a node. Without a deck, nothing is known.

    @cached_property
    def _last_node(self) -> int:
        numbers = self.numbers if self.deck is None else self.deck.nodes
        return int(numbers.max())

    @cached_property
    def _geometry(self) -> Geometry | None:
        return None if self.deck is None else Geometry(self.deck)

    def _axes(self, node: int) -> np.ndarray | None:
        return None if self._geometry is None else self._geometry.axes(node)

    def _element(self, node: int) -> Element | None:
        return None if self.deck is None else self.deck.element(node)

    def _family(self, node: int) -> ElementFamily | None:
        element = self._element(node)
        return None if element is None else element.family

    def _is_plane(self, node: int) -> bool:
        return self._family(node) is ElementFamily.PLANE

    def _is_quadratic_corner(self, node: int) -> bool:
        element = self._element(node)
        return element is not None and node in element.quadratic_corners

    def _held(self, node: int) -> set[str]:
        """Return the directions of this analysis in which the deck holds a node."""
        if self.deck is None:
            return set()
        held = self.deck.held.get(node, set())
        if self.thermal:
            return held & {'TEMP'}
        return held - {'TEMP'}


def _hold_each(equations: list[int]) -> list[Weights]:
    return [{equation: 1.0} for equation in equations]


def _hold_combinations(equations: list[int], rows: Sequence[Sequence[float]]) -> list[Weights]:
    return [dict(zip(equations, row, strict=True)) for row in rows]
