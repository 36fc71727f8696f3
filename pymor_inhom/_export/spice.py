"""A SPICE subcircuit. Each state is the voltage of a capacitor, which controlled current sources charge.

A network of resistors and capacitors alone would need negative ones, and could not hold oscillating poles.
"""

import textwrap

import numpy as np

from pymor_inhom._export.modal import decoupled, rates
from pymor_inhom._export.names import identifier
from pymor_inhom._export.ports import Ports, ports_of
from pymor_inhom._export.record import ExportRecord
from pymor_inhom._export.statement import comment, statement
from pymor_inhom._problem.dense_model import DenseModel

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
_NO_HOT_SPOT = "The model's field is left out. Export it as .c or .fmu for the hot spot."


def spice_file(model: ExportRecord, stem: str, dt: float | None) -> bytes:
    """Return the netlist of the subcircuit."""
    if model.sampling_time:
        raise ValueError('A SPICE circuit runs in continuous time, but the model is discrete. Export it as .c or .fmu.')
    if dt is not None:
        raise ValueError('A SPICE subcircuit takes no dt: the simulator chooses its steps.')
    ports = ports_of(model, _RESERVED)
    system, blocks = decoupled(model, ports)
    name = identifier(stem, 'model')

    # Inner nodes are numbers, so that no pin can have the name of one.
    state_nodes = [str(i + 1) for i in range(model.order)]
    signals = state_nodes + [port.name for port in ports.inputs]
    capacitances = 1 / rates(system, blocks, model.horizon)  # so that currents are of size one too
    cards = [
        _first_card(name, ports),
        *_state_cards(system, ports, signals, capacitances),
        *_output_cards(system, ports, signals),
        f'.ends {name}',
    ]

    notes = [_ADVICE]
    if model.field is not None:
        notes.append(_NO_HOT_SPOT)
    text = comment(statement(model, ports, *notes), '*')
    for card in cards:
        text += textwrap.fill(card, _WIDTH, subsequent_indent='+ ', break_long_words=False, break_on_hyphens=False)
        text += '\n'
    return text.encode()


def _first_card(name: str, ports: Ports) -> str:
    """Return the card with the pins, and with the coefficients as parameters."""
    words = ['.subckt', name]
    words += [port.name for port in ports.inputs + ports.outputs]
    if ports.coefficients:
        words.append('params:')
        words += [f'{port.name}={port.default!r}' for port in ports.coefficients]
    return ' '.join(words)


def _state_cards(system: DenseModel, ports: Ports, signals: list[str], capacitances: np.ndarray) -> list[str]:
    """Return for each state a capacitor, the sources that charge it, and its voltage at the start."""
    currents = np.hstack([system.A, system.B]) * capacitances[:, None]
    cards = []
    for i, capacitance in enumerate(capacitances.tolist()):
        node = signals[i]
        cards.append(f'C{node} {node} 0 {capacitance!r}')
        cards += _current_sources(node, currents[i], signals)

        weights = system.X0[i].tolist()
        terms = [f'({weight!r})*{port.name}' for weight, port in zip(weights, ports.coefficients, strict=True)]
        start = ' + '.join(terms) or '0'
        cards.append(f'.ic v({node})={{{start}}}')
    return cards


def _output_cards(system: DenseModel, ports: Ports, signals: list[str]) -> list[str]:
    """Return for each output a resistor in which currents add up, and a source that puts its voltage on the pin."""
    weights = np.hstack([system.C, system.D])
    cards = []
    for k, port in enumerate(ports.outputs):
        node = str(system.order + k + 1)
        gain = float(np.abs(weights[k]).max())
        if gain == 0:
            gain = 1.0
        cards.append(f'R{node} {node} 0 1')
        cards += _current_sources(node, weights[k] / gain, signals)
        cards.append(f'E{node} {port.name} 0 {node} 0 {gain!r}')
    return cards


def _current_sources(node: str, weights: np.ndarray, signals: list[str]) -> list[str]:
    """Return the sources that feed the weighted sum of the signals into the node."""
    used = np.flatnonzero(weights).tolist()
    return [f'G{node}_{j + 1} 0 {node} {signals[j]} 0 {float(weights[j])!r}' for j in used]
