"""Every kind of model gives an LTIModel with the same response."""

import numpy as np
import pytest
import scipy.signal
from pymor import basic
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.core.pickle import dumps, loads
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import LinearInputOperator

from pymor_inhom._problem.conversion import as_lti

ONE = basic.ConstantFunction(1.0, 1)
RAMP = basic.ExpressionFunction('x[0]', 1)


def factor(expression, **parameters):
    return basic.ExpressionParameterFunctional(expression, parameters)


def rod(rhs=ONE, **data):
    problem = basic.StationaryProblem(basic.LineDomain(), diffusion=ONE, rhs=rhs, outputs=[('l2', RAMP)], **data)
    problem = basic.InstationaryProblem(problem, basic.ExpressionFunction('sin(pi * x[0])', 1), T=0.5)
    return basic.discretize_instationary_cg(problem, diameter=0.02, nt=20)[0]


LOADS = {
    'constant': (lambda: rod(), None, 1),
    'none': (lambda: rod().with_(rhs=None), None, 1),
    'boundary value': (lambda: rod(dirichlet_data=RAMP), None, 1),
    'factor': (lambda: rod(ONE + RAMP * factor('sin(9 * t[0])', t=1)), None, 2),
    'parametric': (lambda: rod(ONE * factor('a[0]', a=1) + RAMP * factor('sin(w[0] * t[0])', t=1, w=1)),
                   {'a': 2, 'w': 7}, 2),
    'wave': (lambda: rod(basic.ExpressionFunction('sin(3 * x[0] - 9 * t[0])', 1, {'t': 1})), None, 2),
    'midpoint': (lambda: LOADS['wave'][0]().with_(time_stepper=ImplicitMidpointTimeStepper(20), num_values=5), None, 2),
}


@pytest.mark.parametrize('name', LOADS)
def test_instationary_model_keeps_start_and_load(name):
    build, mu, inputs = LOADS[name]
    fom = build()
    lti = loads(dumps(as_lti(fom).with_(name='copy')))
    assert lti.dim_input == inputs
    assert lti.parameters == fom.parameters
    assert lti.output(mu) == pytest.approx(fom.output(mu), abs=1e-11)


def test_given_input_replaces_the_default():
    fom = rod()
    assert as_lti(fom).output(input=3.0) == pytest.approx(fom.with_(rhs=fom.rhs * 3).output())


@pytest.mark.parametrize('load', [LinearInputOperator, lambda f: f * factor('2 * input[0]', input=1)])
def test_own_inputs_come_first(load):
    fom = rod()
    driven = fom.with_(rhs=load(fom.rhs))
    assert as_lti(driven).default_input is None
    assert as_lti(driven).output(input='[t[0]]') == pytest.approx(driven.output(input='[t[0]]'))
    both = fom.with_(rhs=load(fom.rhs) + fom.rhs)
    assert as_lti(both).output(input=[3, 1]) == pytest.approx(both.output(input=3))


def test_what_is_not_linear_and_time_invariant_is_refused_by_name():
    fom = rod()
    space = fom.solution_space
    cubic = basic.NumpyGenericOperator(lambda x: x**3, dim_source=space.dim, dim_range=space.dim, name='cubic')
    for change, message in [({'operator': cubic}, 'nonlinear in its operator .cubic'),
                            ({'operator': fom.operator * factor('1 + t[0]', t=1)}, 'depends on the time'),
                            ({'rhs': fom.rhs * factor('input[0]**2', input=1)}, 'nonlinear in the input'),
                            ({'output_functional': None}, 'no output')]:
        with pytest.raises(ValueError, match=message):
            as_lti(fom.with_(**change))
    with pytest.raises(TypeError, match='got ndarray'):
        as_lti(np.eye(2))


def test_second_order_state_is_positions_then_velocities():
    one = np.ones((1, 1))
    fom = SecondOrderModel.from_matrices(2 * one, 3 * one, 5 * one, one, one)
    A, _, C, _, E = as_lti(fom).to_matrices(format='dense')
    assert np.linalg.solve(E, A) == pytest.approx(np.array([[0, 1], [-2.5, -1.5]]))
    assert C.tolist() == [[1, 0]]


@pytest.mark.parametrize('library', ['scipy.signal', 'control'])
@pytest.mark.parametrize('dt, sampling_time', [(None, 0), (True, 1), (0.25, 0.25)])
def test_state_space_objects(library, dt, sampling_time):
    matrices = [[[0, 1], [-2, -3]], [[0], [1]], [[1, 0]], [[4]]]
    system = pytest.importorskip(library).StateSpace(*matrices, **({} if dt is None else {'dt': dt}))
    lti = as_lti(system)
    assert lti.sampling_time == sampling_time
    assert [M.tolist() for M in lti.to_matrices()[:4]] == matrices


def test_lti_model_is_returned_as_it_is():
    fom = LTIModel.from_matrices(*scipy.signal.tf2ss([1], [1, 1]))
    assert as_lti(fom) is fom


def test_sampled_load_is_refused_beyond_its_horizon(capfd):
    fom = LOADS['wave'][0]()
    lti = as_lti(fom)
    lti.enable_caching('memory')
    assert lti.output() == pytest.approx(fom.output(), abs=1e-11)
    assert 'cache key' not in capfd.readouterr().err
    with pytest.raises(ValueError, match='known up to its horizon T = 0.5'):
        lti.with_(T=1.5).output()


def test_cached_outputs_tell_loads_apart():
    fom = LOADS['parametric'][0]()
    lti = as_lti(fom)
    lti.enable_caching('memory')
    for mu in ({'a': 2, 'w': 7}, {'a': 2, 'w': 3}):
        assert lti.output(mu) == pytest.approx(fom.output(mu), abs=1e-11)


@pytest.mark.parametrize('dt, warns', [(None, True), (0, False)])
def test_open_time_base_is_pointed_out(dt, warns, log):
    as_lti(pytest.importorskip('control').ss([[-0.5]], [[1]], [[1]], 0, dt=dt))
    assert any('dt=None' in message for message in log) == warns
