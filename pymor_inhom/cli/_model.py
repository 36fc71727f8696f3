"""The model that a command works on: opening it, checking the options against it, and describing it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu

from pymor_inhom._base import checks
from pymor_inhom._base.text import rounded_up
from pymor_inhom._certificate.words import norm_guarantee, peak_guarantee
from pymor_inhom._master.sharing import masters_of
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._problem.channels import channels_of
from pymor_inhom._problem.conversion import labelled
from pymor_inhom._problem.problem import pose
from pymor_inhom._problem.system import System
from pymor_inhom._problem.time_stepping import DEFAULT_STEPS
from pymor_inhom.cli._console import say, working
from pymor_inhom.cli._options import (
    Range,
    Source,
    as_initial,
    as_names,
    as_parameters,
    as_places,
    as_rayleigh,
    fixed_parameters,
)
from pymor_inhom.io import load
from pymor_inhom.io._assembly.options import checked_options
from pymor_inhom.io._files import listing
from pymor_inhom.io._reading import Reading, read
from pymor_inhom.models import ReducedModel

_LISTED_LABELS = 12  # labels of each kind in a summary


def open_model(path: Path, source: Source, *, needs_sensors: bool = True) -> Reading:
    """Read a model and its initial states, and say what was taken for what. A parameter with one value is fixed."""
    if source.sampling_time:
        checks.number(source.sampling_time, '--sampling-time', least=0)
        checks.scale(source.sampling_time, '--sampling-time')
    rayleigh = as_rayleigh(source.rayleigh)
    if rayleigh is not None:
        checks.check_magnitude(rayleigh, '--rayleigh')
    parameters = as_parameters(source.parameter)
    for name, limits in parameters:
        checks.check_magnitude(limits, f'--parameter {name}')
    options = checked_options(
        sampling_time=source.sampling_time,
        names=as_names(source.names),
        symmetric=source.symmetric,
        loads=as_places(source.loads, '--loads'),
        sensors=as_places(source.sensors, '--sensors'),
        fixed=as_places(source.fixed, '--fixed'),
        rayleigh=rayleigh,
        parameters=[name for name, _ in parameters],
        needs_sensors=needs_sensors,
    )

    with working(f'Reading {path}') as notes:
        reading = read(path, options, as_initial(source.initial))
    say(' '.join(note for note in notes if note))

    fom = reading.fom
    values = fixed_parameters(source.parameter)
    if values:
        mu = Mu(values)
        fom = fom.with_(**{name: _at_values(getattr(fom, name), mu) for name in 'ABCDE'})
    return replace(reading, fom=with_labels(fom, reading.X0, source))


def _at_values(operator: Operator, mu: Mu) -> Operator:
    """Return an operator that was read from terms, with some of its parameters fixed."""
    if not operator.parametric:
        return operator
    coefficients = []
    for coefficient in operator.coefficients:
        if getattr(coefficient, 'parameter', None) in mu:
            coefficient = coefficient.evaluate(mu)
        coefficients.append(coefficient)
    operator = operator.with_(coefficients=coefficients)
    if operator.parametric:
        return operator
    return operator.assemble()


def open_saved(path: Path, inputs: list[str] | None, outputs: list[str] | None,
               coefficients: list[str] | None) -> ReducedModel:
    """Return a reduced model, with these labels in place of its own."""
    with working(f'Reading {path}'):
        return load(path).with_channels(inputs=inputs, outputs=outputs, coefficients=coefficients)


def with_labels(fom: LTIModel, X0: np.ndarray | None, source: Source) -> LTIModel:
    """Return the model with the labels that the options give."""
    given = {'inputs': source.input_label, 'outputs': source.output_label, 'coefficients': source.coefficient_label}
    for kind, count in _channel_counts(fom, X0).items():
        labels = given[kind]
        if labels is not None and len(labels) != count:
            option = f'--{kind.removesuffix("s")}-label'
            raise ValueError(f'give one {option} for each of the {count} {kind}, not {len(labels)}.')
    return labelled(fom, **given)


def with_horizon(fom: LTIModel, T: float, x0: np.ndarray | None = None, steps: int = DEFAULT_STEPS) -> LTIModel:
    """Return a copy of the model that ends at `T` and starts at `x0`."""
    stepper = None
    if fom.sampling_time == 0:
        stepper = ImplicitMidpointTimeStepper(steps)
    start = None
    if x0 is not None:
        start = fom.solution_space.from_numpy(x0.reshape(-1, 1))
    return fom.with_(T=T, time_stepper=stepper, initial_data=start)


def system_of(fom: LTIModel) -> System:
    """Return what holds the model without its algebraic equations, or raise what every reductor would."""
    return masters_of(pose(fom, None)).system


def count_starts(X0: np.ndarray | None) -> int:
    return 0 if X0 is None else X0.shape[1]


def _channel_counts(fom: LTIModel, X0: np.ndarray | None) -> dict[str, int]:
    return {'inputs': fom.dim_input, 'outputs': fom.dim_output, 'coefficients': count_starts(X0)}


def require_response(fom: LTIModel, X0: np.ndarray | None) -> None:
    if fom.dim_input == 0 and (X0 is None or not X0.any()):
        raise ValueError('the model has no input and no initial state, so its output is zero. Pass --initial.')


def check_horizon(horizon: float | None, fom: LTIModel) -> float | None:
    if horizon is None:
        return None
    horizon = checks.scale(horizon, '--horizon')
    return checks.horizon(horizon, discrete=fom.sampling_time > 0)


def check_ranges(fom: LTIModel, X0: np.ndarray | None, inputs: list[Range], coefficients: list[Range]) -> list[Range]:
    """Check the ranges and their numbers, and return those of the coefficients."""
    checks.check_magnitude(inputs, '--input')
    checks.check_magnitude(coefficients, '--coefficient')
    count = count_starts(X0)
    if count == 1 and not coefficients:
        coefficients = [(1.0, 1.0)]
    if len(inputs) != fom.dim_input:
        raise ValueError(f'give one --input range for each of the {fom.dim_input} inputs, not {len(inputs)}.')
    if len(coefficients) != count:
        raise ValueError(f'give one --coefficient range for each of the {count} columns of X0, not '
                         f'{len(coefficients)}.')
    return coefficients


def ask_for_parameters(fom: LTIModel, placeholder: str) -> str:
    """Return a request for the parameters, as a sentence without its subject."""
    count = sum(fom.parameters.values())
    noun = 'parameters' if count > 1 else 'parameter'
    return f'has terms for {count} {noun}. Give each in turn as --parameter NAME={placeholder}.'


def summary(model: LTIModel, X0: np.ndarray | None) -> str:
    """Return the name, the order and the channels of a full or a reduced model."""
    time = 'continuous time'
    if model.sampling_time > 0:
        time = f'discrete time with steps of {model.sampling_time:g}'

    listed = {}
    for kind, count in _channel_counts(model, X0).items():
        listed[kind] = str(count)
        labels = getattr(channels_of(model), kind)
        if labels:
            listed[kind] += f' ({listing(labels, _LISTED_LABELS)})'
    return (f'{model.name}: order {model.order}, {time}. Inputs: {listed["inputs"]}, outputs: {listed["outputs"]}, '
            f'initial states: {listed["coefficients"]}.')


def saved_guarantee(rom: ReducedModel) -> str:
    """State the guarantee that a model was reduced for."""
    certificate = rom.certificate
    if certificate.inputs is None or certificate.coefficients is None:
        return a_priori_guarantee(rom)
    inputs = _as_pairs(certificate.inputs)
    coefficients = _as_pairs(certificate.coefficients)
    field_error = None if certificate.field is None else rom.field_error().max()
    return guarantee_in_ranges(rom, rom.peak_error(), inputs, coefficients, certificate.horizon, field_error)


def _as_pairs(ranges: Ranges) -> list[Range]:
    return list(zip(ranges.low, ranges.high, strict=True))


def guarantee_in_ranges(rom: ReducedModel, errors: np.ndarray, inputs: list[Range], coefficients: list[Range],
                        T: float, field_error: float | None) -> str:
    """State the peak `errors` that the model has in these ranges, up to `T`, and that of its field if it has one."""
    certificate = rom.certificate
    text = peak_guarantee(errors, rom.channels, inputs, coefficients, certificate.box, T,
                          discrete=rom.sampling_time > 0)
    if certificate.field is None or field_error is None:
        return text
    entries = 'displacements' if certificate.field.is_displacement else 'entries'
    text += (f' In the same cases, none of the {len(certificate.field)} {entries} of the field is off by more than '
             f'{rounded_up(field_error)}.')
    if certificate.box:
        text += ' Over the parameters, this bound too is searched, not proved.'
    return text


def a_priori_guarantee(rom: ReducedModel) -> str:
    return norm_guarantee(rom.error_bound, has_input=rom.dim_input > 0, has_starts=count_starts(rom.X0) > 0)
