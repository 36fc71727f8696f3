"""Reduce a power module so that every node is right to 0.5 K, and follow its hot spot while the dies take turns."""

from pathlib import Path

import numpy as np
import scipy.linalg as spla
from _common import OUT, figure, finish, save, set_up
from _printing import rounded_up, say
from benchmarks.sources import CELL, board_ranges, board_with_nodes
from cyclopts import App

from pymor_inhom import PeakErrorReductor, simulate

FIELD_TOL = 0.5  # K
POWER = 20  # W, the most that a die takes
COOLANT = 320  # K, which is also the start
DT = 0.01  # s
TURNS = 6  # in each of which other dies work
STEPS = 50  # of a turn

app = App(help_on_error=True)


@app.default
def main(*, out: Path = OUT, quick: bool = False):
    """Reduce a board of 24 dies for its whole temperature field, and draw that field, its hot spot and its bound.

    Parameters
    ----------
    out
        Folder for the picture.
    quick
        Take a board of two dies.
    """
    set_up(out)
    fom, nodes = board_with_nodes(2, 1) if quick else board_with_nodes(6, 4)
    inputs, coefficients = board_ranges(fom)
    reductor = PeakErrorReductor(fom, np.ones(fom.order), inputs=inputs, coefficients=coefficients)
    rom = reductor.reduce(field_tol=FIELD_TOL)
    bounds = rom.field_error()
    say(f'{rom.order} states stand for {fom.order:,} nodes and {fom.dim_output} dies. No node is ever further off than '
        f'{rounded_up(bounds.max())} K, for any courses of 0 to {POWER} W in the dies.')

    # A repeated time lets the powers jump.
    powers = POWER * np.random.default_rng(0).random((fom.dim_output, TURNS)) ** 2
    loads = np.vstack([powers, np.full(TURNS, COOLANT)])
    times = DT * (STEPS * np.arange(TURNS)[:, None] + np.arange(STEPS + 1)).ravel()
    y, field = simulate(rom, times, np.repeat(loads, STEPS + 1, axis=1), z0=[COOLANT], return_field=True)
    full_field = full_response(fom, loads)

    errors = np.abs(field - full_field).max(axis=1)
    hot_spot = field.max(axis=0)
    node, moment = np.unravel_index(field.argmax(), field.shape)
    say(f'In this run the largest error of a node is {errors.max():.3f} K, and none exceeds '
        f'{(errors / bounds).max():.2f} times its bound. The hot spot reaches {hot_spot.max():.2f} K, and lies up to '
        f'{(hot_spot - y.max(axis=0)).max():.2f} K above the hottest sensor.')

    fig, (temperatures, of_bounds, course) = figure(1, 3)
    fig.set_size_inches(14, 3.6)
    draw_from_above(temperatures, nodes, field[:, moment], f'Temperature in K at {times[moment]:g} s', 'inferno')
    temperatures.plot(*1e3 * CELL * nodes[node, :2], 'o', color='cyan', fillstyle='none', markersize=14)
    draw_from_above(of_bounds, nodes, bounds, f'Bound of the error in K, with {rom.order} states', 'viridis')
    course.fill_between(times, hot_spot - bounds.max(), hot_spot + bounds.max(), alpha=0.4, label='hot spot and bound')
    course.plot(times, full_field.max(axis=0), 'k', linewidth=0.8, label='hot spot of the full model')
    course.plot(times, y.max(axis=0), 'C1', label='hottest sensor')
    finish(course, 'time in s', 'temperature in K')
    save(fig, out, 'hot_spot')


def full_response(fom, loads):
    """Return the full model's field at the times of all turns, from its modes."""
    A, B, _, _, E = fom.to_matrices(format='dense')
    poles, modes = spla.eigh(A, E)
    decays = np.exp(np.outer(poles, DT * np.arange(STEPS + 1)))
    state = modes.T @ E @ np.full(fom.order, COOLANT)
    turns = []
    for load in loads.T:
        steady = -(modes.T @ (B @ load)) / poles
        turns.append(steady[:, None] + (state - steady)[:, None] * decays)
        state = turns[-1][:, -1]
    return modes @ np.hstack(turns)


def draw_from_above(ax, nodes, values, title, colours):
    """Draw the largest value in each vertical line of nodes."""
    image = np.full(nodes[:, :2].max(axis=0) + 1, -np.inf)
    np.maximum.at(image, tuple(nodes[:, :2].T), values)
    x, y = (1e3 * CELL * np.arange(count) for count in image.shape)
    mesh = ax.pcolormesh(x, y, image.T, shading='gouraud', cmap=colours)
    ax.set(aspect='equal', xlabel='mm', title=title)
    ax.figure.colorbar(mesh, ax=ax, shrink=0.85)


if __name__ == '__main__':
    app()
