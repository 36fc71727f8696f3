"""The picture of a comparison, with one row for each method."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from pymor_inhom._base.text import plain
from pymor_inhom._base.writing import replacing
from pymor_inhom.cli._trial import Result, Trial

_ERROR = 'C0'  # the colour of all that was simulated


def draw(title: str, trial: Trial, results: dict[str, Result], path: Path) -> None:
    """Draw each method's error over time, and two norms of it beside their bounds. The keys name the methods."""
    figure = Figure(figsize=(13, 2 + 0.45 * len(results)), layout='constrained')
    figure.suptitle(plain(title), parse_math=False)
    time_axes, max_axes, l2_axes = figure.subplots(1, 3, sharey=True)
    _over_time(time_axes, trial, results)
    _bars(max_axes, 'max', results, [result.max_error for result in results.values()])
    _bars(l2_axes, 'L2', results, [result.l2_error for result in results.values()])
    max_axes.set_title('largest error')
    l2_axes.set_title(f'$L_2$ error on $[0, {trial.T:g}]$')
    time_axes.set_yticks(range(len(results)), list(results))
    time_axes.set_ylim(len(results) - 0.5, -0.5)
    figure.legend(*l2_axes.get_legend_handles_labels(), ncols=3, loc='outside lower center', frameon=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def _over_time(axes: Axes, trial: Trial, results: dict[str, Result]) -> None:
    for row, result in enumerate(results.values()):
        if 0 < result.max_error < np.inf:
            axes.fill_between(trial.times, row + 0.4, row + 0.4 - 0.8 * result.sizes / result.max_error, color=_ERROR,
                              alpha=0.5, linewidth=1)
    axes.set(title='error over time, relative to its largest', xlabel='step' if trial.discrete else 'time')


def _bars(axes: Axes, norm: str, results: dict[str, Result], errors: list[float]) -> None:
    rows = range(len(results))
    bounds = _positive([result.bound if result.norm == norm else None for result in results.values()])
    estimates = _positive([result.estimate if result.norm == norm else None for result in results.values()])
    lengths = _positive(list(errors))
    axes.barh(rows, lengths, 0.6, color=_ERROR, alpha=0.5, label='simulated error')
    axes.plot(estimates, rows, 'o', color='C1', label='estimate for this start')
    axes.plot(bounds, rows, '|', color='black', markersize=16, markeredgewidth=2, label='bound')
    for row, error in zip(rows, errors, strict=True):
        axes.text(0.01, row, f'{error:.2g}', transform=axes.get_yaxis_transform(), va='center')
    shown = np.concatenate([bounds, estimates, lengths])
    if len(shown := shown[np.isfinite(shown)]):
        axes.set(xscale='log', xlim=(shown.min() / 10, shown.max() * 2))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(axis='x', alpha=0.3)
    axes.tick_params(left=False)


def _positive(values: list[float | None]) -> np.ndarray:
    """Return what a logarithmic axis can show, with gaps for the rest."""
    return np.array([value if value is not None and 0 < value < np.inf else np.nan for value in values])
