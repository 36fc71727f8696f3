"""A table of loads: which of its columns is the time, and which is each input.

Columns are matched to the inputs by their names, as far as a header tells, and else taken in their order. The time is
converted to seconds. The units of the inputs are compared, but not converted.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymor_inhom._base import checks
from pymor_inhom._base.logs import get_logger
from pymor_inhom._export.names import identifier
from pymor_inhom._problem.channels import split_label
from pymor_inhom.io._tables.headings import is_remark_name
from pymor_inhom.io._tables.table import read_table
from pymor_inhom.models import ReducedModel

_SECONDS = {
    '': 1.0, 's': 1.0, 'sec': 1.0, 'second': 1.0, 'seconds': 1.0,
    'ms': 1e-3, 'us': 1e-6, 'µs': 1e-6, 'μs': 1e-6, 'ns': 1e-9,
    'min': 60.0, 'h': 3600.0,
}
_SAME_SAMPLE = 0.01  # in samples; a table may give their times to a few digits only

_logger = get_logger('pymor_inhom.simulate')


@dataclass(frozen=True, eq=False)
class LoadTable:
    """The `inputs`, one column for each of the `times` in seconds. The `sources` name their columns in the table."""

    times: np.ndarray
    inputs: np.ndarray
    sources: list[str]


class _NamedColumns(NamedTuple):
    """The column of each input and that of the time, or `None` where the header names none."""

    inputs: list[int | None]
    time: int | None


def read_load(path: Path, rom: ReducedModel) -> LoadTable:
    """Read the load for a model's inputs."""
    labels = rom.channels.labels('inputs', rom.dim_input)
    table = read_table(path, partial(_needed_columns, labels=labels, path=path))
    values = table.values
    header = table.margins.column_names

    named = _named_columns(header, labels, path)
    time_column = 0 if named.time is None else named.time
    columns = [j for j in named.inputs if j is not None]
    all_named = len(set(columns) - {time_column}) == len(labels)
    if not all_named:
        columns = [j for j in range(values.shape[1]) if j != time_column]
        if not _agree(named.inputs, columns):
            has = f'the columns {", ".join(header)}' if header else f'{values.shape[1]} columns'
            raise ValueError(f'{path} needs a column for the time and one for each input ({", ".join(labels)}), but it '
                             f'has {has}.')
        if header and rom.channels.inputs:
            _logger.warning(f'The header of {path} does not name all inputs, so its columns are taken in their order.')

    if header:
        time_name = header[time_column]
        sources = [header[j] for j in columns]
        for label, name in zip(labels, sources, strict=True):
            _check_unit(label, name, table.units, path)
    else:
        time_name = ''
        sources = [f'column {j + 1}' for j in columns]

    checks.check_magnitude(values[:, [time_column, *columns]], f'a number in {path}')
    times = values[:, time_column] * _seconds_per_unit(time_name, table.units, path)
    _check_times(times, rom.sampling_time, path)
    return LoadTable(times, values[:, columns].T, sources)


def _needed_columns(header: Sequence[str], labels: Sequence[str], path: Path) -> set[int] | None:
    """Return the columns that must hold numbers, if the header tells."""
    named = _named_columns(header, labels, path)
    inputs = {j for j in named.inputs if j is not None}
    candidates = {j for j, name in enumerate(header) if j in inputs or not is_remark_name(name)}
    if len(inputs) < len(labels):
        if len(candidates) > len(labels) + 1:
            return None
        return candidates
    if named.time is not None:
        return inputs | {named.time}
    # Any column before the inputs may turn out to be the first one with numbers.
    first_input = min(inputs, default=0)
    return inputs | {j for j in candidates if j <= first_input}


def _named_columns(header: Sequence[str], labels: Sequence[str], path: Path) -> _NamedColumns:
    inputs: list[int | None] = []
    for label in labels:
        if labels.count(label) == 1:
            inputs.append(_column_of(label, header, path))
        else:  # A name cannot tell such inputs apart.
            inputs.append(None)
    for j, name in enumerate(header):
        if j not in inputs and _is_time(name):
            return _NamedColumns(inputs, time=j)
    return _NamedColumns(inputs, time=None)


def _column_of(label: str, header: Sequence[str], path: Path) -> int | None:
    """Return the column that names an input. An exact name wins over a similar one."""
    for matches in (_is_same, _has_same_name, _is_similar):
        columns = [j for j, heading in enumerate(header) if matches(heading, label)]
        if len(columns) > 1:
            raise ValueError(f'{path} has {len(columns)} columns that could be the input {label}. Keep one of them.')
        if columns:
            return columns[0]
    return None


def _is_same(heading: str, label: str) -> bool:
    return heading == label


def _has_same_name(heading: str, label: str) -> bool:
    """Compare the two without their units."""
    heading_name, _ = _split_heading(heading)
    label_name, _ = split_label(label)
    return heading_name == label_name


def _is_similar(heading: str, label: str) -> bool:
    """Compare the two without case and punctuation. The name that an export gives the input counts too."""
    if _is_time(heading):
        return False
    heading_name, _ = _split_heading(heading)
    label_name, _ = split_label(label)
    spellings = {_words(label_name), _words(label), _words(identifier(label_name, ''))} - {''}
    return _words(heading) in spellings or _words(heading_name) in spellings


def _is_time(heading: str) -> bool:
    """Tell 'time' and 't', but not 'T', which is a temperature more often."""
    first_word, _, _ = _words(heading).partition(' ')
    name, _ = _split_heading(heading)
    return first_word == 'time' or name == 't'


def _split_heading(heading: str) -> tuple[str, str]:
    """Like `split_label`, but a heading may also have its unit in round brackets, or after a slash or 'in'."""
    match = re.fullmatch(r'(.*\S)(?:\s*\(([^()]*)\)|\s+(?:/|in)\s+(\S+))\s*', heading)
    if not match:
        return split_label(heading)
    name, in_brackets, after_word = match.groups(default='')
    return name, (in_brackets + after_word).strip()


def _words(text: str) -> str:
    """Return what remains of a text without its case and punctuation."""
    return ' '.join(re.findall(r'[^\W_]+', text.casefold()))


def _agree(named: list[int | None], columns: list[int]) -> bool:
    """Tell if there is one of the `columns` for each input, and none of the `named` inputs is elsewhere."""
    if len(named) != len(columns):
        return False
    return all(j is None or j == column for j, column in zip(named, columns, strict=True))


def _check_unit(label: str, heading: str, row_of_units: Mapping[str, str], path: Path) -> None:
    """Refuse another unit than the input's in the heading, and warn of one in the row below."""
    _, unit = split_label(label)
    if not unit:
        return
    _, in_heading = _split_heading(heading)
    if in_heading not in ('', unit) and heading != label:
        raise ValueError(f'{path} has the column {heading}, but the input is {label}. Units are not converted.')
    below = row_of_units.get(heading, '')
    if below not in ('', unit):
        _logger.warning(f'{path} has {heading} in {below}, but the input is {label}. Units are not converted.')


def _seconds_per_unit(heading: str, row_of_units: Mapping[str, str], path: Path) -> float:
    """Return the unit of the time's column. It is written as in 'time [ms]' or 'time_ms', or in the row below."""
    _, unit = _split_heading(heading)
    words = _words(heading).split()
    if not unit and len(words) > 1 and words[-1] in _SECONDS:
        unit = words[-1]

    below = row_of_units.get(heading, '')
    if not unit and below in _SECONDS:
        unit = below
    elif below and _SECONDS.get(below) != _SECONDS.get(unit):
        _logger.warning(f'{path} has the unit {below} under {heading}, but the times are taken in {unit or "s"}.')

    if unit not in _SECONDS:
        raise ValueError(f'{path} must have the time in its first column or under the name time, in s, ms, us, ns, min '
                         f'or h, but that column is {heading}.')
    return _SECONDS[unit]


def _check_times(times: np.ndarray, sampling_time: float, path: Path) -> None:
    if times[0] < 0:
        raise ValueError(f'the model starts at time zero, but {path} starts at {times[0]:g}.')
    decreases = np.flatnonzero(np.diff(times) < 0)
    if len(decreases):
        row = decreases[0]
        raise ValueError(f'the times in {path} must not decrease, but {times[row + 1]:g} follows {times[row]:g}.')

    if sampling_time:
        samples = times / sampling_time
        checks.check_steps(samples.max(), f'the last time in {path}')
        between = times[np.abs(samples - np.round(samples)) > _SAME_SAMPLE]
        if len(between):
            raise ValueError(f'the model is discrete, so the times in {path} must be multiples of {sampling_time:g} s, '
                             f'but {between[0]:g} is not.')
    if times[0] > 0:
        _logger.warning(f'The model starts at time zero, so the first row of {path} holds until {times[0]:g} s.')
