"""The pictures of `simulate` and of `compare`. No other part of the command loads matplotlib, which is slow."""

import warnings
from math import ceil, sqrt
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.text import plain, rounded_up
from pymor_inhom._base.writing import replacing
from pymor_inhom._export.ports import Port
from pymor_inhom.cli._response.load_run import LoadRun
from pymor_inhom.cli._trial import Trial, TrialResult

_MOST_OUTPUTS = 48  # more would not be legible
_ERROR_COLOUR = 'C0'  # of all that a comparison has simulated


def draw_run(run: LoadRun, path: Path) -> None:
    """Draw each output with the band in which the full model's must lie."""
    ports = run.ports.outputs[:_MOST_OUTPUTS]
    if len(ports) < len(run.ports.outputs):
        get_logger('pymor_inhom.simulate').warning(f'The picture shows the first {_MOST_OUTPUTS} outputs only.')
    times, outputs, errors = run.refined()

    columns = ceil(sqrt(len(ports) / 6))
    rows = ceil(len(ports) / columns)
    figure = Figure(figsize=(10 * columns, 1 + 2 * rows), layout='constrained')
    grid = figure.add_gridspec(rows, 2 * columns, width_ratios=[2, 1] * columns)
    for k, port in enumerate(ports):
        left = figure.add_subplot(grid[2 * k])
        right = figure.add_subplot(grid[2 * k + 1])
        _draw_output(left, right, port, times, outputs[k], errors[k])
        if k + columns >= len(ports):  # Nothing is drawn below these.
            left.set_xlabel('time [s]')
            right.set_xlabel('time [s]')
    figure.legend(*left.get_legend_handles_labels(), loc='outside upper center', ncols=2)

    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'Glyph .* missing')
        _save(figure, path, dpi=100)


def _draw_output(left: Axes, right: Axes, port: Port, times: np.ndarray, y: np.ndarray, error: np.ndarray) -> None:
    """Draw the output in its band. That is mostly thinner than the line, so it is drawn once more on the `right`."""
    left.plot(times, y, linewidth=1.2, label='reduced model')
    left.set_ylabel(plain(port.label), parse_math=False)
    title = 'no bound of the error'
    if np.isfinite(error).all():
        title = f'error at most {rounded_up(error.max())} {plain(port.unit)}'
    right.set_title(title, fontsize='medium', parse_math=False)
    for axes, centre in ((left, y), (right, 0)):
        axes.fill_between(times, centre - error, centre + error, color='C1', alpha=0.5, linewidth=0,
                          label='band in which the full model lies')
        axes.grid(alpha=0.3)


def draw_comparison(title: str, trial: Trial, results: dict[str, TrialResult], path: Path) -> None:
    """Draw each method's error over time, and two norms of it beside their bounds. The keys name the methods."""
    figure = Figure(figsize=(13, 2 + 0.45 * len(results)), layout='constrained')
    figure.suptitle(plain(title), parse_math=False)
    time_axes, max_axes, l2_axes = figure.subplots(1, 3, sharey=True)
    _draw_over_time(time_axes, trial, results)
    _draw_bars(max_axes, 'max', results, [result.max_error for result in results.values()])
    _draw_bars(l2_axes, 'L2', results, [result.l2_error for result in results.values()])
    max_axes.set_title('largest error')
    l2_axes.set_title(f'$L_2$ error on $[0, {trial.T:g}]$')
    time_axes.set_yticks(range(len(results)), list(results))
    time_axes.set_ylim(len(results) - 0.5, -0.5)
    figure.legend(*l2_axes.get_legend_handles_labels(), ncols=3, loc='outside lower center', frameon=False)
    _save(figure, path, dpi=120)


def _draw_over_time(axes: Axes, trial: Trial, results: dict[str, TrialResult]) -> None:
    for row, result in enumerate(results.values()):
        if 0 < result.max_error < np.inf:
            bottom = row + 0.4  # The rows count downwards.
            top = bottom - 0.8 * result.errors / result.max_error
            axes.fill_between(trial.times, bottom, top, color=_ERROR_COLOUR, alpha=0.5, linewidth=1)
    axes.set(title='error over time, relative to its largest', xlabel='step' if trial.discrete else 'time')


def _draw_bars(axes: Axes, norm: str, results: dict[str, TrialResult], errors: list[float]) -> None:
    """Draw the errors as bars, with the bounds and the estimates that are in this norm."""
    rows = range(len(results))
    lengths = np.array([_positive(error) for error in errors])
    bounds = np.full(len(results), np.nan)
    estimates = np.full(len(results), np.nan)
    for row, result in enumerate(results.values()):
        if result.norm == norm:
            bounds[row] = _positive(result.bound)
            estimates[row] = _positive(result.estimate)

    axes.barh(rows, lengths, 0.6, color=_ERROR_COLOUR, alpha=0.5, label='simulated error')
    axes.plot(estimates, rows, 'o', color='C1', label='estimate for this start')
    axes.plot(bounds, rows, '|', color='black', markersize=16, markeredgewidth=2, label='bound')
    for row, error in zip(rows, errors, strict=True):
        axes.text(0.01, row, f'{error:.2g}', transform=axes.get_yaxis_transform(), va='center')

    shown = np.concatenate([bounds, estimates, lengths])
    shown = shown[np.isfinite(shown)]
    if len(shown):
        axes.set(xscale='log', xlim=(shown.min() / 10, shown.max() * 2))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(axis='x', alpha=0.3)
    axes.tick_params(left=False)


def _positive(value: float | None) -> float:
    """Return what a logarithmic axis can show, and else NaN, which leaves a gap."""
    if value is not None and 0 < value < np.inf:
        return value
    return np.nan


def _save(figure: Figure, path: Path, dpi: int) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=dpi)
