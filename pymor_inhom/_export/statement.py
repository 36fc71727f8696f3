"""What every exported file says of its model: the ports, the bound, and the ranges for which that holds."""

import textwrap
from collections.abc import Iterable

import numpy as np

from pymor_inhom import __version__
from pymor_inhom._base.text import plain, rounded_up
from pymor_inhom._certificate.words import norm_guarantee
from pymor_inhom._export.hot_spot import HotSpot
from pymor_inhom._export.ports import Port, Ports
from pymor_inhom._export.record import ExportRecord

GENERATOR = f'pymor_inhom {__version__}'
_WIDTH = 110
_CONTINUATIONS = ('\\', '??/')  # C and SPICE continue a line that ends in a backslash, which C also spells ??/


def statement(model: ExportRecord, ports: Ports, *notes: str) -> list[str]:
    """Return lines of printable text. The `notes` of the format come last, one paragraph each."""
    timing = 'continuous time'
    if model.sampling_time:
        timing = f'one sample every {model.sampling_time:.15g}'
    lines = [f'Model "{model.lti.name}"', f'{model.order} states, {timing}. Written by {GENERATOR}.']

    sections = [
        _table('Inputs', ports.inputs, map(_values, ports.inputs)),
        _table('Parameters', ports.parameters, map(_values, ports.parameters)),
        _table('Coefficients z of the start X0 z', ports.coefficients, map(_values, ports.coefficients)),
        _table('Outputs', ports.outputs, _bounds(model, ports)),
    ]
    for paragraph in (_guarantee(model, ports), *notes):
        sections.append(textwrap.wrap(paragraph, _WIDTH, break_on_hyphens=False))

    for section in sections:
        if section:
            lines += ['', *section]
    return [plain(line) for line in lines]


def hot_spot_note(model: ExportRecord, ports: Ports, hot_spot: HotSpot, name: str) -> str:
    """Return the paragraph on the hot spot, which the file calls `name`."""
    text = f'Hot spot: {name} is the largest of all {hot_spot.field_size} entries of the field.'
    if len(hot_spot) < hot_spot.field_size:
        text = (f'Hot spot: {name} is the largest of {len(hot_spot)} of the {hot_spot.field_size} entries of the '
                'field.')
    if model.field is not None and model.field.is_displacement:
        text += ' These are the components of the displacements, with their signs.'
    if hot_spot.bound is None or hot_spot.field_bound is None:
        return text + ' It has no bound of its error.'

    text += (f" It differs from the largest entry of the full model's field by at most {rounded_up(hot_spot.bound)}, "
             'for the same times, starts and inputs as in the guarantee.')
    if ports.parameters:
        text += (" That is the largest bound of the field's entries. As for the outputs, it is proved at each value of "
                 'the parameters, and its largest over their ranges is searched, not proved.')
    elif len(hot_spot) < hot_spot.field_size:
        text += (f" This is proved. It is the field's bound of {rounded_up(hot_spot.field_bound)}, plus a slack for "
                 'the entries that are left out. Outside the ranges, one of those may be far larger.')
    return text


def comment(lines: Iterable[str], mark: str) -> str:
    """Return the lines behind the mark of a comment."""
    text = ''
    for line in lines:
        if line.endswith(_CONTINUATIONS):
            line += ' .'
        text += f'{mark} {line}'.rstrip() + '\n'
    return text


def _table(title: str, ports: list[Port], remarks: Iterable[str]) -> list[str]:
    if not ports:
        return []
    labels = [plain(f'"{port.label}"') for port in ports]
    name_width = max(len(port.name) for port in ports)
    label_width = max(len(label) for label in labels)
    lines = [f'{title}:']
    for port, label, remark in zip(ports, labels, remarks, strict=True):
        lines.append(f'  {port.name:{name_width}}  {label:{label_width}}  {remark}'.rstrip())
    return lines


def _values(port: Port) -> str:
    default = f'by default {port.default:.15g}'
    if port.limits is None:
        return default
    low, high = port.limits
    if low == high:
        return f'fixed at {low:.15g}; {default}'
    return f'from {low:.15g} to {high:.15g}; {default}'


def _bounds(model: ExportRecord, ports: Ports) -> list[str]:
    """Return the remark on each output."""
    if not ports.has_limits:
        return [''] * len(ports.outputs)
    assert model.peak_error is not None  # only a reductor gives ranges
    remark = ' (searched over the parameters)' if ports.parameters else ''
    return [f'error at most {rounded_up(error)}{remark}' for error in model.peak_error()]


def _guarantee(model: ExportRecord, ports: Ports) -> str:
    if ports.has_limits:
        text = _peak_guarantee(model)
    elif model.error_bound:
        text = norm_guarantee(model.error_bound, has_input=bool(ports.inputs), has_starts=model.X0.shape[1] > 0)
        text += (' This holds for inputs and coefficients of any size. The model was reduced without ranges, so it has '
                 'no bound of the error at each instant.')
        if ports.has_own_start:
            text += f' The bound is for {ports.coefficients[-1].name} = 0.'
    else:
        text = 'This model has no bound of its error, and no ranges for which one holds.'

    if model.mu:
        values = ', '.join(f'{name} = {model.mu[name].tolist()}' for name in model.mu)
        text += f' The full model was taken at {values}.'
    if model.start_is_parametric:
        text += " The model's own start depends on parameters, and is left out."
    return text


def _peak_guarantee(model: ExportRecord) -> str:
    if np.isinf(model.horizon):
        when = 'at all times'
    elif model.sampling_time:
        when = f'up to sample {model.horizon:.15g}'
    else:
        when = f'up to time {model.horizon:.15g}'
    text = (f"Guarantee: each output differs from the full model's by at most the bound above, {when}, for every start "
            'and every course of the inputs within the ranges above. Outside them it does not hold.')
    if model.box:
        text += (' It is for parameters that stay constant during a run. The bound at each of their values is proved. '
                 'The figure above is the largest that a search of their ranges found: it is searched, not proved.')
    return text
