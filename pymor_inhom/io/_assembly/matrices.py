"""The matrices of a model from the variables of its files, with the supports, loads and sensors that a user adds."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sps

from pymor_inhom._linalg.pencil.matrices import filled
from pymor_inhom.io._assembly.equations import Equations
from pymor_inhom.io._assembly.options import ReadOptions
from pymor_inhom.io._assembly.roles import Roles
from pymor_inhom.io._files import FileError, listing, logger
from pymor_inhom.io._names import SQUARE
from pymor_inhom.io._nodes import Place
from pymor_inhom.io._triangles import mirror, overlaps_mirror
from pymor_inhom.io._variables import Matrix, Variable

Terms = dict[int, Matrix]  # the matrix is the term 0, plus each other term times the parameter of its number


class Assembly:
    """Collects the matrices of a model, as a form of `forms` directs.

    It starts with the square matrix `first`, which is `A` or `K`. Then come the other square ones, `check_triangles`,
    `add_ports` and `add_feedthrough`. `clamped` gives the result.

    Attributes
    ----------
    matrices
        The terms of each matrix by its name in pyMOR, with all equations of the files.
    labels
        Those of the inputs and outputs that loads and sensors make.
    first, size
        The terms of the first matrix, and the number of its equations.
    equations
        Their nodes and supports.
    """

    def __init__(self, roles: Roles, options: ReadOptions, first: str) -> None:
        self.roles = roles
        self.options = options
        self.matrices: dict[str, Terms] = {}
        self.labels: dict[str, list[str]] = {}
        self.size = 0
        self._triangles: dict[str, tuple[bool, bool]] = {}  # which one is filled, in a matrix that fills only one
        self._parametric = bool(options.parameters)
        self.first = self.take_square(first, roles.find(first))
        if not self.first:
            self.first = self.take_square(first, roles.find_required(first))
        self.size, _ = _shape(self.first)
        self.equations = Equations(self.size, roles.nodes, options.fixed or [], roles.label)

    @property
    def is_structure(self) -> bool:
        return 'M' in self.matrices

    @property
    def square(self) -> tuple[int, int]:
        """The shape of the square matrices."""
        return self.size, self.size

    def is_square(self, variable: Variable | None) -> bool:
        """Tell if there is a variable, and it has that shape."""
        return variable is not None and variable.shape == self.square

    @property
    def feedthrough_shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        outputs, _ = _shape(self.matrices['C'])
        _, inputs = _shape(self.matrices['B'])
        return outputs, inputs

    def take_square(self, role: str, plain: Variable | None) -> Terms:
        """Return a square matrix from a variable, or from the terms of its role. Without either, there are no terms."""
        return self._take_terms(role, plain, self._take_square_term)

    def _take_terms(self, role: str, plain: Variable | None, take: Callable[[str, Variable], Matrix]) -> Terms:
        """Take a matrix, or its terms. Unless the model has parameters, only a term 0 says that there are terms."""
        terms = self.roles.find_terms(role)
        may_be_scalar = self.size == 1 or (role == 'D' and self._parametric)
        if not may_be_scalar:
            terms = {number: variable for number, variable in terms.items() if not variable.is_scalar}
        if plain is not None:
            if not self.options.parameters:
                terms = {}
            terms[0] = plain
        if 0 not in terms and not self._parametric:
            return {}
        if len(terms) > 1:
            self._parametric = True

        matrices = {}
        for number, variable in sorted(terms.items()):
            name = role if variable is plain else f'{role}{number}'
            matrices[number] = take(name, variable)
        return matrices

    def _take_square_term(self, role: str, variable: Variable) -> Matrix:
        """Take a square matrix, and mirror it if it is one triangle of a symmetric one."""
        need = f'needs {self.square}' if self.size else 'must be square'
        matrix = self.roles.take_fitting(role, variable, partial(self._as_square, role), need)
        self.size = matrix.shape[0]

        symmetric = self.options.symmetric
        if symmetric is None and variable.symmetric:
            symmetric = True
        if symmetric and not overlaps_mirror(matrix):
            return mirror(matrix)
        if symmetric is None:
            sides = filled(matrix)
            if any(sides) and not all(sides):
                self._triangles[role] = sides
        return matrix

    def _as_square(self, role: str, matrix: Matrix) -> Matrix | None:
        """Return a matrix if it fits. A vector is a diagonal, and a damping may be the number 0."""
        rows, columns = matrix.shape
        if rows == columns and self.size in (0, rows):
            return matrix
        if sorted(matrix.shape) == [1, self.size] and not role.startswith(('A', 'K')):
            diagonal = sps.csc_array(matrix).toarray().ravel()
            return sps.diags_array(diagonal, format='csc')
        if matrix.shape == (1, 1) and role == 'the damping' and matrix.sum() == 0:
            return sps.csc_array(self.square)
        return None

    def check_triangles(self) -> None:
        """Ask about matrices that fill one triangle only. If the mass does not, the model may be a cascade."""
        if not self._triangles:
            return
        of_stiffness = {sides for role, sides in self._triangles.items() if role.startswith(('A', 'K'))}
        of_mass = {sides for role, sides in self._triangles.items() if role.startswith(('E', 'M'))}
        labels = listing([self.roles.taken[role].label for role in self._triangles])
        if of_stiffness & of_mass:
            raise FileError(f'{self.roles.label}: {labels} fill one triangle only. Give symmetric=True if they are '
                            'halves of symmetric matrices, or symmetric=False to take them as they are.')
        logger.warning(f'{self.roles.label}: only one triangle is filled in {labels}, which is taken as it is. '
                       'Give symmetric=True if that is half of a symmetric matrix, or else symmetric=False.')

    def add_ports(self, B: Variable | None, C: Variable | None, *, outputs: int | None = None,
                  also_missing: Sequence[str] = ()) -> None:
        """Add `B` and `C`, from loads and sensors or else from these variables.

        If the model has so many other `outputs`, it can do without `C`. One error names all that is missing.
        """
        self._fix_empty_equations()
        loads, sensors = self.options.loads, self.options.sensors
        B_terms: Terms = {}
        C_terms: Terms = {}
        if loads is None:
            B_terms = self._take_terms('B', B, partial(self.roles.take, rows=self.size))
        if sensors is None:
            C_terms = self._take_terms('C', C, partial(self.roles.take, rows=outputs, columns=self.size))
        if loads is not None:
            B_terms[0], places = self.equations.select(loads, 'loads')
            self.labels['inputs'] = [f'load on {place}' for place in places]
        if sensors is not None:
            C_terms[0] = self._sensors_at(sensors)
        if not C_terms and outputs is not None:
            C_terms[0] = sps.csc_array((outputs, self.size))
        if not C_terms and B_terms and not self.options.needs_sensors:
            C_terms[0] = self._sensors_at_inputs(B_terms)

        place = 'equation' if self.equations.nodes is None else '(node, direction)'
        missing = []
        if not B_terms:
            missing.append(f'no matrix B: add loads=[{place}].')
        if not C_terms and self.options.needs_sensors:
            missing.append(f'no matrix C: add sensors=[{place}].')
            if B is not None and B_terms:
                missing[-1] += " If the outputs are B^T x, as for the ports of a circuit, save C = B'."
        missing += also_missing
        if missing:
            self.roles.refuse(f'has {" It has ".join(missing)} If the file has such a matrix under another name, say '
                              'so with the option names.')

        for name, terms in (('B', B_terms), ('C', C_terms)):
            if len({term.shape for term in terms.values()}) > 1:
                self.roles.refuse(f'does not fit together: the terms of {name} differ in their shapes.')
            self.matrices[name] = terms

    def _sensors_at(self, places: list[Place]) -> Matrix:
        columns, self.labels['outputs'] = self.equations.select(places, 'sensors')
        return sps.csc_array(columns.T)

    def _sensors_at_inputs(self, B_terms: Terms) -> Matrix:
        """Return a sensor at each load. For a column of `B`, it takes the mean of the unknowns that it drives."""
        logger.info(f'{self.roles.label}: there are no sensors, so the outputs are the field where each input acts.')
        if self.options.loads is not None:
            return self._sensors_at(self.options.loads)
        _, inputs = _shape(B_terms)
        shares = sps.csc_array((self.size, inputs))
        for term in B_terms.values():
            if term.shape == shares.shape:  # Any other is refused later.
                shares = shares + abs(sps.csc_array(term))
        totals = shares.sum(axis=0)
        self.labels['outputs'] = [f'mean at input {j + 1}' for j in range(inputs)]
        return sps.csc_array(sps.diags_array(1 / np.where(totals > 0, totals, 1)) @ shares.T)

    def _fix_empty_equations(self) -> None:
        """Fix the unknowns that no square matrix touches, which is how some programs store their supports."""
        if 'E' not in self.matrices:  # The identity touches all.
            return
        touched = np.zeros(self.size, bool)
        for name in SQUARE:
            for term in self.matrices.get(name, {}).values():
                touched |= _touched(term)
        if touched.any() and not touched.all():
            empty = np.flatnonzero(~touched)
            logger.info(f'{self.roles.label}: taking the empty equations {listing((empty + 1).tolist())} for supports.')
            self.equations.fix(empty)

    def add_feedthrough(self, D: Variable | None) -> None:
        """Add `D`, which belongs to the file's own `B` and `C`."""
        if self.options.loads is not None or self.options.sensors is not None:
            return
        outputs, inputs = self.feedthrough_shape
        terms = self._take_terms('D', D, partial(self.roles.take, rows=outputs, columns=inputs))
        if terms:
            self.matrices['D'] = terms

    def clamped(self) -> dict[str, Terms]:
        """Return the matrices without the equations that are fixed."""
        if self.equations.free.all():
            return self.matrices
        clamped = {}
        for name, terms in self.matrices.items():
            clamped[name] = {number: self._restrict(name, term) for number, term in terms.items()}
        return clamped

    def _restrict(self, name: str, matrix: Matrix) -> Matrix:
        if name == 'D':
            return matrix
        return self.equations.restrict(matrix, rows=name not in ('C', 'Cv'), columns=name != 'B')


def _shape(terms: Terms) -> tuple[int, ...]:
    return next(iter(terms.values())).shape


def _touched(matrix: Matrix) -> np.ndarray:
    """Tell for each equation if its row or its column has an entry."""
    diagonal = matrix.diagonal() != 0
    if diagonal.all():
        return diagonal
    pattern = matrix != 0
    return (pattern.sum(axis=0) > 0) | (pattern.sum(axis=1) > 0)
