"""A SPICE subcircuit. Each state is the voltage of a capacitor, which controlled current sources charge.

A network of resistors and capacitors alone would need negative ones, and could not hold oscillating poles.
"""

import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymor_inhom._export.modal import rates
from pymor_inhom._export.names import identifier
from pymor_inhom._export.ports import ports_of
from pymor_inhom._export.statement import comment, statement
from pymor_inhom._export.system import decoupled

if TYPE_CHECKING:
    from pymor_inhom.models import ReducedModel

# The ground, and the keywords, variables and functions of ngspice.
_RESERVED = {
    'gnd', 'poly', 'table', 'value', 'params', 'time', 'temp', 'temper', 'hertz', 'm', 'pi', 'abs', 'acos', 'acosh',
    'agauss', 'arctan', 'asin', 'asinh', 'atan', 'atanh', 'aunif', 'ceil', 'cos', 'cosh', 'exp', 'floor', 'gauss',
    'int', 'limit', 'ln', 'log', 'log10', 'max', 'min', 'nint', 'pow', 'pwr', 'sgn', 'sin', 'sinh', 'sqr', 'sqrt',
    'tan', 'tanh', 'ternary_fcn', 'unif',
}
_WIDTH = 110
_ADVICE = ('Pins are voltages to ground, and the inputs draw no current. A transient analysis starts from the '
           "coefficients; .op, .dc and .ac ignore them. The simulator's own error comes on top of the bound. To keep "
           'it small, set .options reltol=1e-7 and limit the step of .tran.')


def spice_file(model: 'ReducedModel', stem: str, dt: float | None) -> bytes:
    if model.sampling_time:
        raise ValueError('A SPICE circuit runs in continuous time, but the model is discrete. Export it as .c or .fmu.')
    if dt is not None:
        raise ValueError('A SPICE subcircuit takes no dt: the simulator chooses its steps.')
    ports = ports_of(model, _RESERVED)
    system, blocks = decoupled(model, ports)
    name = identifier(stem, 'model')
    # Inner nodes are numbers, so that no pin can have the name of one.
    states = [str(i + 1) for i in range(model.order)]
    signals = [*states, *(port.name for port in ports.inputs)]
    defaults = [f'{port.name}={port.default!r}' for port in ports.coefficients]
    lines = [' '.join(['.subckt', name, *(port.name for port in ports.inputs + ports.outputs),
                       *(['params:', *defaults] if defaults else [])])]

    capacitances = 1 / rates(system, blocks, model.certificate.horizon)  # so that currents are of size one too
    currents = np.hstack([system.A, system.B]) * capacitances[:, None]
    for node, capacitance, row, start in zip(states, capacitances.tolist(), currents, system.X0, strict=True):
        terms = [f'({weight!r})*{port.name}' for weight, port in zip(start.tolist(), ports.coefficients, strict=True)]
        lines += [f'C{node} {node} 0 {capacitance!r}', *_sources(node, row, signals),
                  f'.ic v({node})={{{" + ".join(terms) or 0}}}']
    for number, (port, row) in enumerate(zip(ports.outputs, np.hstack([system.C, system.D]), strict=True)):
        node, gain = str(model.order + number + 1), float(np.abs(row).max()) or 1.0
        lines += [f'R{node} {node} 0 1', *_sources(node, row / gain, signals),
                  f'E{node} {port.name} 0 {node} 0 {gain!r}']
    lines.append(f'.ends {name}')
    cards = (textwrap.fill(line, _WIDTH, subsequent_indent='+ ', break_long_words=False, break_on_hyphens=False)
             for line in lines)
    return (comment(statement(model, ports, _ADVICE), '*') + '\n'.join(cards) + '\n').encode()


def _sources(node: str, weights: np.ndarray, signals: Sequence[str]) -> Iterator[str]:
    """Yield the sources that feed the weighted sum of the signals into the node."""
    for j in np.flatnonzero(weights).tolist():
        yield f'G{node}_{j + 1} 0 {node} {signals[j]} 0 {float(weights[j])!r}'
