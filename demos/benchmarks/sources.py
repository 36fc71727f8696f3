"""The benchmark's cases with many heat sources, many starts, or the whole field."""

from functools import partial
from itertools import product

import numpy as np
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.models.iosys import LTIModel

import pymor_inhom as pi
from benchmarks import jobs
from benchmarks.cases import Case, Yardstick, differences, truncated_to
from pymor_inhom import examples

CELL = 1.5e-3  # m, the edge of an element of the board
PITCH = 5  # elements from one die to the next
FILM = 8000  # W/(m^2 K), under the plate
STEADY = 1e6  # s, after which every model here is at rest
SINK_RANGES = [(0, 50), (290, 310)], [(290, 350)]


def along_axis(filled):
    """Return the mass and the stiffness matrix of the linear elements that are filled."""
    count = len(filled)
    left, right = sps.eye_array(count, count + 1), sps.eye_array(count, count + 1, k=1)
    W = sps.diags_array(filled.astype(float))
    mass = ((left + right).T @ W @ (left + right) + left.T @ W @ left + right.T @ W @ right) * CELL / 6
    stiffness = (right - left).T @ W @ (right - left) / CELL
    return mass, stiffness


def kron(x, y, z):
    return sps.kron(sps.kron(x, y), z, format='csr')


def block(x, y, z):
    """Return the mass and the stiffness matrix of the trilinear elements that are filled along all three axes."""
    (Mx, Kx), (My, Ky), (Mz, Kz) = map(along_axis, (x, y, z))
    return kron(Mx, My, Mz), kron(Kx, My, Mz) + kron(Mx, Ky, Mz) + kron(Mx, My, Kz)


def board(columns, rows):
    """Return silicon dies on ceramic on a cooled copper plate, and a uniform start.

    The inputs are each die's power and the coolant's temperature. The outputs are the mean temperatures of the dies.
    """
    fom, _ = board_with_nodes(columns, rows)
    return fom, fom.solution_space.ones()


def board_with_nodes(columns, rows):
    """Return the model of `board`, and the three indices of each of its nodes in the grid, as rows."""
    x, y, z = np.arange(PITCH * columns + 1), np.arange(PITCH * rows + 1), np.arange(4)
    layers = [(3.4e6, 390, block(x >= 0, y >= 0, z < 2)),
              (3.0e6, 24, block((x > 0) & (x < x[-1]), (y > 0) & (y < y[-1]), z == 2)),
              (1.6e6, 130, block(np.isin(x % PITCH, (2, 3)), np.isin(y % PITCH, (2, 3)), z == 3))]
    E = sum(capacity * mass for capacity, _, (mass, _) in layers)
    K = sum(conductivity * stiffness for _, conductivity, (_, stiffness) in layers)
    underside = sps.diags_array(np.eye(len(z) + 1)[0])
    film = FILM * kron(along_axis(x >= 0)[0], along_axis(y >= 0)[0], underside)

    # The nodes on top of a die weigh alike in its power and in its temperature.
    dies = []
    for i, j in product(range(columns), range(rows)):
        top = np.zeros((len(x) + 1, len(y) + 1, len(z) + 1))
        top[PITCH * i + 2:PITCH * i + 5, PITCH * j + 2:PITCH * j + 5, -1] = 1
        weights = E @ top.ravel()
        dies.append(weights / weights.sum())

    used = np.flatnonzero(E.diagonal())
    B = np.column_stack([*dies, film.sum(axis=1)])[used]
    A = sps.csc_array(-(K + film)[used][:, used])
    fom = LTIModel.from_matrices(A, B, B[:, :-1].T, E=sps.csc_array(E[used][:, used]))
    return fom, np.column_stack(np.unravel_index(used, top.shape))


def flow_with_starts(grid, starts):
    """Return a flow with three inputs and outputs, and so many starts. Each is a bump at a random place."""
    rng = np.random.default_rng(0)
    points = np.column_stack(np.divmod(np.arange(grid ** 2), grid)) / grid

    def bumps(count):
        offsets = points[:, None] - rng.random((count, 2))
        return np.exp(-60 * (offsets ** 2).sum(axis=2))

    diffusion = grid ** 2 * differences(grid).T @ differences(grid)
    convection = 10 * grid * sps.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(grid, grid))
    A = sps.csc_array(-sps.kronsum(diffusion, diffusion + convection))
    fom = LTIModel.from_matrices(A, 10 * bumps(3), 0.01 * bumps(3).T)
    return fom, fom.solution_space.from_numpy(bumps(starts))


def to_tolerance(tol, inputs, coefficients, fom, X0, clock):
    """Return the steady errors for the largest inputs over their bounds, and those over the tolerance."""
    with clock('reduction'):
        rom = pi.PeakErrorReductor(fom, X0, inputs=inputs, coefficients=coefficients).reduce(tol=tol)
    bounds = rom.peak_error()
    steady_errors = (jobs.steady_gain(fom) - jobs.steady_gain(rom)) @ np.max(inputs, axis=1)
    return [*np.abs(steady_errors) / bounds, *bounds / tol]


def field_to_tolerance(field_tol, inputs, coefficients, fom, X0, clock):
    """Return the largest ratios of the nodes' steady errors to their bounds, and of those to the tolerance."""
    with clock('reduction'):
        rom = pi.PeakErrorReductor(fom, X0, inputs=inputs, coefficients=coefficients).reduce(field_tol=field_tol)
    u = np.max(inputs, axis=1)
    A, B, _, _, _ = fom.to_matrices()
    _, field = pi.simulate(rom, [STEADY], u, return_field=True)
    bounds = rom.field_error()
    return [(np.abs(spsla.spsolve(-A, B @ u) - field[:, 0]) / bounds).max(), bounds.max() / field_tol]


def board_ranges(fom):
    """Return those of the inputs, and of the start."""
    return [(0, 20)] * fom.dim_output + [(290, 340)], [(290, 350)]


def dies_to_tolerance(fom, X0, clock, tol=0.1):
    return to_tolerance(tol, *board_ranges(fom), fom, X0, clock)


def field_of_dies(fom, X0, clock):
    return field_to_tolerance(0.5, *board_ranges(fom), fom, X0, clock)


def half_of_the_dies(fom, X0, clock):
    smaller = board(6, 4) if fom.dim_output == 48 else board(1, 1)
    return dies_to_tolerance(*smaller, clock)


def starts_to_tolerance(share, fom, X0, clock):
    count = round(share * len(X0))
    return to_tolerance(2e-3, [(0, 1 / 3)] * 3, [(0, 1 / count)] * count, fom, X0[:count], clock)


small_board = partial(board, 2, 1)
CASES = {
    'dies': Case(partial(board, 8, 6), partial(board, 2, 2), **truncated_to(30), long=True),
    'dies-peak': Case(partial(board, 8, 6), small_board, dies_to_tolerance,
                      yardstick=Yardstick('24 dies', half_of_the_dies)),
    'dies-large': Case(partial(board, 20, 10), small_board, partial(dies_to_tolerance, tol=0.5), long=True),
    'dies-field': Case(partial(board, 8, 6), small_board, field_of_dies),
    'sink-field': Case(partial(examples.heat_sink, 2), examples.heat_sink,
                       partial(field_to_tolerance, 0.1, *SINK_RANGES),
                       yardstick=Yardstick('3 outputs', partial(to_tolerance, 0.1, *SINK_RANGES))),
    'starts-300': Case(partial(flow_with_starts, 45, 300), partial(flow_with_starts, 10, 20),
                       partial(starts_to_tolerance, 1),
                       yardstick=Yardstick('30 starts', partial(starts_to_tolerance, 0.1))),
}
