"""The compressor for structures against the full model's transforms, and what it recognises."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from structures import Elastic, beam, block, units

from pymor_inhom import UnstableModelError
from pymor_inhom._base.arrays import columns, wrap
from pymor_inhom._compressors.structure import compress, compressor
from pymor_inhom._compressors.structure.galerkin import project
from pymor_inhom._problem.structure import prepare


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(prepare, '_FEW_UNKNOWNS', 0)


def recognise(model, X0=None):
    B, C = columns(model.B), columns(model.C, trans=True)
    X0 = B.space.empty() if X0 is None else B.space.from_numpy(X0)
    return prepare.prepare_structure(model.A, model.E, B, C, X0)


def stages(model, X0, alpha=0.0):
    """Return the system, its starts and its stages."""
    pencil, coordinates = recognise(model)
    system = SimpleNamespace(pencil=pencil.weighted(alpha), B=coordinates.inward(columns(model.B), 'input'),
                             C=coordinates.inward(columns(model.C, trans=True), 'output'), any_output=False)
    X0 = X0 if X0 is None else wrap(X0)
    return system, X0, list(compress(system, X0))


def master_transforms(system, projection, X0, frequencies):
    B = projection.test_basis().to_numpy().T @ np.hstack([system.B.to_numpy(), system.pencil.apply_E(X0).to_numpy()])
    return projection.C @ np.linalg.solve(1j * frequencies[:, None, None] * np.eye(len(B)) - projection.A, B[None])


def near_poles(projection, count=8):
    frequencies = np.unique(np.abs(spla.eigvals(projection.A)))
    return np.append(frequencies[0] / 10, frequencies[np.geomspace(1, len(frequencies), count).astype(int) - 1])


def with_null_space(M, K):
    """Return a structure whose mass matrix is singular, but has no zero row."""
    mix = sps.eye_array(K.shape[0]) + 0.01 * sps.eye_array(K.shape[0], k=-1)
    return [sps.csc_array(mix.T @ S @ mix) for S in (M, K)]


CASES = {
    'beam': lambda: (Elastic.of(beam(30), 2, 1e-5), 0),
    'velocities and dampers': lambda: (Elastic.of(beam(30), 2, 1e-5, velocities=[20], dampers=[10, 40]), 0),
    'dampers on a window': lambda: (Elastic.of(beam(30, False), 0, 0, velocities=[20], dampers=[10, 40]), 50),
    'mass damping': lambda: (Elastic.of(beam(20), 0.2, 0), 0),
    'undamped': lambda: (Elastic.of(beam(15), 0, 0, velocities=[-2]), 2),
    'negative weight': lambda: (Elastic.of(beam(30), 2, 1e-5), -0.5),
    'lumped, slopes': lambda: (Elastic.of(beam(30, lumped=True), 2, 1e-4, [-1], [-1], dampers=[11, 40]), 0),
    'lumped, velocities': lambda: (Elastic.of(beam(30, lumped=True), 2, 1e-5, [-1], [], [-2]), 0),
    'lumped, undamped': lambda: (Elastic.of(beam(30, lumped=True), 0, 0, [-2], [-1]), 3),
    'null space': lambda: (Elastic.of(with_null_space(*beam(30, lumped=True)), 0, 1e-4, [-1], [-1]), 0),
    'fine beam': lambda: (Elastic.of(beam(400), 2, 1e-5), 0),
    'block': lambda: (Elastic.of(block(8, 2, 1), 40, 2e-6, [-1, -2], [-1], [-3]), 0),
    'free beam': lambda: (Elastic.of(beam(25, clamped=False), 0, 1e-3, dampers=[10]), 4),
    'free block': lambda: (Elastic.of(block(8, 2, 1, clamped=False), 0, 2e-6, [-1, -2], [-1]), 100),
}


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason='The reference needs extended precision.')
@pytest.mark.parametrize('case', CASES)
def test_distance_bounds_the_error_at_every_accuracy(case):
    structure, alpha = CASES[case]()
    system, X0, found = stages(structure.lti(), structure.X0, alpha)
    for stage in (found[0], found[len(found) // 2], found[-1]):
        projection = stage.project()
        omega = near_poles(projection)
        true = structure.transforms(alpha + 1j * omega)
        errors = np.abs(true - master_transforms(system, projection, X0, omega))
        bound = np.hstack([projection.distance(None).gain, projection.distance(X0).gain])
        assert (errors <= bound).all()
        # Rounding is estimated for the norms. At a single frequency, a start may round by more.
        samples = np.concatenate([projection.distance(x).at(omega) for x in (None, X0)], axis=2)
        assert (errors <= samples + 1e-10 * np.abs(true)).all()
        assert (omega[:, None, None] * errors[:, :, -2:] <= projection.distance(X0, power=1).gain).all()
        A, V, W = projection.A, projection.trial_basis(), projection.test_basis()
        assert np.allclose(W.inner(system.pencil.apply_E(V)), np.eye(len(A)), atol=1e-5)
        assert np.allclose(W.inner(system.B), projection.B, rtol=0, atol=1e-12 * np.abs(projection.B).max())
        assert np.allclose(W.inner(system.pencil.apply_A(V)), A, atol=1e-7 * np.abs(A).max())
    assert (bound <= 1e-5 * np.abs(true).max(axis=0)).all()


@pytest.mark.parametrize('made_for_them', [True, False])
@pytest.mark.parametrize('alpha', [0, 300])
def test_energy_of_the_error_for_any_state(made_for_them, alpha):
    structure = Elastic.of(block(6, 1, 1), 400, 2e-6, [-1], [-1], [-3], dampers=[-1])
    X0 = structure.X0 if made_for_them else np.random.default_rng(0).normal(size=(len(structure.X0), 2)) * [1, 1e-5]
    system, _, found = stages(structure.lti(), X0 if made_for_them else None, alpha)
    projection = found[0].project()
    A, B, C, E = structure.first_order()
    scale = np.repeat([1e-6, 1], len(X0) // 2)
    full = np.linalg.solve(E.toarray(), A.toarray()) * scale / scale[:, None] - alpha * np.eye(len(X0))
    joint, sources = spla.block_diag(full, projection.A), np.hstack([B, E @ X0])
    W = projection.test_basis().to_numpy()
    starts = np.vstack([np.linalg.solve(E.toarray(), sources) / scale[:, None], W.T @ sources])
    bounds = np.hstack([projection.distance(None).energy, projection.distance(wrap(X0)).energy])
    slopes = projection.distance(wrap(X0), power=1).energy
    for output, bound, slope in zip(np.hstack([C * scale, -projection.C]), bounds, slopes, strict=True):
        Q = spla.solve_continuous_lyapunov(joint.T, -np.outer(output, output))
        energies, of_slopes = (np.sqrt(np.abs(np.diag(x.T @ Q @ x))) for x in (starts, joint @ starts[:, 1:]))
        assert (energies <= bound).all()
        assert (bound <= 300 * energies).all() or not made_for_them
        assert (of_slopes <= slope).all()
        assert (energies[1:] <= projection.state_distance * np.linalg.norm(X0, axis=0)).all()


@pytest.mark.parametrize('a, alpha', [(30, 0), (0, 15)])
@pytest.mark.parametrize('all_modes', [False, True])
def test_lightly_damped_structure_at_every_instant(a, alpha, all_modes, monkeypatch):
    for name, value in {'_EXHAUSTED': 0, '_RINGING_SIZE': 18, '_MOST_BLOCKS': 1}.items():
        monkeypatch.setattr(compressor, name, value)
    structure = Elastic.of(beam(12), a, 0, positions=[-2, 9], velocities=[-2])
    system, X0, found = stages(structure.lti(), structure.X0, alpha)
    times = np.linspace(0, 0.3, 20_000)
    projection = found[-1].project() if all_modes else project(*found[-1].project.args[:2], False)
    A, B, C, E = structure.first_order()
    sources = np.hstack([B, E @ structure.X0])

    def free_responses(A, C, X):
        poles, V = spla.eig(A)
        return (np.exp(np.outer(times, poles)) @ ((C @ V).T[:, :, None] * np.linalg.solve(V, X)[:, None]).reshape(
            len(A), -1)).real.reshape(len(times), len(C), -1)

    full = np.linalg.solve(E.toarray(), np.hstack([A.toarray() - alpha * E.toarray(), sources]))
    errors = free_responses(full[:, :48], C, full[:, 48:])
    errors = np.abs(errors - free_responses(projection.A, projection.C, projection.test_basis().to_numpy().T @ sources))
    true = np.hstack([errors[:, :, :1].sum(axis=0) * times[1], errors[:, :, 1:].max(axis=0)])
    bound = np.hstack([projection.distance.peak(None), projection.distance.peak(X0)])
    energies = np.hstack([projection.distance(None).energy, projection.distance(X0).energy])
    assert (true <= bound).all() and (bound[:, 0] <= (4 if all_modes else 100) * true[:, 0]).all()
    assert (np.sqrt((errors ** 2).sum(axis=0) * times[1]) <= energies).all()


def test_the_master_keeps_its_form_of_second_order():
    structure = Elastic.of(beam(30), 2, 1e-5, velocities=[20], dampers=[10, 40])
    system, X0, found = stages(structure.lti(), np.zeros((120, 0)))
    projection, omega = found[0].project(), np.array([3.0, 26.0, 500.0])
    master, s = projection.master, 1j * omega[:, None, None]
    assert projection.further_damping is None
    q = master.modes.solve(1j * omega, projection.loads.momenta)
    outputs = (master.sensors.positions.T + s * master.sensors.velocities.T) @ q
    assert np.allclose(outputs, master_transforms(system, projection, X0, omega), rtol=1e-10, atol=0)


@pytest.mark.parametrize('alpha', [0, 3])
def test_damping_tells_the_decay_and_the_poles_of_each_mode(alpha):
    structure = Elastic.of(beam(10), 2, 1e-3)
    pencil = recognise(structure.lti())[0].weighted(alpha)
    damping = pencil.structure.damping.weighted(alpha)
    squares, modes = spla.eigh(pencil.stiffness.toarray(), structure.M.toarray())
    omega, D = np.sqrt(squares), structure.D + 2 * alpha * structure.M
    assert np.allclose(2 * damping.decay(omega), np.diag(modes.T @ D @ modes))
    assert np.allclose(damping.coefficients(1 / squares), 2 * damping.decay(omega) / squares)
    for poles in damping.poles(omega):
        assert np.allclose(poles ** 2 + 2 * damping.decay(omega) * poles, -squares)


def test_load_on_a_part_without_mass():
    s = Elastic.of(beam(10), 2, 1e-3)
    M, D, K = (sps.block_diag([S, [[value]]], format='csc') for S, value in ((s.M, 0), (s.D, 4e-3), (s.K, 4)))
    system, X0, found = stages(Elastic(M, D, K, units(21, -1), units(21, -1).T, np.zeros((1, 21)), None).lti(),
                               np.zeros((42, 0)))
    projection = found[-1].project()
    assert master_transforms(system, projection, X0, np.array([1e3])).item() == pytest.approx(0.25 / (1 + 1j))
    assert projection.distance(None).gain < 1e-12


@pytest.mark.parametrize('port', ['B', 'Cp'])
def test_zero_inputs_or_outputs(port):
    structure = Elastic.of(beam(10), 2, 1e-3)
    structure = structure._replace(**{port: 0 * getattr(structure, port)})
    assert stages(structure.lti(), np.zeros((40, 0)))[2][-1].project().distance(None).energy == 0


def test_a_stage_does_not_depend_on_later_ones():
    structure = Elastic.of(beam(30), 2, 1e-5)
    system, X0, found = stages(structure.lti(), structure.X0)
    assert np.array_equal(next(compress(system, X0)).project().A, found[0].project().A)


@pytest.mark.parametrize('a, b', [(2, 1e-5), (0.1, 0), (0, 1e-3), (0, 0)])
@pytest.mark.parametrize('dampers', [(), (3, 8, 50)])
@pytest.mark.parametrize('unit', [1e-9, 1e9])
def test_coefficients_are_found(a, b, dampers, unit):
    s = Elastic.of(beam(40, clamped=False), a, b, dampers=dampers)
    damping = recognise(s._replace(M=unit * s.M, D=unit * s.D, K=unit * s.K).model().to_lti())[0].structure.damping
    assert (damping.a, damping.b) == pytest.approx((a, b), rel=1e-6, abs=0)
    F = units(82, *dampers)
    assert np.allclose(damping.dampers @ damping.dampers.T / unit, 3 * F @ F.T, atol=1e-6)


def test_damper_between_two_masses_of_a_uniform_chain():
    K = sps.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50), format='csc')
    s, F = Elastic.of((sps.eye_array(50, format='csc'), K), 0.1, 0.01), units(50, 7) - units(50, 30)
    damping = recognise(s._replace(D=sps.csc_array(s.D + 1e4 * F @ F.T)).lti())[0].structure.damping
    assert (damping.a, damping.b) == pytest.approx((0.1, 0.01))
    assert np.allclose(np.abs(damping.dampers), 100 * np.abs(F))


@pytest.mark.parametrize('velocities_first', [False, True])
@pytest.mark.parametrize('rows', [(1, 1), (3, -1)])
def test_other_block_forms(velocities_first, rows):
    structure = Elastic.of(beam(10), 2, 1e-4, velocities=[4])
    A, B, C, E = structure.first_order()
    B = B + structure.X0[:, :1]  # such an input moves the positions, as a moving support does
    order, left = np.roll(np.arange(40), 20 * velocities_first), sps.diags_array(np.repeat(rows, 20) * 1.0)
    model = LTIModel.from_matrices((left @ A)[order][:, order], (left @ B)[order], C[:, order], None,
                                   (left @ E)[order][:, order])
    system, X0, found = stages(model, np.zeros((40, 0)), 1.0)
    true = C @ np.linalg.solve((1 + 30j) * E.toarray() - A.toarray(), B)
    assert np.allclose(master_transforms(system, found[-1].project(), X0, np.array([30]))[0], true, rtol=1e-7, atol=0)
    pencil, x = system.pencil, system.pencil.probe()
    for trans in (False, True):
        image = pencil.apply_A(x, trans) - 7 * pencil.apply_E(x, trans)
        assert np.allclose(pencil.shifted(7.0).solve(image, trans).to_numpy(), x.to_numpy(), atol=1e-6)


def supported(kind, b):
    """Return a clamped beam, and the same with the two unknowns of its support left in the matrices."""
    clamped = Elastic.of(beam(30), 2, b, velocities=[20])
    (M, K), held = beam(30, clamped=False), sps.diags_array(1.0 * (np.arange(62) < 2))
    others = sps.eye_array(62) - held
    if kind == 'rows':
        M, D, K = others @ M, others @ (2 * M + b * K), others @ K + held
    elif kind == 'rows and columns':
        M, K = others @ M @ others + held, others @ K @ others + held
        D = 2 * M + b * K
    else:
        D, K = 2 * M + b * (K + 1e30 * held * (kind == 'damped penalty')), K + 1e30 * held
    pad = sps.eye_array(62, 60, k=-2).toarray()
    X0 = spla.block_diag(pad, pad) @ clamped.X0
    return clamped, Elastic(*map(sps.csc_array, (M, D, K)), pad @ clamped.B, clamped.Cp @ pad.T, clamped.Cv @ pad.T, X0)


@pytest.mark.parametrize('b', [0, 1e-5])
@pytest.mark.parametrize('kind', ['rows', 'rows and columns', 'penalty', 'damped penalty'])
def test_supports_left_in_the_matrices(kind, b):
    clamped, structure = supported(kind, b)
    system, X0, found = stages(structure.lti(), structure.X0)
    projection, omega = found[-1].project(), np.array([1.0, 26.0, 500.0])
    true = clamped.transforms(1j * omega)
    assert np.allclose(master_transforms(system, projection, X0, omega), true, rtol=1e-6, atol=0)
    assert (projection.distance(None).gain <= 1e-4 * np.abs(true[1, :, :1])).all()


def changed(name, change, a=2, **options):
    structure = Elastic.of(beam(40, **options), a, 1e-5)
    return structure._replace(**{name: change(structure)})


@pytest.mark.parametrize('structure, reason', [
    (lambda: changed('K', lambda s: s.K + 1e-3 * sps.triu(s.K, 1)), 'not symmetric'),
    (lambda: changed('D', lambda s: s.D + sps.diags_array(np.linspace(0, 1, 80))), 'damping is not'),
    (lambda: changed('D', lambda s: s.D - 0.1 * sps.diags_array(units(80, 4)[:, 0])), 'damping is not'),
    (lambda: changed('D', lambda s: s.D + sps.csc_array(([1.0, -1.0], ([2, 4], [4, 2])), (80, 80))), 'damping is not'),
    (lambda: changed('D', lambda s: 1e-5 * s.K - 0.01 * s.M), 'damping is not'),
    (lambda: changed('D', lambda s: sps.diags_array(units(80, 4)[:, 0])), 'only damping'),
    (lambda: Elastic.of((beam(4)[0], beam(4)[1] - 1e4 * beam(4)[0]), 1, 0, positions=[0]), 'K is not positive'),
    (lambda: changed('M', lambda s: s.M - 0.5 * sps.diags_array(s.M.diagonal()), a=0), 'M is not'),
    (lambda: changed('Cv', lambda s: units(80, -1).T, lumped=True), 'M is singular'),
])
def test_other_structures_say_why_they_take_the_general_path(structure, reason, monkeypatch, caplog):
    monkeypatch.setattr(prepare, '_logger', logging.getLogger('structure'))
    with caplog.at_level(logging.INFO):
        assert recognise(structure().lti()) is None
    assert reason in caplog.text


def test_start_that_displaces_a_penalised_support_takes_the_general_path():
    model = supported('penalty', 1e-5)[1].lti()
    assert recognise(model, np.ones((124, 1))) is None


@pytest.mark.parametrize('matrices', [*(beam(n, False) for n in (5, 13, 17, 300)), beam(20, False, True),
                                      block(5, 1, 1, clamped=False)], ids=range(6))
@pytest.mark.parametrize('digits', [17, 13, 10])
def test_rigid_body_modes_are_found(matrices, digits):
    M, K = matrices[0], matrices[1].copy()
    K.data = np.array([float(f'{value:.{digits - 1}e}') for value in K.data])
    model = Elastic.of((M, sps.csc_array((K + K.T) / 2)), 2, 1e-5).lti()
    pole = recognise(model)[0].known_poles()[0]
    # Rounding may have made a soft support. Its frequency is far below that of the first elastic mode.
    assert pole == 0 or (digits < 17 and abs(pole) < 10)
    if pole == 0:
        with pytest.raises(UnstableModelError, match='rigid-body modes.*horizon'):
            stages(model, None)


def test_undamped_structure_needs_a_horizon():
    with pytest.raises(UnstableModelError, match='no damping.*horizon') as error:
        stages(Elastic.of(beam(20), 0, 0).lti(), None)
    assert abs(error.value.pole) == pytest.approx(1.8751 ** 2 * np.sqrt(43.75 / 0.785), rel=1e-4)


def test_motion_without_mass_or_stiffness_is_refused():
    M, K = beam(10, clamped=False)
    twist = sps.csc_array([[0.3, -0.3], [-0.3, 0.3]])
    M, K = sps.block_diag([0 * twist, M], format='csc'), sps.block_diag([twist, K], format='csc')
    structure = Elastic(M, 1e-5 * K, K, units(24, -2), units(24, -2).T, np.zeros((1, 24)), None)
    with pytest.raises(ValueError, match='singular to rounding'):
        recognise(structure.lti())
