"""Models that are not SciPy matrices must give the numbers of those that are, or a clear error."""

import gc
import weakref
from functools import cache, partial

import numpy as np
import pytest
import reference
import scipy.sparse as sps
from opaque import HiddenIdentity, OpaqueOperator, hide, opaque, reveal
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.bindings.scipy import ScipyBicgStabSpILUSolver, ScipyLGMRESSolver, ScipySpSolveSolver
from pymor.discretizers.builtin import discretize_instationary_cg
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import LowRankOperator, VectorArrayOperator
from pymor.reductors.bt import BTReductor
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_inhom import (
    AlphaBoundedBTReductor,
    AugmentedBTReductor,
    BackendError,
    InitialConditionErrorEstimator,
    PeakErrorReductor,
    ShiftBTReductor,
    SingularPerturbationReductor,
    SplitReductor,
    StablePartBTReductor,
    TimeLimitedBTReductor,
    TranslatedBTReductor,
    UnstableModelError,
    examples,
    load,
    simulate,
)
from pymor_inhom._base.arrays import right_svd
from pymor_inhom.solvers import SchurLyapunovSolverLR, SharedADILyapunovSolverLR

TIMES = np.linspace(0, 1, 21)
METHODS = {
    'shift': partial(ShiftBTReductor, alpha=3.0),
    'split bt': SplitReductor,
    'split shift': partial(SplitReductor, initial_method='shift', alpha=3.0),
    'split irka': partial(SplitReductor, initial_method='irka'),
    'split isrk': partial(SplitReductor, initial_method='isrk'),
    'augmented': AugmentedBTReductor,
    'translated': lambda fom, X0, **kwargs: TranslatedBTReductor(fom, X0[0], **kwargs),
    'perturbation': SingularPerturbationReductor,
    'alpha-bounded': partial(AlphaBoundedBTReductor, alpha=0.5),
    'time-limited': partial(TimeLimitedBTReductor, T=1.0),
}
INTERPOLATING = ['split irka', 'split isrk']
ADI = MatrixEquationSolvers(lyapunov_lr=SharedADILyapunovSolverLR())


@cache
def model(kind='mass', n=40):
    """Return a chain with convection, and with complex poles unless it is 'symmetric'."""
    def tridiagonal(*values):
        return sps.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), format='csc')

    rng, symmetric = np.random.default_rng(0), kind == 'symmetric'
    A = tridiagonal(5.0, -10.5, 5.0) if symmetric else tridiagonal(6.0, -4.0, -3.0) - sps.diags_array(np.arange(n) / 4)
    E = None if kind == 'plain' else tridiagonal(0.2, 1.0, 0.2 if symmetric else 0.05)
    B, C, D, X0 = (rng.standard_normal(shape) for shape in ((n, 2), (2, n), (2, 2), (n, 2)))
    fom = LTIModel.from_matrices(sps.csc_array(A), B, C, D, E)
    return fom, fom.solution_space.from_numpy(X0)


@cache
def shared(kind, vectors='array', lack=None):
    """Return one opaque model for several tests, so that its Gramians are computed once."""
    return opaque(*model(kind), vectors, [lack] if lack else [])


def numbers(method, fom, X0, projection='sr', **kwargs):
    """Return all that a user can learn from one reduction, in a form that no choice of coordinates changes."""
    reductor = METHODS[method](fom, X0, **kwargs)
    rom = reductor.reduce((4, 4) if method.startswith('split') else 4, projection=projection)
    other = X0.lincomb(np.ones(len(X0))) + fom.B.as_range_array(reductor.mu)[0]
    setting = dict(T=1.0, time_stepper=ImplicitMidpointTimeStepper(20))
    hot, outside = (rom.with_initial_state(x0, **setting) for x0 in (X0[0], other))
    u, wave = np.ones(rom.dim_input), f'[{", ".join(["cos(t[0])"] * rom.dim_input)}]'
    hsv = reductor.hsv(4) if not method.startswith('split') else np.concatenate([s[:4] for s in reductor.hsv()])
    result = {'order': rom.order, 'hsv': hsv[:8], 'output': hot.output(input=u), 'outside': outside.output(input=u),
              'states': reveal(reductor.reconstruct(hot.solve(input=u)))}
    if rom.error_bound:
        estimator = rom.error_estimator
        result |= {'input': rom.error_bound.input, 'initial': rom.error_bound.initial,
                   'estimate': estimator.estimate(X0), 'worst': estimator.worst_case(X0)[0],
                   'upper': estimator.upper_bound(other), 'running': outside.estimate_output_error(input=wave)}
    return result


@cache
def expected(method, kind):
    return numbers(method, *model(kind))


def assert_same(found, wanted, tol=1e-7):
    assert found.keys() == wanted.keys()
    for name, value in wanted.items():
        np.testing.assert_allclose(found[name], value, rtol=0, atol=tol * np.abs(value).max(), err_msg=name)


def dense(fom, mu=None):
    return LTIModel.from_matrices(*LTIModel.to_matrices(fom, format='dense', mu=mu))


@pytest.mark.parametrize('kind', ['plain', 'mass'])
@pytest.mark.parametrize('vectors', ['array', 'numpy'])
@pytest.mark.parametrize('method', METHODS)
def test_reductors_on_abstract_operators(method, vectors, kind):
    assert_same(numbers(method, *shared(kind, vectors)), expected(method, kind))


@pytest.mark.parametrize('kind', ['plain', 'mass'])
@pytest.mark.parametrize('choice', ['optimal', 'norm'])
def test_choice_of_alpha(choice, kind):
    found, wanted = (ShiftBTReductor(*pair, alpha=choice) for pair in (opaque(*model(kind)), model(kind)))
    alpha = found.alpha_for(4)
    # Each search stops within 2e-3 of the optimum.
    assert alpha == pytest.approx(wanted.alpha_for(4), rel=4e-3 if choice == 'optimal' else 1e-12)
    assert found.reduce(4).error_bound(1, 1) == pytest.approx(
        ShiftBTReductor(*model(kind), alpha=alpha).reduce(4).error_bound(1, 1), rel=1e-7)


@pytest.fixture(scope='module')
def listed():
    return opaque(*model('mass', 16), 'list')


@pytest.mark.slow
@pytest.mark.parametrize('method', METHODS)
def test_reductors_on_lists_of_vectors(method, listed):
    assert_same(numbers(method, *listed), numbers(method, *model('mass', 16)))


@pytest.mark.parametrize('vectors', ['array', 'list'])
def test_the_test_backends_hide_their_vectors(vectors):
    _, X0 = opaque(*model(), vectors)
    for attempt in (X0.to_numpy, lambda: X0.space.from_numpy(reveal(X0))):
        with pytest.raises(NotImplementedError):
            attempt()


@pytest.mark.parametrize('projection', ['bfsr', 'biorth'])
@pytest.mark.parametrize('method', ['shift', 'split bt', 'perturbation', 'alpha-bounded', 'time-limited'])
def test_projections(method, projection):
    assert_same(numbers(method, *shared('mass'), projection), expected(method, 'mass'))


@pytest.mark.parametrize('T', [None, 0.5])
@pytest.mark.parametrize('vectors', ['array', 'numpy'])
def test_estimator_for_a_model_from_pymor(vectors, T):
    def estimates(fom, X0):
        reductor = BTReductor(fom.with_(matrix_equation_solvers=ADI))
        estimator = InitialConditionErrorEstimator(fom, reductor.reduce(5), reductor.W, T=T)
        return {'estimate': estimator.estimate(X0), 'worst': estimator.worst_case(X0)[0],
                'upper': estimator.upper_bound(X0, 1e-3)}

    assert_same(estimates(*opaque(*model(), vectors)), estimates(*model()))


def test_preset_gramians():
    fom, X0 = model()
    hidden, states = opaque(fom, X0)
    presets = {name: hide(states.space, fom.with_(matrix_equation_solvers=ADI).gramian(name).to_numpy())
               for name in ('c_lr', 'o_lr')}
    found = numbers('shift', hidden.with_(presets=presets), states)
    for name in ('hsv', 'output', 'estimate'):
        np.testing.assert_allclose(found[name], expected('shift', 'mass')[name], rtol=1e-7)


@pytest.mark.parametrize('method', ['shift', 'split bt', 'time-limited'])
def test_initial_data_and_no_input(method):
    def output(fom, X0):
        B = VectorArrayOperator(X0.empty())
        fom = LTIModel(fom.A, B, fom.C, E=fom.E, T=1.0, time_stepper=ImplicitMidpointTimeStepper(20),
                       initial_data=X0[0].copy())
        y, error = METHODS[method](fom, None).reduce(4).output(return_error_estimate=True)
        return {'output': y, 'error': error}

    assert_same(output(*opaque(*model())), output(*model()))


def test_discrete_time():
    fom, X0 = model()
    fom = fom.with_(A=fom.E + 0.02 * fom.A, sampling_time=0.02)
    found, wanted = (ShiftBTReductor(*pair, alpha=3.0).reduce(4) for pair in (opaque(fom, X0), (fom, X0)))
    assert found.error_bound(1, 1) == pytest.approx(wanted.error_bound(1, 1), rel=1e-7)


def test_unstable_model():
    fom, X0 = model('symmetric')
    fom = fom.with_(A=fom.A + fom.E)
    with pytest.raises(UnstableModelError):
        ShiftBTReductor(*opaque(fom, X0)).reduce(4)
    found, wanted = (AlphaBoundedBTReductor(*pair) for pair in (opaque(fom, X0), (fom, X0)))
    assert found.alpha == pytest.approx(wanted.alpha, rel=1e-6)
    assert found.hsv()[:4] == pytest.approx(wanted.hsv()[:4], rel=1e-5)


def test_singular_values_of_hidden_vectors_reach_rounding_level():
    rng, values = np.random.default_rng(0), np.geomspace(1, 1e-14, 29)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 29)))[0] for rows in (40, 29))
    s, _ = right_svd(hide(opaque(*model())[1].space, left * values @ right))
    np.testing.assert_allclose(s, values, rtol=0.05)


# pyMOR's own kinds of model

def second_order():
    n = 12
    K = sps.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format='csc')
    M = sps.diags_array(np.linspace(1, 2, n), format='csc')
    return SecondOrderModel.from_matrices(M, 0.5 * M + 0.1 * K, K, np.eye(n, 1), np.eye(2, n, 1)).to_lti(), None


def port_hamiltonian():
    return msd_example(n=20, m=2, m_i=4, k_i=4, c_i=3), None


def finite_elements():
    stationary = thermal_block_problem((2, 1))
    problem = InstationaryProblem(stationary.with_(outputs=[('l2', stationary.rhs)]), initial_data=stationary.rhs, T=1)
    return discretize_instationary_cg(problem, diameter=1 / 4, nt=10)[0].to_lti(), [0.02, 0.1]


def low_rank_update():
    fom, X0 = model()
    left = fom.solution_space.from_numpy(np.random.default_rng(1).standard_normal((fom.order, 2)) / 5)
    core = np.array([[1.0, 0.5], [0.0, 2.0]])
    return fom.with_(A=fom.A - LowRankOperator(left, core, X0 * 0.1),
                     E=fom.E + LowRankOperator(left, 10 * core, left, inverted=True)), None


def feedback():
    fom, _ = model()
    return fom.with_(A=fom.A - (0.05 * fom.B) @ fom.B.H), None


def stabilised():
    """Feedback moves an integrator and mirrors an unstable pole, so the open loop is singular at some shifts."""
    n = 12
    B = np.column_stack([np.eye(n, 2), np.ones(n)])
    fom = LTIModel.from_matrices(sps.diags_array([0.0, 1.0, *-np.arange(2, n)], format='csc'), B, np.ones((1, n)))
    gain = VectorArrayOperator(fom.solution_space.from_numpy(np.eye(n, 3) * [0.5, 2.0, 0.0]), adjoint=True)
    return fom.with_(A=fom.A - fom.B @ gain), None


@cache
def pymor_model(make):
    fom, mu = make()
    X0 = np.random.default_rng(2).standard_normal((fom.order, 2))
    mu = fom.parameters.parse(mu)
    return fom, fom.solution_space.from_numpy(X0), mu, dense(fom, mu), NumpyVectorSpace.from_numpy(X0)


@pytest.mark.slow
@pytest.mark.parametrize('make', [second_order, port_hamiltonian, finite_elements, low_rank_update, feedback,
                                  stabilised])
@pytest.mark.parametrize('method', METHODS)
def test_pymor_models(method, make):
    fom, X0, mu, *matrices = pymor_model(make)
    assert_same(numbers(method, fom, X0, mu=mu), numbers(method, *matrices))


def test_low_rank_updates_stay_sparse_and_unchanged():
    fom, X0 = examples.heat(60)
    core = np.array([[1e-3]])
    updated = fom.with_(A=fom.A - LowRankOperator(X0[0], core, X0[1]), E=fom.E + LowRankOperator(X0[0], core, X0[0]),
                        shifted_system_solver=Recording(ScipySpSolveSolver(), []))
    rom = SingularPerturbationReductor(updated, X0).reduce(4)
    assert core == 1e-3
    assert updated.shifted_system_solver.seen and all(op.sparse for op in updated.shifted_system_solver.seen)
    gain = -fom.C.apply(updated.A.assemble().apply_inverse(fom.B.as_range_array())).to_numpy()
    np.testing.assert_allclose(rom.transfer_function.eval_tf(0), gain, rtol=1e-9)


def test_low_rank_update_of_abstract_operators():
    (fom, X0), (hidden, states) = model(), opaque(*model())
    core = -0.01 * np.eye(2)
    assert_same(numbers('shift', hidden.with_(A=hidden.A + LowRankOperator(states, core, states)), states),
                numbers('shift', dense(fom.with_(A=fom.A + LowRankOperator(X0, core, X0))), X0))


@pytest.mark.parametrize('method', ['shift', 'time-limited'])
def test_errors_against_the_master_on_abstract_operators(method):
    def errors(fom, X0):
        rom = METHODS[method](fom, X0).reduce(4)
        hot = rom.with_initial_coefficients([1, 2], T=1.0, time_stepper=ImplicitMidpointTimeStepper(20))
        return [*rom.peak_error([(0, 1), 2], [(-1, 1), 3]), *hot.estimate_output_error(input=[1, 1])[0]]

    np.testing.assert_allclose(errors(*shared('mass')), errors(*model()), rtol=1e-3)  # the panels' slack


def test_peak_error_reductor_on_abstract_operators(tmp_path):
    found, wanted = (PeakErrorReductor(*pair, inputs=[(0, 1), 2], coefficients=[(-1, 1), 3]).reduce(tol=0.01)
                     for pair in (shared('mass'), model()))
    assert found.order == wanted.order
    found.save(tmp_path / 'rom.npz')
    true = reference.peak_error(model()[0], found, model()[1].to_numpy(), [(0, 1), 2], [(-1, 1), 3],
                                reference.graded_times(20, 2))
    assert (true <= load(tmp_path / 'rom.npz').peak_error()).all() and found.peak_error().max() <= 0.01
    with pytest.raises(BackendError, match='states=True needs'):
        found.save(tmp_path / 'rom.npz', states=True)


def test_singular_mass_matrix_is_refused_on_abstract_operators():
    fom, X0 = model()
    A, B, C, D, E = fom.to_matrices(format='dense')
    fom = LTIModel.from_matrices(A, B, C, D, E * (np.arange(fom.order) > 0)[:, None])
    with pytest.raises(ValueError, match='E is singular'):
        ShiftBTReductor(*opaque(fom, X0))


# The user's solver

class Recording(Solver):
    def __init__(self, solver, seen):
        self.solver, self.seen = solver, seen

    def _solve(self, operator, V, mu, initial_guess):
        self.seen.append(operator)
        return self.solver._solve(operator, V, mu, initial_guess)


class Revealing(Solver):
    """Solves with opaque operators that cannot do so themselves."""

    def _solve(self, operator, V, mu, initial_guess):
        return hide(V.space, np.linalg.solve(operator.data.toarray(), reveal(V))), {}

    def _solve_adjoint(self, operator, U, mu, initial_guess):
        return hide(U.space, np.linalg.solve(operator.data.toarray().conj().T, reveal(U))), {}


@pytest.mark.filterwarnings('ignore:spilu converted')
@pytest.mark.parametrize('solver', [ScipySpSolveSolver(), ScipyLGMRESSolver(), ScipyBicgStabSpILUSolver(tol=1e-8)],
                         ids=['direct', 'lgmres', 'bicgstab'])
@pytest.mark.parametrize('method', ['shift', 'perturbation', 'alpha-bounded', 'time-limited'])
def test_shifted_system_solver(method, solver):
    (fom, X0), seen = model('mass', 16), []
    found = numbers(method, fom.with_(shifted_system_solver=Recording(solver, seen), matrix_equation_solvers=ADI), X0)
    assert_same(found, numbers(method, fom, X0))
    assert len(seen) > 10


def test_each_shift_is_one_operator_and_one_adjoint():
    (fom, X0), seen = examples.convection_diffusion(20, inputs=1), []
    solver = SharedADILyapunovSolverLR(shifted_system_solver=Recording(ScipySpSolveSolver(), seen))
    ShiftBTReductor(fom.with_(matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=solver)), X0).reduce(4)
    assert len(set(seen)) <= 2 * len({op.matrix.diagonal()[0] for op in seen}) < len(seen) / 2


@pytest.mark.parametrize('method', ['shift', 'split irka', 'alpha-bounded'])
def test_solver_for_operators_without_one(method):
    fom, X0 = opaque(*model(), lacks=['solve'])
    with pytest.raises(BackendError, match='has no solver.*What a backend must offer'):
        numbers(method, fom, X0)
    assert_same(numbers(method, fom.with_(shifted_system_solver=Revealing()), X0), expected(method, 'mass'))
    assert_same(numbers(method, fom.with_(A=fom.A.with_(solver=Revealing())), X0), expected(method, 'mass'))


def test_solver_that_does_not_converge():
    fom, X0 = model()
    solver = ScipyLGMRESSolver(tol=1e-14, maxiter=1, inner_m=2)
    with pytest.raises(BackendError, match='lgmres failed'):
        ShiftBTReductor(fom.with_(shifted_system_solver=solver, matrix_equation_solvers=ADI), X0).reduce(4)


# Backends that lack something

@pytest.mark.parametrize('lack', ['imaginary shift', 'complex'])
def test_real_shifts_are_announced(lack, log):
    ShiftBTReductor(*opaque(*model(), lacks=[lack])).reduce(4)
    assert sum('real shifts' in message for message in log) == 1


@pytest.mark.parametrize('lack', ['imaginary shift', 'complex'])
@pytest.mark.parametrize('method', METHODS)
def test_without_complex_shifts(method, lack):
    fom, X0 = shared('mass', lack=lack)
    if method in INTERPOLATING:
        with pytest.raises(BackendError, match='What a backend must offer'):
            numbers(method, fom, X0)
    else:
        assert_same(numbers(method, fom, X0), expected(method, 'mass'))


def test_dropped_imaginary_part_is_noticed_in_a_stiff_model():
    A = sps.block_diag([np.array([[-1.0, 3.0], [-3.0, -1.0]]), sps.diags_array(-np.geomspace(1, 1e13, 6))])
    fom = LTIModel.from_matrices(A.toarray(), np.ones((8, 1)), np.ones((1, 8)))
    X0 = fom.solution_space.ones(1)
    found = AugmentedBTReductor(*opaque(fom, X0, lacks=['imaginary shift'])).hsv()
    np.testing.assert_allclose(found[:3], AugmentedBTReductor(*opaque(fom, X0)).hsv()[:3], rtol=1e-6)


@pytest.mark.parametrize('lack', ['adjoint', 'honest adjoint', 'adjoint solve', 'honest adjoint solve'])
@pytest.mark.parametrize('method', ['shift', 'split isrk', 'time-limited'])
def test_without_adjoints(method, lack):
    assert_same(numbers(method, *opaque(*model('symmetric'), lacks=[lack])), expected(method, 'symmetric'))
    for kind in ('plain', 'mass'):
        with pytest.raises(BackendError, match='(transpose|adjoint).*What a backend must offer'):
            numbers(method, *opaque(*model(kind), lacks=[lack]))


@pytest.mark.parametrize('method', METHODS)
def test_without_random_vectors(method):
    assert_same(numbers(method, *shared('mass', lack='random')), expected(method, 'mass'))


def far_change(matrix):
    """Return a symmetric model without mass, but for one entry that few products with A cannot reach."""
    n = 60
    matrices = {'A': 100 * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)), 'E': np.eye(n)}
    matrices[matrix][20, 21] += 0.5 * matrices[matrix][0, 0]
    fom = LTIModel.from_matrices(B=np.eye(n, 1), C=np.eye(1, n, 1), **matrices)
    return fom, fom.solution_space.from_numpy(np.eye(n, 1, -2))


def test_a_mass_matrix_is_not_mistaken_for_the_identity():
    fom, X0 = far_change('E')
    assert_same(numbers('shift', *opaque(fom, X0, lacks=['random'])), numbers('shift', fom, X0))


def test_an_operator_is_not_mistaken_for_a_symmetric_one():
    fom, X0 = far_change('A')
    assert_same(numbers('shift', *opaque(fom, X0, lacks=['random'])), numbers('shift', fom, X0))
    with pytest.raises(BackendError, match='not symmetric'):
        numbers('shift', *opaque(fom, X0, lacks=['random', 'adjoint']))


@pytest.mark.parametrize('method', METHODS)
def test_hidden_identity(method):
    fom, X0 = opaque(*model('plain'))
    assert_same(numbers(method, fom.with_(E=HiddenIdentity(X0.space)), X0), expected(method, 'plain'))


def test_backend_that_cannot_add_an_identity():
    fom, X0 = opaque(*model('plain'), lacks=['identity shift'])
    with pytest.raises(BackendError, match='has no solver'):
        numbers('shift', fom, X0)
    E = OpaqueOperator(sps.eye_array(fom.order), X0.space, fom.A.lacks)
    assert_same(numbers('shift', fom.with_(E=E), X0), expected('shift', 'plain'))


def test_what_needs_matrices_says_so():
    fom, X0 = opaque(*model())
    schur = MatrixEquationSolvers(lyapunov_lr=SchurLyapunovSolverLR())
    with pytest.raises(BackendError, match='SharedADILyapunovSolverLR'):
        ShiftBTReductor(fom.with_(matrix_equation_solvers=schur), X0).reduce(4)
    with pytest.raises(BackendError, match='NumPy'):
        StablePartBTReductor(fom).reduce(4)
    with pytest.raises(BackendError, match='NumPy'):
        simulate(fom, TIMES)
    with pytest.raises(TypeError, match='Pass X0 as a VectorArray'):
        ShiftBTReductor(fom, reveal(X0))


def test_shifted_operators_are_freed_with_the_model():
    (fom, X0), seen = model(), []
    fom = fom.with_(shifted_system_solver=Recording(ScipySpSolveSolver(), seen), matrix_equation_solvers=ADI)
    rom = ShiftBTReductor(fom, X0).reduce(4)
    references = [weakref.ref(op) for op in seen]
    seen.clear()
    del fom
    gc.collect()
    assert references and all(reference() is None for reference in references)
    assert rom.error_estimator.estimate(X0).all()
