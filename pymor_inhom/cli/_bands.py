"""The picture of a simulation: each output with the band in which the full model's must lie."""

import warnings
from math import ceil, sqrt
from pathlib import Path

import numpy as np

from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.text import plain, rounded_up
from pymor_inhom._base.writing import replacing
from pymor_inhom.cli._simulation import Run

_POINTS = 1000  # that are added between the rows of a short load, whose response is not linear there
_MOST_OUTPUTS = 48  # more would not be legible
_FORMATS = ('.png', '.pdf', '.svg')


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f'--plot must end in one of {", ".join(_FORMATS)}, got {path}.')


def draw(run: Run, path: Path) -> None:
    from matplotlib.figure import Figure  # slow to load, and not needed without --plot

    ports = run.ports.outputs[:_MOST_OUTPUTS]
    if len(ports) < len(run.ports.outputs):
        get_logger('pymor_inhom.simulate').warning(f'The picture shows the first {_MOST_OUTPUTS} outputs only.')
    times, outputs, errors = _resolved(run)
    columns = ceil(sqrt(len(ports) / 6))
    rows = ceil(len(ports) / columns)
    figure = Figure(figsize=(10 * columns, 1 + 2 * rows), layout='constrained')
    grid = figure.add_gridspec(rows, 2 * columns, width_ratios=[2, 1] * columns)
    for k, (port, y, error) in enumerate(zip(ports, outputs, errors, strict=False)):
        # The band is mostly thinner than the line, so it is drawn once more on its own.
        left, right = figure.add_subplot(grid[2 * k]), figure.add_subplot(grid[2 * k + 1])
        left.plot(times, y, linewidth=1.2, label='reduced model')
        left.set_ylabel(plain(port.label), parse_math=False)
        right.set_title(f'error at most {rounded_up(error.max())} {plain(port.unit)}' if np.isfinite(error).all() else
                        'no bound of the error', fontsize='medium', parse_math=False)
        for axes, centre in ((left, y), (right, 0)):
            axes.fill_between(times, centre - error, centre + error, color='C1', alpha=0.5, linewidth=0,
                              label='band in which the full model lies')
            axes.set_xlabel('time [s]' if k + columns >= len(ports) else '')
            axes.grid(alpha=0.3)
    figure.legend(*left.get_legend_handles_labels(), loc='outside upper center', ncols=2)
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'Glyph .* missing')
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def _resolved(run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return times that are dense enough to draw, with the outputs and the error bounds."""
    times, inputs, sampling_time = run.load.times, run.load.inputs, run.rom.sampling_time
    if np.diff(times, prepend=0).max() <= times[-1] / _POINTS:
        return times, run.outputs, run.errors
    more = np.linspace(0, times[-1], _POINTS + 1)
    more = np.setdiff1d(np.round(more / sampling_time) * sampling_time if sampling_time else more, times)
    places = np.searchsorted(times, more)
    between = np.reshape([np.interp(more, times, row) for row in inputs], (len(inputs), len(more)))
    times = np.insert(times, places, more)
    return times, *run.response(times, np.insert(inputs, places, between, axis=1))
