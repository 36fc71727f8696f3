import matplotlib.pyplot as plt
import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.bt import BTReductor

from pymor_inhom import (
    AlphaBoundedBTReductor,
    AugmentedBTReductor,
    ShiftBTReductor,
    SplitReductor,
    StablePartBTReductor,
    TimeLimitedBTReductor,
    TooLargeError,
    TranslatedBTReductor,
    examples,
    simulate,
)
from pymor_inhom._problem.conversion import labelled
from pymor_inhom.plotting import (
    plot_bound_by_alpha,
    plot_bound_by_order,
    plot_outputs,
    plot_peak_error_by_order,
    plot_poles,
    plot_singular_values,
)

# Matplotlib 3.8 calls pyparsing by its old names.
pytestmark = pytest.mark.filterwarnings('error::UserWarning', r"ignore:'\w+' (argument is )?deprecated:UserWarning")

INPUT = '[sin(30 * t[0]), 0.1]'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close('all')


@pytest.fixture(scope='module')
def fom():
    fom, X0 = examples.heat(6, mass=True)
    return fom.with_(T=0.2, time_stepper=ImplicitMidpointTimeStepper(400), initial_data=X0[0])


def curves(ax, scale='log'):
    """Check that the picture can be drawn and read, and return the data of its labelled lines."""
    ax.figure.canvas.draw()
    lines = {line.get_label(): line.get_xydata().T for line in ax.lines if not line.get_label().startswith('_')}
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_yscale() == scale
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(lines)
    return lines


def test_singular_values_of_several_methods_share_axes(fom):
    shift, split, ax = ShiftBTReductor(fom), SplitReductor(fom), plt.subplots()[1]
    assert plot_singular_values(shift, 4, label='joint', ax=ax) is plot_singular_values(split, ax=ax) is ax
    assert len(plt.get_fignums()) == 1
    lines = curves(ax)
    labels = 'joint', 'SplitReductor, input', 'SplitReductor, initial state'
    for label, values in zip(labels, (shift.hsv(4), *split.hsv()), strict=True):
        np.testing.assert_array_equal(lines[label][:, :5], [np.arange(1, 6), values[:5]])


def test_an_empty_part_is_named_in_the_legend():
    ax = plot_singular_values(SplitReductor(examples.heat(4)[0]))
    assert 'SplitReductor, initial state (zero)' in curves(ax)


@pytest.mark.parametrize('method', [ShiftBTReductor, SplitReductor, TranslatedBTReductor, BTReductor])
def test_bound_by_order(fom, method):
    reductor = method(fom)
    (orders, bounds), = curves(plot_bound_by_order(reductor, [5, 2, 1000])).values()
    assert list(orders) == [2, 5, 1000]
    np.testing.assert_array_equal(bounds[:2], reductor.error_bounds()[[1, 4]])


def test_infinite_bounds_are_left_out():
    reductor = StablePartBTReductor(examples.unstable_diagonal())
    orders, bounds = curves(plot_bound_by_order(reductor))['StablePartBTReductor']
    assert orders[np.isfinite(bounds)][0] == 17
    assert list(curves(plot_bound_by_order(reductor, [1, 2]))) == ['StablePartBTReductor (infinite)']


def test_time_limited_bounds_leave_the_reductor_as_it_was(fom):
    reductor = TimeLimitedBTReductor(fom)
    rom = reductor.reduce(3)
    orders, bounds = curves(plot_bound_by_order(reductor))['TimeLimitedBTReductor']
    assert len(reductor.V) == 3 and len(reductor.reconstruct(rom.solution_space.ones())) == 1
    assert len(orders) == 12 and bounds[-1] < 1e-6 * bounds[0]
    assert bounds[2] == reductor.reduce(int(orders[2])).error_bound.input


def test_another_norm_gets_another_axis(fom):
    ax = plot_bound_by_order(ShiftBTReductor(fom), [2, 3])
    for method in (TimeLimitedBTReductor, AugmentedBTReductor, TimeLimitedBTReductor):
        assert plot_bound_by_order(method(fom), [2, 3], ax=ax) is ax
        ax.figure.canvas.draw()
    left, right = ax.figure.axes
    assert '$L_2$ error' in left.get_ylabel() and 'largest error' in right.get_ylabel()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        'ShiftBTReductor', 'AugmentedBTReductor', *2 * ['TimeLimitedBTReductor (right axis)']]
    assert len({line.get_color() for line in (*left.lines, *right.lines)}) == 4


def test_names_are_no_markup(fom):
    name = r'_cost$\nonsense{$.mat'
    ax = plot_singular_values(AugmentedBTReductor(fom), label=name)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [name]


def test_bound_by_order_for_a_callable_method(fom):
    reductor = SplitReductor(fom, input_method=lambda model, r: BTReductor(model).reduce(r))
    lines = curves(plot_bound_by_order(reductor, [3]))
    assert lines['SplitReductor'][1] == [reductor.reduce((3, 0)).error_bound.input]


def test_bound_by_alpha_has_its_minimum_at_the_optimal_alpha(fom):
    optimal = ShiftBTReductor(fom)
    ax = plot_bound_by_alpha(lambda a: ShiftBTReductor(fom, alpha=a), optimal.alpha_for(4) * np.logspace(-1, 1, 5), 4)
    (_, bounds), = curves(ax).values()
    assert ax.get_xscale() == 'log' and bounds.argmin() == 2
    assert bounds[2] == pytest.approx(optimal.reduce(4).error_bound.input)


def test_bound_by_alpha_shows_both_factors_if_they_differ(fom):
    lines = curves(plot_bound_by_alpha(lambda a: SplitReductor(fom, initial_method='shift', alpha=a), [10, 100], (2, 3),
                                       label='s'))
    assert np.ptp(lines['s, input'][1]) == 0 < np.ptp(lines['s, initial state'][1])


def test_bound_by_alpha_of_an_unstable_model():
    fom = examples.unstable_diagonal()
    ax = plot_bound_by_alpha(lambda a: AlphaBoundedBTReductor(fom, alpha=a), [12, 3, 6], 5)
    (alphas, bounds), = curves(ax).values()
    assert ax.get_xscale() == 'linear' and list(alphas) == [3, 6, 12] and (np.diff(bounds) < 0).all()
    with pytest.raises(ValueError, match='2.63'):
        plot_bound_by_alpha(lambda a: AlphaBoundedBTReductor(fom, alpha=a), [2], 5)


@pytest.mark.slow
@pytest.mark.parametrize('method', [ShiftBTReductor, AugmentedBTReductor, TranslatedBTReductor, TimeLimitedBTReductor])
def test_the_error_is_drawn_in_the_norm_of_the_estimate(fom, method):
    rom, y = method(fom).reduce(4), fom.output(input=INPUT)
    top, bottom = plot_outputs(rom, y, INPUT, label='rom')
    (times, error), (_, estimate) = curves(bottom).values()
    pointwise = np.linalg.norm(y - rom.output(input=INPUT), axis=0)
    assert error[-1] == pytest.approx(pointwise.max() if method is TimeLimitedBTReductor
                                      else np.sqrt(np.trapezoid(pointwise**2, times)))
    assert times[-1] == fom.T and not (error > estimate).any()
    np.testing.assert_array_equal(curves(top, 'linear')['full model'][1], y[0])


def test_weighted_error_in_discrete_time():
    fom, u = examples.unstable_dense().with_(T=8, sampling_time=0.1), '[cos(t[0])]'
    rom, y = AlphaBoundedBTReductor(fom, alpha=3).reduce(4), fom.output(input=u)
    bottom = plot_outputs(rom, y, u)[1]
    (steps, error), (_, estimate) = curves(bottom).values()
    assert list(steps) == list(range(9)) and 'weighted' in bottom.get_ylabel()
    assert error[-1] == pytest.approx(np.linalg.norm((y - rom.output(input=u)) / 3**steps))
    assert error[-1] < estimate[-1]


def test_a_second_model_without_an_estimator_joins_the_picture(fom):
    y, axes = fom.output(input=INPUT), plt.subplots(2)[1]
    plot_outputs(ShiftBTReductor(fom).reduce(4), y, INPUT, label='a', ax=axes)
    plain = BTReductor(fom).reduce(4).with_(T=fom.T, time_stepper=fom.time_stepper)
    assert plot_outputs(plain, y, INPUT, label='b', ax=axes) == tuple(axes)
    assert list(curves(axes[0], 'linear')) == ['full model', 'a', 'b']
    assert list(curves(axes[1])) == ['a', 'a, estimate', 'b']


def test_poles(fom):
    rom = ShiftBTReductor(fom).reduce(3)
    lines = curves(plot_poles(fom, rom, label='b', ax=plot_poles(fom, rom, label='a')), 'linear')
    assert list(lines) == ['full model', 'a', 'b']
    np.testing.assert_allclose(np.sort(lines['full model'][0]), np.sort(fom.poles().real))
    np.testing.assert_allclose(np.sort(lines['b'][0]), np.sort(rom.poles().real))


def test_poles_of_a_stiff_parametric_model():
    model = LTIModel.from_matrices(np.eye(3), np.ones((3, 1)), np.ones((1, 3)))
    model = model.with_(A=NumpyMatrixOperator(np.diag([0, -1, -1e4])) * ProjectionParameterFunctional('k'))
    ax = plot_poles(model, mu=2)
    assert sorted(curves(ax, 'linear')['full model'][0]) == [-2e4, -2, 0] and ax.get_xscale() == 'symlog'


def test_poles_of_a_large_model_are_refused(fom, limits):
    limits('max_dense_size.value', 20)
    with pytest.raises(TooLargeError, match='plot_poles needs a dense 36 x 36'):
        plot_poles(fom)
    assert not plt.get_fignums()


@pytest.mark.parametrize(('call', 'error', 'message'), [
    (plot_singular_values, TypeError, 'must be a reductor'),
    (plot_bound_by_order, TypeError, 'must be a balancing reductor'),
    (lambda fom: plot_bound_by_order(ShiftBTReductor(fom), [0]), ValueError, 'at least 1'),
    (lambda fom: plot_bound_by_alpha(ShiftBTReductor(fom), [1], 2), TypeError, 'lambda alpha'),
    (lambda fom: plot_bound_by_alpha(lambda a: ShiftBTReductor(fom, alpha=a), [], 2), ValueError, 'empty'),
    (lambda fom: plot_outputs(examples.heat(2)[0], np.zeros((3, 5))), ValueError, 'no horizon'),
    (lambda fom: plot_outputs(fom, np.zeros((3, 5)), INPUT), ValueError, r'\(3, 401\), got \(3, 5\)'),
    (lambda fom: plot_outputs(fom, np.zeros((3, 401)), INPUT, ax=plt.gca()), TypeError, 'two axes'),
    (lambda fom: plot_poles(fom, ShiftBTReductor(fom)), TypeError, 'rom must be an LTIModel'),
])
def test_bad_arguments(fom, call, error, message):
    with pytest.raises(error, match=message):
        call(fom)


def test_band_holds_the_full_output(fom):
    rom = ShiftBTReductor(fom).reduce(3)
    times = np.linspace(0, fom.T, 401)
    exact = simulate(fom, times, INPUT)
    for band in (True, rom.peak_error([(-1, 1), 0.1])):
        top, _ = plot_outputs(rom, exact, INPUT, band=band, label='small')
        assert [text.get_text() for text in top.get_legend().get_texts()] == ['full model', 'small', 'small, band']
        for shade, y in zip(top.collections, exact, strict=True):
            t, edge = shade.get_paths()[0].vertices.T
            assert all(edge[t == time].min() <= value <= edge[t == time].max()
                       for time, value in zip(times, y, strict=True))
            assert np.ptp(edge[t == times[50]]) < np.ptp(exact)
    with pytest.raises(ValueError, match='band must be'):
        plot_outputs(rom, exact, INPUT, band=[1.0] * 17)


def test_peak_error_by_order(fom):
    reductor, inputs = ShiftBTReductor(fom), [(-1, 1), 0.1]
    states, errors = curves(plot_peak_error_by_order(reductor, [4, 2], inputs))['ShiftBTReductor']
    assert reductor.V is None and list(states) == [3, 5]
    assert errors[1] == reductor.reduce(4).peak_error(inputs).max()
    with pytest.raises(ValueError, match='empty'):
        plot_peak_error_by_order(reductor, [], inputs)


def test_labels_of_the_outputs_are_drawn_once_and_as_text(fom):
    labels = [rf'$\nosuch_{k}$ [$K]' for k in range(fom.dim_output)]
    reductor = ShiftBTReductor(labelled(fom, outputs=labels))
    y = fom.output(input=INPUT)
    top, _ = plot_outputs(reductor.reduce(4), y, INPUT, ax=plot_outputs(reductor.reduce(3), y, INPUT))
    top.figure.draw_without_rendering()
    assert [text.get_text() for text in top.texts] == labels and top.get_ylabel() == 'outputs [$K]'
    assert plot_peak_error_by_order(reductor, [3], [1, 1]).get_ylabel() == 'peak error [$K]'
