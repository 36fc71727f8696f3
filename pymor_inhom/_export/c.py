"""C99 that advances a model by steps of one length. It allocates nothing and calls no library.

A step adds the change `F x + G u` to the state, so that slow modes keep their digits. `F` is block diagonal, and the
sums are written out without their zeros, so the cost grows like the order and not like its square.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymor_inhom._base.arrays import EPS
from pymor_inhom._base.text import plain, rounded_up
from pymor_inhom._export.hot_spot import HOT_SPOT, HotSpot, hot_spot_of
from pymor_inhom._export.modal import decoupled
from pymor_inhom._export.names import identifier
from pymor_inhom._export.ports import Ports, ports_of
from pymor_inhom._export.record import ExportRecord
from pymor_inhom._export.single import COMPENSATED_EPS, StepMatrices, rounding_note
from pymor_inhom._export.statement import comment, hot_spot_note, statement
from pymor_inhom._linalg.dense.hold import step_length, step_matrix

_WIDTH = 116

_HEADER = """\
{statement}
#ifndef {NAME}_H
#define {NAME}_H

#ifdef __cplusplus
extern "C" {{
#endif

{macros}

typedef struct {{
{members}
}} {name}_state;

// Start from the {NAME}_COEFFICIENTS coefficients z0, or from the defaults above if z0 is a null pointer.
void {name}_init({name}_state *state, const {real} *z0);

// Hold the {NAME}_INPUTS inputs u for the time {NAME}_DT, and write the {NAME}_OUTPUTS outputs at its end to y.
void {name}_step({name}_state *state, const {real} *u, {real} *y);
{hot_spot}
#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
{statement}
#include <float.h>

#include "{stem}.h"
{preamble}
void {name}_init({name}_state *state, const {real} *z0)
{{
{init}
}}

void {name}_step({name}_state *state, const {real} *u, {real} *y)
{{
{step}
}}
{hot_spot}"""

_HOT_SPOT_HEADER = """
// Return the hot spot at the end of the last step, or at the start.
{real} {name}_hot_spot(const {name}_state *state);

// Return the index, from zero, of the entry of the field that has this value.
long {name}_hot_spot_entry(const {name}_state *state);
"""

_HOT_SPOT_SOURCE = """
// The entries of the field that the hot spot is taken from. Each has a row of weights, for {signals}.
static const long {name}_entries[{count}] = {{
{entries}
}};
static const {real} {name}_weights[{count}][{width}] = {{
{weights}
}};

static long {name}_hottest_row(const {name}_state *state, {real} *largest)
{{
    long hottest = 0;
    for (long row = 0; row < {count}; row++) {{
        const {real} *weight = {name}_weights[row];
        {real} value = 0;
{sums}
        if (row == 0 || value > *largest) {{
            *largest = value;
            hottest = row;
        }}
    }}
    return hottest;
}}

{real} {name}_hot_spot(const {name}_state *state)
{{
    {real} largest = 0;
    (void){name}_hottest_row(state, &largest);
    return largest;
}}

long {name}_hot_spot_entry(const {name}_state *state)
{{
    {real} largest = 0;
    return {name}_entries[{name}_hottest_row(state, &largest)];
}}
"""

_DOUBLE = """
#if DBL_MANT_DIG < 53
#error "Here double has fewer than 64 bits, so slow states would stall. Export the model in single precision."
#endif
"""

_SINGLE = """
#if FLT_MANT_DIG < 24
#error "Here float has fewer than 32 bits, so the rounding error that this file states would not hold."
#endif
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST)
#error "Fast math changes the arithmetic whose rounding error this file states. Compile this file without it."
#endif

// Some compilers regroup sums or keep more digits in registers without telling. Either would undo the compensation of
// rounding errors, but neither reaches through a volatile.
static inline float {name}_rounded(float value)
{{
    volatile float stored = value;
    return stored;
}}
"""


def c_files(model: ExportRecord, stem: str, dt: float | None, *, single: bool) -> list[bytes]:
    """Return the source and the header, in `single` or in double precision."""
    if plain(stem) != stem or any(text in stem for text in ('"', '\\', '??')):
        raise ValueError(f'C cannot include a header whose name is {stem + ".h"!r}. Choose another name.')
    dt = step_length(dt, model.sampling_time)
    ports = ports_of(model)
    hot_spot = hot_spot_of(model, ports)
    step = _step_matrices(model, ports, hot_spot, dt, eps=COMPENSATED_EPS if single else EPS)
    keeps_inputs = hot_spot is not None and bool(hot_spot.D.any())
    name = identifier(stem, 'model')

    notes = []
    if hot_spot:
        notes.append(hot_spot_note(model, ports, hot_spot, f'{name}_{HOT_SPOT}'))
    if keeps_inputs:
        notes.append('The inputs act on the field at once. Until the first step, the hot spot is for their defaults.')
    notes.append(f'Each step is exact, up to rounding, for inputs that are held for {dt:.15g}.')
    if ports.has_own_start:
        notes.append(f'z0 has no entry for {ports.coefficients[-1].name}, which is 1 if z0 is null, and else 0.')
    if single:
        notes.append(rounding_note(step, ports, horizon=model.end_time / dt, hot_spot_name=f'{name}_{HOT_SPOT}'))
        step = step.rounded()
    text = comment(statement(model, ports, *notes), '//')

    code = _CodeWriter(name, single=single, keeps_inputs=keeps_inputs)
    declarations = definitions = ''
    if hot_spot:
        of_outputs, of_entries = np.split(step.output, [len(ports.outputs)])
        step = replace(step, output=of_outputs)
        declarations = _HOT_SPOT_HEADER.format(name=name, real=code.real)
        definitions = code.hot_spot(hot_spot.entries, of_entries, model.order)
    source = _SOURCE.format(statement=text, name=name, real=code.real, stem=stem, preamble=code.preamble(),
                            init=code.init(step, ports), step=code.step(step), hot_spot=definitions)
    header = _HEADER.format(statement=text, name=name, real=code.real, NAME=name.upper(),
                            macros=_macros(name.upper(), ports, model.order, dt), members=code.members(),
                            hot_spot=declarations)
    return [source.encode(), header.encode()]


def _step_matrices(model: ExportRecord, ports: Ports, hot_spot: HotSpot | None, dt: float, eps: float) -> StepMatrices:
    """Return the exact step of length `dt`, for states that are stored with the relative precision `eps`."""
    system, _ = decoupled(model, ports, hot_spot)
    change = step_matrix(system.A, system.B, dt, model.sampling_time)
    if system.discrete:
        change = change - np.eye(*change.shape)
    else:
        _check_moves(change, dt, eps)
    output = np.hstack([system.C, system.D])
    return StepMatrices(change, output, system.X0)


def _check_moves(change: np.ndarray, dt: float, eps: float) -> None:
    """Refuse a step so short that it would change none of the states, which are of size one."""
    largest = np.abs(change).max(initial=0)
    if 0 < largest < eps:
        raise ValueError(f'dt is {dt:g}, below the limit of {rounded_up(dt * eps / largest)} for this model and '
                         'precision. Rounding would lose all that a step changes.')


def _macros(prefix: str, ports: Ports, order: int, dt: float) -> str:
    """Return the header's definitions of the sizes, and of the place of each channel."""
    kinds = {'INPUT': ports.inputs, 'OUTPUT': ports.outputs, 'COEFFICIENT': ports.basis_coefficients}
    lines = [f'#define {prefix}_DT {dt!r}', f'#define {prefix}_STATES {order}']
    for kind, members in kinds.items():
        lines.append(f'#define {prefix}_{kind}S {len(members)}')

    lines += ['', '// The place of each channel in u, y and z0.']
    for kind, members in kinds.items():
        for j, port in enumerate(members):
            lines.append(f'#define {prefix}_{kind}_{port.name.upper()} {j}')
    return '\n'.join(lines)


class _CodeWriter:
    """Writes the parts that depend on the precision. `StepMatrices.advance` does the same arithmetic, in this order."""

    def __init__(self, name: str, *, single: bool, keeps_inputs: bool) -> None:
        self._name = name
        self._single = single
        self._keeps_inputs = keeps_inputs
        self.real = 'float' if single else 'double'

    def preamble(self) -> str:
        if self._single:
            return _SINGLE.format(name=self._name)
        return _DOUBLE

    def members(self) -> str:
        """Return the members of the struct that holds the state."""
        order = f'{self._name.upper()}_STATES'
        lines = [f'    {self.real} x[{order}];']
        if self._single:
            lines.append(f'    float lost[{order}];  // what rounding took from x; the next step adds it')
        if self._keeps_inputs:
            lines.append(f'    {self.real} u[{self._name.upper()}_INPUTS];  // of the last step, for the hot spot')
        return '\n'.join(lines)

    def init(self, step: StepMatrices, ports: Ports) -> str:
        """Return the body of the function that sets the start."""
        lines = []
        if not ports.basis_coefficients:
            lines.append('(void)z0;')
        for j, port in enumerate(ports.coefficients):
            in_z0 = j < len(ports.basis_coefficients)
            given = f'z0[{j}]' if in_z0 else self._number(0)
            lines.append(f'const {self.real} c{j} = z0 ? {given} : {self._number(port.default)};')
        unused = np.flatnonzero(~step.X0.any(axis=0))
        lines += [f'(void)c{j};' for j in unused]

        coefficients = [f'c{j}' for j in range(len(ports.coefficients))]
        for i, row in enumerate(step.X0):
            lines.append(f'state->x[{i}] = {self._sum(row, coefficients)};')
            if self._single:
                lines.append(f'state->lost[{i}] = 0.0f;')
        if self._keeps_inputs:
            lines += [f'state->u[{j}] = {self._number(port.default)};' for j, port in enumerate(ports.inputs)]
        return _body(lines)

    def step(self, step: StepMatrices) -> str:
        """Return the body of the function that takes a step."""
        order, width = step.change.shape
        inputs = [f'u{j}' for j in range(width - order)]
        old = [f'state->x[{i}]' for i in range(order)]
        new = [f'x{i}' for i in range(order)]

        # With all that is read in constants, the compiler need not fear that the arrays overlap, and they may.
        input_weights = np.vstack([step.change, step.output])[:, order:]
        used = np.flatnonzero(input_weights.any(axis=0) | self._keeps_inputs)
        lines = [f'const {self.real} u{j} = u[{j}];' for j in used]
        if not lines:
            lines.append('(void)u;')

        for i, row in enumerate(step.change):
            # The inputs come first, as the processor can add them before the last step is done.
            change = self._sum(np.roll(row, -order), inputs + old)
            lines += self._new_state(i, change)
        for i in range(order):
            lines.append(f'{old[i]} = {new[i]};')
        if self._keeps_inputs:
            lines += [f'state->u[{j}] = {value};' for j, value in enumerate(inputs)]
        for k, row in enumerate(step.output):
            output = self._sum(np.roll(row, -order), inputs + new)
            lines.append(f'y[{k}] = {output};')
        return _body(lines)

    def hot_spot(self, entries: np.ndarray, rows: np.ndarray, order: int) -> str:
        """Return the tables and functions of the hot spot. The `rows` of its entries act on `[x, u]`."""
        prefix = self._name.upper()
        signals = 'the states'
        weights = rows[:, :order]
        sums = [f'for (int i = 0; i < {prefix}_STATES; i++) value += *weight++ * state->x[i];']
        if self._keeps_inputs:
            signals = 'the inputs and then the states'
            weights = np.roll(rows, -order, axis=1)
            sums.insert(0, f'for (int j = 0; j < {prefix}_INPUTS; j++) value += *weight++ * state->u[j];')

        table = ['{' + ', '.join(map(self._number, row)) + '},' for row in weights.tolist()]
        return _HOT_SPOT_SOURCE.format(
            name=self._name, real=self.real, signals=signals, count=len(entries), width=weights.shape[1],
            entries=_body([', '.join(map(str, entries.tolist()))]), weights=_body(table),
            sums=textwrap.indent('\n'.join(sums), ' ' * 8))

    def _new_state(self, i: int, change: str) -> list[str]:
        """Return the statements that add the change to one state. In single precision the sum is compensated."""
        old = f'state->x[{i}]'
        if not self._single:
            return [f'const double x{i} = {old} + ({change});']
        rounded = f'{self._name}_rounded'
        return [
            f'const float d{i} = {rounded}({change} + state->lost[{i}]);',
            f'const float x{i} = {rounded}({old} + d{i});',
            f'state->lost[{i}] = d{i} - {rounded}(x{i} - {old});',
        ]

    def _number(self, value: float) -> str:
        if self._single:
            # The x87 reads a constant in more than single precision, so the shortest digits would be another number.
            return f'{float(np.float32(value))!r}f'
        # gcc's -fsingle-precision-constant, which is common on controllers, rounds every constant without a suffix.
        sign = '-' if value < 0 else ''
        return f'{sign}(double){abs(float(value))!r}L'

    def _sum(self, weights: np.ndarray, names: Sequence[str]) -> str:
        """Return the weighted sum of the variables, without its zeros."""
        terms = [f'{self._number(weights[j])}*{names[j]}' for j in np.flatnonzero(weights).tolist()]
        if not terms:
            return self._number(0)
        return ' + '.join(terms).replace('+ -', '- ')


def _body(lines: list[str]) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, initial_indent=' ' * 4, subsequent_indent=' ' * 8, break_on_hyphens=False)
    return '\n'.join(map(wrapper.fill, lines))
