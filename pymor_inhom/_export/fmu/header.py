"""The numbers of one model, and the file model.h that gives them to fmu.c.

The FMU holds the matrix `[[A, B, E], [C, D, 0]]`, for states of size one. It is a sum of constant terms, each times a
weight that is C code in the array `p` of parameters. A model without parameters is one term, in modal form.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymor_inhom._base.arrays import columns
from pymor_inhom._export.fmu.expressions import as_c
from pymor_inhom._export.hot_spot import HotSpot
from pymor_inhom._export.modal import decoupled, state_sizes
from pymor_inhom._export.ports import Port, Ports
from pymor_inhom._export.record import ExportRecord
from pymor_inhom._export.statement import comment
from pymor_inhom._problem.dense_model import DenseModel
from pymor_inhom._problem.parametric.affine import affine_terms
from pymor_inhom._problem.parametric.box import SAME_VALUE
from pymor_inhom._saving.formulas import as_text

_MODEL = """\
{statement}
#define GUID "{guid}"
#define SAMPLING_TIME {sampling_time!r}
enum {{ {counts} }};

// So that none is empty, the next three arrays end in an entry that is not used, or their rows do.
static const double defaults[] = {{{defaults}}};
static const struct {{ double low, high; const char *message; }} box[] = {{
{box}
}};
static const double initial_basis[STATES][COEFFICIENTS + 1] = {{
{basis}
}};

// A is block diagonal. Its blocks begin at these states.
static const int blocks[BLOCKS + 1] = {{{blocks}}};

static const Term terms[] = {{
{terms}
}};

static void weigh(const double *p, double *weights)
{{
    (void)p;
{weights}
}}
{hot_spot}"""

_HOT_SPOT = """
// The last output is the largest of these entries of the field. Each has weights for the states and then the inputs.
#define HOT_SPOT (OUTPUTS - 1)
static const double field[][STATES + INPUTS] = {{
{rows}
}};

static double hot_spot(const double *x, const double *u)
{{
    double largest = 0;
    for (size_t row = 0; row < sizeof field / sizeof *field; row++) {{
        double value = 0;
        for (int i = 0; i < STATES; i++) value += field[row][i] * x[i];
        for (int j = 0; j < INPUTS; j++) value += field[row][STATES + j] * u[j];
        if (row == 0 || value > largest) largest = value;
    }}
    return largest;
}}
"""


class FmuMatrices(NamedTuple):
    """The `terms` by their weights, the initial basis, and the states of each diagonal block of `A`.

    The rows of `hot_spot` act on the states and the inputs. A model without a field has none.
    """

    terms: dict[str, np.ndarray]
    X0: np.ndarray
    blocks: list[slice]
    hot_spot: np.ndarray


def fmu_matrices(model: ExportRecord, ports: Ports, hot_spot: HotSpot | None) -> FmuMatrices:
    """Return the numbers that the FMU computes with."""
    if ports.parameters:
        return _parametric_matrices(model, ports, hot_spot)
    system, blocks = decoupled(model, ports, hot_spot)
    of_outputs, of_entries = np.split(np.hstack([system.C, system.D]), [len(ports.outputs)])
    matrix = np.block([[system.A, system.B, np.eye(model.order)],
                       [of_outputs, np.zeros((len(of_outputs), model.order))]])
    return FmuMatrices({'1.0': matrix}, system.X0, blocks, of_entries)


def _parametric_matrices(model: ExportRecord, ports: Ports, hot_spot: HotSpot | None) -> FmuMatrices:
    """Return the affine terms. No coordinates decouple them all, so the states form one block, with one size."""
    central = DenseModel.of(model.lti, ports.X0, model.box.centre)
    n, m = central.B.shape
    blocks = [slice(0, n)]
    size = state_sizes(central, blocks, ports, model.horizon)[0]

    shape = (n + len(central.C), 2 * n + m)
    places = {'A': np.s_[:n, :n], 'B': np.s_[:n, n:n + m], 'E': np.s_[:n, n + m:],
              'C': np.s_[n:, :n], 'D': np.s_[n:, n:n + m]}
    scales = {'A': 1, 'B': 1 / size, 'E': 1, 'C': size, 'D': 1}
    parameters = _parameters_in_c(model)

    terms: dict[str, np.ndarray] = {}
    for name, place in places.items():
        for coefficient, operator in affine_terms(getattr(model.lti, name), model.mu, name):
            try:
                weight = as_c(as_text(coefficient, model.mu), parameters)
            except ValueError as e:
                raise ValueError(f'{name} cannot be written in C, as {e}. Use an ExpressionParameterFunctional, or '
                                 'export rom.at(mu).') from None
            term = terms.setdefault(weight, np.zeros(shape))
            term[place] += scales[name] * columns(operator).to_numpy()

    of_entries = np.zeros((0, n + m))
    if hot_spot:
        of_entries = np.hstack([hot_spot.C * size, hot_spot.D])
    return FmuMatrices(terms, ports.X0 / size, blocks, of_entries)


def _parameters_in_c(model: ExportRecord) -> dict[str, list[str]]:
    """Return C code for each component of each parameter: a number if it is fixed, and else its entry of `p`."""
    code = {}
    for name in model.mu:
        code[name] = [f'({value!r})' for value in model.mu[name].tolist()]
    first = 0
    for name, size in model.box.parameters.items():
        code[name] = [f'p[{first + i}]' for i in range(size)]
        first += size
    return code


def feedthrough(matrices: FmuMatrices, ports: Ports) -> np.ndarray:
    """Tell for each output which inputs and parameters act on it at once."""
    n = len(matrices.X0)
    m = len(ports.inputs)
    acts = np.zeros((len(ports.outputs), m + len(ports.parameters)), bool)
    for weight, matrix in matrices.terms.items():
        in_outputs = matrix[n:] != 0
        linear = slice(len(in_outputs))
        acts[linear, :m] |= in_outputs[:, n:n + m]
        for j in range(len(ports.parameters)):
            if f'p[{j}]' in weight:
                acts[linear, m + j] |= in_outputs.any(axis=1)
    if len(matrices.hot_spot):
        acts[-1, :m] = matrices.hot_spot[:, n:].any(axis=0)
    return acts


def model_header(matrices: FmuMatrices, ports: Ports, text: list[str], sampling_time: float, *, guid: str) -> str:
    """Return model.h, which begins with the lines of `text` as a comment."""
    counts = {
        'STATES': len(matrices.X0),
        'INPUTS': len(ports.inputs),
        'OUTPUTS': len(ports.outputs),
        'PARAMETERS': len(ports.parameters),
        'COEFFICIENTS': len(ports.coefficients),
        'BLOCKS': len(matrices.blocks),
        'WEIGHTS': len(matrices.terms),
    }
    defaults = [port.default for port in ports.inputs + ports.parameters + ports.coefficients]
    box = [_box_row(port) for port in ports.parameters]
    basis = [[*row, 0] for row in matrices.X0.tolist()]
    block_ends = [block.stop for block in matrices.blocks]

    entries = []
    weights = []
    for k, (weight, matrix) in enumerate(matrices.terms.items()):
        entries += [(k, i, j, float(matrix[i, j])) for i, j in np.argwhere(matrix)]
        weights.append(f'    weights[{k}] = {weight};')

    hot_spot = ''
    if len(matrices.hot_spot):
        hot_spot = _HOT_SPOT.format(rows=_rows(matrices.hot_spot.tolist()))

    return _MODEL.format(
        statement=comment(text, '//'),
        guid=guid,
        sampling_time=float(sampling_time),
        counts=_listed(f'{name} = {count}' for name, count in counts.items()),
        defaults=_listed([*defaults, 0]),
        box=_rows([*box, (0, 0, '""')]),
        basis=_rows(basis),
        blocks=_listed([0, *block_ends]),
        terms=_rows(entries),
        weights='\n'.join(weights),
        hot_spot=hot_spot,
    )


def _box_row(port: Port) -> tuple[float, float, str]:
    """Return the limits of a parameter, widened for rounding, and the message for a value beyond them."""
    assert port.limits is not None
    low, high = port.limits
    message = f'"{port.name} must be from {low:.15g} to {high:.15g}, the range that the model was reduced for."'
    return low - SAME_VALUE * abs(low), high + SAME_VALUE * abs(high), message


def _listed(values: Iterable[object]) -> str:
    return ', '.join(map(str, values))


def _rows(rows: Iterable[Iterable[object]]) -> str:
    return '\n'.join(f'    {{{_listed(row)}}},' for row in rows)
