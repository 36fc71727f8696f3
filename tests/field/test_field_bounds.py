"""The bound of every node against the whole state of the full model, for each kind of master."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from constrained import floating_capacitors, heat_with_boundary, ladder, staggered_flow
from networks import network
from plates import Plate
from pymor.models.iosys import LTIModel
from reference import dense, graded_times, step_and_free_responses, worst_case
from structures import Elastic, beam, block

import pymor_inhom as pi
from pymor_inhom import examples


class Case(NamedTuple):
    """A model, the times that show its responses, and the window. `entries` are those of the state in the field."""

    fom: LTIModel
    X0: np.ndarray
    times: np.ndarray
    T: float | None = None
    entries: slice = slice(None)
    share: float = 2e-3  # of the largest response, as the tolerance


def of_descriptor(model, last=1e3, decades=9):
    return Case(model.model(), model.X0, graded_times(last, decades, 40))


def plate(h=(3.0, 0.5), T=None, scale=None):
    fom = Plate(16).model(h, scale=scale)
    X0 = np.ones((fom.order, 1)) if scale is None else 1 / scale[:, None]
    return Case(fom, X0, graded_times(T or 100, 8, 40), T)


def growing_plate():
    mesh = Plate(16)
    fom = mesh.model((1.0, 0.0), conduction=[(1.0, mesh.K), (-3.0, mesh.M)])
    return Case(fom, mesh.ones[:, None], graded_times(1, 7, 40), T=1)


def stiff_network():
    A, E, B, C, X0 = network(1)
    return Case(LTIModel.from_matrices(A, B, C.T, np.ones((2, 2)), E), X0[:, :1], graded_times(100, 10, 40))


def flow(T=None):
    fom, X0 = examples.convection_diffusion(17, inputs=2)
    return Case(fom, X0[:2].to_numpy(), graded_times(T or 3, 6, 60), T)


def sampled_flow(T=None):
    fom, X0, *_ = flow()
    A, B, C, _, _ = fom.to_matrices()
    step = 1 / abs(A).sum(axis=1).max()
    fom = LTIModel.from_matrices(sps.csc_array(sps.eye_array(fom.order) + step * A), step * B, C, sampling_time=step)
    return Case(fom, X0, np.arange((T or 600) + 1), T)


def dirichlet_rows_with_mass():
    """pyMOR's discretisers leave a one on the diagonals of both matrices."""
    model = heat_with_boundary('enforce', 4)
    E = model.E + sps.diags_array(1.0 * (model.E.diagonal() == 0))
    return Case(LTIModel.from_matrices(model.A.tocsc(), model.B, model.C, None, sps.csc_array(E)), model.X0,
                graded_times(100, 8, 40))


def undriven_penalty():
    model = heat_with_boundary('penalize', 4)
    limit = heat_with_boundary('enforce', 4)
    X0 = limit.X0 * (limit.E.diagonal() > 0)[:, None]
    return Case(LTIModel.from_matrices(model.A.tocsc(), model.B[:, :1], model.C, None, model.E.tocsc()), X0,
                graded_times(10, 6, 40))


def structure(matrices, a, b, last, T=None, **options):
    model = Elastic.of(matrices, a, b, **options)
    n = model.M.shape[0]
    deflection = spla.solve(dense(model.K + (model.M if T else 0)), model.B)
    times = np.append(graded_times(last / 100, 4, 20)[:-1], np.linspace(last / 100, last, 1500))
    return Case(model.model(), np.vstack([deflection, 0 * deflection]), times, T, slice(n))


CASES = {
    'plate': plate,
    'plate in mixed units': lambda: plate(scale=np.geomspace(0.01, 100, 289)),
    'insulated plate': lambda: plate((0.0, 0.0), T=2),
    'growing plate': growing_plate,
    'stiff network': stiff_network,
    'flow': flow,
    'flow on a window': lambda: flow(T=0.01),
    'discrete flow': sampled_flow,
    'discrete flow on a window': lambda: sampled_flow(T=40),
    'dirichlet values': lambda: of_descriptor(heat_with_boundary('enforce', 4), 10, 7),
    'dirichlet rows with mass': dirichlet_rows_with_mass,
    'penalty': undriven_penalty,
    'massless nodes': lambda: of_descriptor(ladder(200)),
    'floating capacitors': lambda: of_descriptor(floating_capacitors(100)),
    'stokes': lambda: of_descriptor(staggered_flow(10), 1, 6),
    'block': lambda: structure(block(12, 2, 1), 100, 2e-5, 0.04),
    'block with a velocity sensor': lambda: structure(block(12, 2, 1), 100, 2e-5, 0.04, velocities=(-1,)),
    'free block': lambda: structure(block(12, 2, 1, clamped=False), 100, 2e-6, 1e-3, T=1e-3),
    'block with a damper': lambda: structure(block(12, 2, 1), 100, 2e-5, 0.04, dampers=(-1,)),
    'beam': lambda: structure(beam(110), 1, 1e-3, 10)._replace(share=2e-2),  # rounding decides the fourth digit
}


def full_responses(case):
    """Return the state's responses to unit steps and to the starts, from the finite poles of the pencil."""
    fom = pi.as_lti(case.fom)
    A, B, _, _, E = (None if M is None else dense(M) for M in fom.to_matrices())
    identity = np.eye(len(A))
    if E is None or fom.sampling_time:
        whole = LTIModel.from_matrices(A, B, identity[case.entries], None, E, sampling_time=fom.sampling_time)
        return step_and_free_responses(whole, case.X0, case.times)

    # With N = (s E - A)^-1 E at a real s, the equation is N x' = (s N - I) x + b. N vanishes on the algebraic part.
    s = 10 / case.times[-1]
    rows = 1 / np.abs(s * E - A).max(axis=1, keepdims=True)
    N, b = np.hsplit(np.linalg.solve(rows * (s * E - A), rows * np.hstack([E, B])), [len(A)])
    N, (units, _) = spla.matrix_balance(N, permute=False, separate=True)
    least = 1e-8 / s if case.entries == slice(None) and np.linalg.cond(rows * E) > 1e9 else 0
    T, Q, k = spla.schur(N, sort=lambda re, im: np.hypot(re, im) >= least)
    coupling = spla.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) if k < len(A) else T[:k, k:]
    V, W = units[:, None] * Q[:, :k], np.hstack([np.eye(k), coupling]) @ Q.T / units
    finite = LTIModel.from_matrices(s * T[:k, :k] - np.eye(k), W @ b, V[case.entries], (b - V @ W @ b)[case.entries],
                                    T[:k, :k])
    return step_and_free_responses(finite, W @ case.X0, case.times)


def reduced_responses(rom, times):
    m, q = rom.dim_input, rom.X0.shape[1]
    runs = [pi.simulate(rom, times, unit[:m], z0=unit[m:], return_field=True)[1] for unit in np.eye(m + q)]
    return np.transpose(runs, (2, 1, 0))


def variants():
    """Yield each case with both kinds of master. A structure has one kind, and a long discrete run takes too long."""
    for name in CASES:
        marks = () if name in ('plate', 'flow', 'dirichlet values') else pytest.mark.slow
        yield pytest.param(name, True, marks=marks, id=f'{name}, compressed')
        if not ('block' in name or name in ('beam', 'discrete flow')):
            yield pytest.param(name, False, marks=marks, id=f'{name}, dense')


@pytest.mark.parametrize('name, compressed', list(variants()))
def test_bound_of_every_entry_is_true_and_sharp(name, compressed, monkeypatch):
    if compressed:
        monkeypatch.setattr('pymor_inhom.solvers._lyapunov.dense.mat_eqn_sparse_min_size', lambda: 0)
    case = CASES[name]()
    full = full_responses(case)
    m, q = case.fom.dim_input, case.X0.shape[1]
    inputs, coefficients = [(-1, 2)] * m, [(0.5, 1.5)] * q
    field_tol = case.share * worst_case(full, inputs, coefficients).max()

    reductor = pi.PeakErrorReductor(case.fom, case.X0, inputs=inputs, coefficients=coefficients, T=case.T)
    rom = reductor.reduce(field_tol=field_tol)
    errors = full - reduced_responses(rom, case.times)
    true, bound = worst_case(errors, inputs, coefficients).max(axis=0), rom.field_error()
    assert (true <= bound + 1e-7 * field_tol).all()
    assert bound.max() <= min(field_tol, 1.1 * true.max() + 0.1 * field_tol)


@pytest.mark.slow
@pytest.mark.parametrize('name', CASES)
@pytest.mark.parametrize('share', [1e2, 1e-1])
def test_distance_of_a_rough_master_is_a_bound(name, share, monkeypatch):
    """The distance is a small part of any bound, which would hide it if it were too low."""
    monkeypatch.setattr('pymor_inhom.solvers._lyapunov.dense.mat_eqn_sparse_min_size', lambda: 0)
    case = CASES[name]()
    full = full_responses(case)
    m, q = case.fom.dim_input, case.X0.shape[1]
    reductor = pi.PeakErrorReductor(case.fom, case.X0, inputs=[(-1, 1)] * m, coefficients=[(-1, 1)] * q, T=case.T)
    rom = reductor.reduce(1, field_tol=share * np.abs(full).max())
    master = rom.certificate.reference.portable().of_field()

    as_model = LTIModel.from_matrices(master.A, master.B, master.C, master.D, sampling_time=rom.sampling_time)
    errors = full - step_and_free_responses(as_model, master.X0, case.times)
    of_inputs = np.abs(np.diff(errors[..., :m], axis=0, prepend=0)).sum(axis=0)
    of_starts = np.abs(errors[..., m:]).max(axis=0)
    growth, rounding = np.exp(master.growth * (case.T or 0)), 1e-8 * np.abs(full).max()
    assert (of_inputs <= growth * master.input_distance + rounding).all()
    assert (of_starts <= growth * master.initial_distance + rounding).all()
