"""A saved model's response to a load, with the bound of its error: as a table, and in words."""

import csv
import io
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from pymor_inhom._base import checks
from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.text import plain, rounded_up
from pymor_inhom._base.writing import replacing
from pymor_inhom._export.ports import Port, ports_of
from pymor_inhom._export.record import ExportRecord
from pymor_inhom.cli._console import say, table
from pymor_inhom.cli._response.field_run import FieldRun
from pymor_inhom.cli._response.hot_spot import HotSpot, find_hot_spot
from pymor_inhom.cli._response.load_table import LoadTable
from pymor_inhom.models import ReducedModel
from pymor_inhom.simulation import simulate

_DRAWN_STEPS = 1000  # a picture adds times between the rows of a short load, whose response is not linear there
_STILL_BOUNDED = 'The guarantee of the model does not cover this, but the error bounds of this run do.'

_logger = get_logger('pymor_inhom.simulate')


class LoadRun:
    """Simulates at once. `outputs` and `errors` have a row for each output, and a column for each time of the load."""

    def __init__(self, rom: ReducedModel, load: LoadTable, coefficients: list[float] | None,
                 mu: Mapping[str, list[float]] | None) -> None:
        self._rom = rom
        self._load = load
        self._mu = mu
        self._record = ExportRecord.of(rom)
        self.ports = ports_of(self._record)
        self._z0 = self._start(coefficients)
        self.outputs, self.errors = self._response(load.times, load.inputs)
        if np.isinf(self.errors).all():
            _logger.warning('The model has no bound of its error on this load, so the bounds are infinite.')
        else:
            self._warn_beyond_the_guarantee()

        self._field_run: FieldRun | None = None
        self._hot_spot: HotSpot | None = None
        if rom.certificate.field is not None:
            self._field_run = FieldRun(rom, self._model_times(load.times), load.inputs, self._z0, mu)
            self._hot_spot = find_hot_spot(self._field_run)

    def _start(self, given: list[float] | None) -> list[float] | None:
        """Return the coefficients, or `None` for a start of the model's own that has none."""
        ports = self.ports.basis_coefficients
        if given:
            if len(given) != len(ports):
                raise ValueError(f'give one --coefficient for each of the {len(ports)} columns of X0, not '
                                 f'{len(given)}.')
            checks.bounded_array(given, '--coefficient')
            return given
        if not ports or self.ports.has_own_start or self._record.start_is_parametric:
            return None

        defaults = [port.default for port in ports]
        all_fixed = all(port.limits and port.limits[0] == port.limits[1] for port in ports)
        if not all_fixed:
            _logger.warning(f'There is no --coefficient, so the start is {_listed(ports, defaults)}.')
        return defaults

    def _model_times(self, seconds: np.ndarray) -> np.ndarray:
        """Return the times as the model counts them, which is in steps if it is discrete."""
        if self._rom.sampling_time:
            return np.round(seconds / self._rom.sampling_time)
        return seconds

    def _response(self, times: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs and their error bounds, for times in seconds."""
        rom = self._rom
        times = self._model_times(times)
        start_is_known = bool(self._z0) or self._record.start_is_certified
        if rom.certificate.has_master and start_is_known:
            return simulate(rom, times, inputs, z0=self._z0, mu=self._mu, return_error=True)
        outputs = simulate(rom, times, inputs, z0=self._z0, mu=self._mu)
        return outputs, np.full_like(outputs, np.inf)

    def _warn_beyond_the_guarantee(self) -> None:
        sentences = []
        for port, values in zip(self.ports.inputs, self._load.inputs, strict=True):
            sentences.append(_excess(port, values))
        for port, value in zip(self.ports.coefficients, self._z0 or [], strict=False):
            sentences.append(_excess(port, np.array([value])))

        last = self._load.times[-1]
        end = self._record.end_time
        if last > end and not np.isclose(last, end, atol=0):
            sentences.append(f'The load lasts beyond the horizon of {end:g} s.')

        text = ' '.join(sentence for sentence in sentences if sentence)
        if text:
            _logger.warning(f'{text} {_STILL_BOUNDED}')

    def refined(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return times that are dense enough to draw, with the outputs and the error bounds."""
        times = self._load.times
        inputs = self._load.inputs
        if np.diff(times, prepend=0).max() <= times[-1] / _DRAWN_STEPS:
            return times, self.outputs, self.errors

        grid = np.linspace(0, times[-1], _DRAWN_STEPS + 1)
        sampling_time = self._rom.sampling_time
        if sampling_time:
            grid = np.round(grid / sampling_time) * sampling_time
        new_times = np.setdiff1d(grid, times)
        new_inputs = np.empty((len(inputs), len(new_times)))
        for j, signal in enumerate(inputs):
            new_inputs[j] = np.interp(new_times, times, signal)

        places = np.searchsorted(times, new_times)
        times = np.insert(times, places, new_times)
        inputs = np.insert(inputs, places, new_inputs, axis=1)
        outputs, errors = self._response(times, inputs)
        return times, outputs, errors

    def fields(self) -> Iterator[tuple[float, np.ndarray]]:
        """Yield each time with its field. A time series cannot repeat a time, so the last of such rows counts."""
        assert self._field_run is not None
        times = self._load.times
        for row in np.flatnonzero(np.diff(times, append=np.inf) > 0):
            yield float(times[row]), self._field_run.at(int(row))

    def write(self, path: Path) -> None:
        """Write the time, the outputs and their error bounds as CSV, and then any hot spot."""
        labels = [plain(port.label) for port in self.ports.outputs]
        header = ['time [s]']
        header += [_as_text_cell(label) for label in labels]
        header += [f'error bound of {label}' for label in labels]
        rows = (row.tolist() for row in np.vstack([self._load.times, self.outputs, self.errors]).T)
        spot = self._hot_spot
        if spot is not None:
            header += [spot.name, f'{spot.place_name} of {spot.name}', f'error bound of {spot.name}']
            spots = zip(rows, spot.values.tolist(), spot.places.tolist(), strict=True)
            rows = ([*row, value, place, spot.error] for row, value, place in spots)
        with replacing(path) as file:
            text = io.TextIOWrapper(file, 'utf-8', newline='')
            writer = csv.writer(text, lineterminator='\n')
            writer.writerow(header)
            writer.writerows(rows)
            text.detach()

    def report(self) -> None:
        """Say what was simulated, and print the extremes of each output."""
        times = self._load.times
        start = "the model's own start"
        if self._z0:
            start = _listed(self.ports.coefficients, self._z0)
        text = f'Simulated {len(times)} rows up to {times[-1]:g} s, from {start}.'
        for port, source in zip(self.ports.inputs, self._load.sources, strict=True):
            if source != port.label:
                text += f' The input {port.label} is {source}.'
        say(text)

        rows = []
        for port, y, error in zip(self.ports.outputs, self.outputs, self.errors, strict=True):
            rows.append(_extremes(port.label, y, error.max()))
        spot = self._hot_spot
        if spot is not None:
            rows.append(_extremes(spot.name, spot.values, spot.error))
        table('Over these rows', ['output', 'lowest', 'highest', 'last', 'error at most'], rows)
        if spot is not None:
            highest = spot.values.argmax()
            say(f'The {spot.name} peaks at {times[highest]:g} s, at the {spot.place_name} {spot.places[highest]}. Its '
                'bound holds for the whole field, from this start and for every load within the extremes of this one.')


def _extremes(label: str, values: np.ndarray, error: float) -> list[str]:
    return [label, f'{values.min():.6g}', f'{values.max():.6g}', f'{values[-1]:.6g}', rounded_up(error)]


def _excess(port: Port, values: np.ndarray) -> str:
    """Return a sentence on the value that is furthest outside the port's range, or nothing if all are inside."""
    if port.limits is None:
        return ''
    low, high = port.limits
    excess = np.maximum(low - values, values - high)
    if excess.max() <= 0:
        return ''
    allowed = f'{low:.15g}'
    if low != high:
        allowed += f' to {high:.15g}'
    return f'{port.label} reaches {values[excess.argmax()]:.15g}, outside its range of {allowed}.'


def _as_text_cell(label: str) -> str:
    """Keep a spreadsheet from taking a label that starts like a formula for one."""
    if label.lstrip().startswith(('=', '+', '-', '@')):
        return f"'{label}"
    return label


def _listed(ports: list[Port], values: list[float]) -> str:
    return ', '.join(f'{port.label} = {value:.15g}' for port, value in zip(ports, values, strict=False))
