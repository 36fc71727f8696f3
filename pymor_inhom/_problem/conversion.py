"""Linear models of every kind as `LTIModel`s.

`as_lti` converts them. What an `LTIModel` has no place for, an input of its own, labels and the numbers of nodes,
goes into a `DrivenModel`.
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from pymor.analyticalproblems.functions import Function
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_inhom._base.checks import real_array
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._base.logs import get_logger
from pymor_inhom._problem.channels import Channels, channels_of
from pymor_inhom._problem.loads import LoadFactors, as_inputs
from pymor_inhom._problem.numbering import Numbering

_logger = get_logger('pymor_inhom.as_lti')


def as_lti(model: Any) -> LTIModel:
    r"""Return a linear time-invariant model as an `LTIModel`, with its start.

    The reductors, the estimator and :func:`simulate` call this themselves.

    Parameters
    ----------
    model
        One of these:

        - An `LTIModel` or `PHLTIModel`, which is returned as it is.
        - A `SecondOrderModel`. The state holds the positions, then the velocities.
        - A linear `InstationaryModel` :math:`M \dot x + K x = f(t)`, which keeps its start, horizon and time stepper.
          The right-hand side becomes :math:`B u(t)`, and that :math:`u` is the result's `default_input`, which applies
          whenever no input is given. The model's own inputs come first, then one for all constant loads, then those
          that depend on the time.
        - A `StateSpace` of SciPy or python-control. The labels of the latter become the reduced model's `channels`.

    Raises
    ------
    TypeError
        If the model is of another kind.
    ValueError
        If it is nonlinear, has no output, or has a matrix that depends on the time.

    Examples
    --------
    >>> from scipy.signal import StateSpace
    >>> lag = as_lti(StateSpace([[0.5]], [[1.0]], [[1.0]], [[0.0]], dt=0.1))
    >>> lag.order, lag.sampling_time
    (1, 0.1)
    """
    if isinstance(model, LTIModel):
        return model
    if isinstance(model, SecondOrderModel):
        return model.to_lti()
    if isinstance(model, InstationaryModel):
        return _from_instationary(model)
    if _is_instance(model, 'scipy.signal', 'StateSpace') or _is_instance(model, 'control', 'StateSpace'):
        return _from_state_space(model)
    raise TypeError('The model must be an LTIModel, a SecondOrderModel, a linear InstationaryModel, or a StateSpace '
                    f'of SciPy or python-control, got {type(model).__name__}. Build one with '
                    'LTIModel.from_matrices(A, B, C), or convert a transfer function with its to_ss().')


def _is_instance(model: Any, module: str, name: str) -> bool:
    """Test for a class without importing its module: whoever has an instance has done that."""
    cls = getattr(sys.modules.get(module), name, None)
    return cls is not None and isinstance(model, cls)


def _from_state_space(model: Any) -> LTIModel:
    A = real_array(model.A, 'A').copy()
    B = real_array(model.B, 'B').copy()
    C = real_array(model.C, 'C').copy()
    D = real_array(model.D, 'D').copy()
    if len(A) == 0:
        raise ValueError('The model is a static gain: it has no states to reduce.')
    if model.dt is None and _is_instance(model, 'control', 'StateSpace'):
        _logger.warning('The StateSpace has dt=None, which leaves its time base open. Taking it as continuous. Give it '
                        'dt=0 to confirm that, or its sampling time.')

    # Both libraries write None or 0 for continuous time, and True for a sampling time that is left open.
    sampling_time = float(model.dt or 0)
    unlabelled = LTIModel.from_matrices(A, B, C, D if D.any() else None, sampling_time=sampling_time)
    inputs = _user_labels(getattr(model, 'input_labels', []), 'u')
    outputs = _user_labels(getattr(model, 'output_labels', []), 'y')
    return labelled(unlabelled, inputs=inputs, outputs=outputs)


def _user_labels(labels: list[str], letter: str) -> list[str] | None:
    """Return python-control's labels, unless they are its mere numbering."""
    numbering = [f'{letter}[{j}]' for j in range(len(labels))]
    if labels == numbering:
        return None
    return labels


def _from_instationary(model: InstationaryModel) -> 'DrivenModel':
    _check_linear_time_invariant(model)
    if model.dim_output == 0:
        raise ValueError('The InstationaryModel has no output, so there is nothing for a reduced model to match. '
                         'Give it an output_functional.')
    B, own_input = as_inputs(model)
    D = ZeroOperator(NumpyVectorSpace(model.dim_output), B.source)
    A = (-model.operator).with_(solver=model.operator.solver)
    return DrivenModel(A, B, C=model.output_functional, D=D, E=model.mass, T=model.T, initial_data=model.initial_data,
                       time_stepper=model.time_stepper, num_values=model.num_values, visualizer=model.visualizer,
                       name=model.name, default_input=own_input)


def _check_linear_time_invariant(model: InstationaryModel) -> None:
    for name in ('operator', 'mass', 'output_functional'):
        operator = getattr(model, name)
        if not operator.linear:
            raise ValueError(f'The InstationaryModel is nonlinear in its {name} ({operator.name}). Only linear models '
                             'can be reduced: linearise it, and move any constant term to rhs.')
        for variable, meaning in (('t', 'the time t'), ('input', 'the input')):
            if variable in operator.parameters:
                raise ValueError(f'The {name} of the InstationaryModel depends on {meaning}, but only linear '
                                 'time-invariant models are supported. Only rhs may depend on it.')


class DrivenModel(LTIModel):
    """An `LTIModel` with an input that applies whenever none is given, and with labels.

    Parameters
    ----------
    default_input
        Constant values, a pyMOR `Function` of the time, or `None`.
    channels
        The labels. A kind that has too many or too few is dropped, so that `with_` can change `B` and `C`.
    numbering
        That of the states, which only a reduction with a field asks for. The other parameters are those of `LTIModel`.
    """

    channels = Channels()  # public on the class too, as `ReducedModel.channels`

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None, E: Any = None, sampling_time: float = 0,
                 T: float | None = None, initial_data: Any = None, time_stepper: Any = None,
                 num_values: int | None = None, presets: dict | None = None, matrix_equation_solvers: Any = None,
                 shifted_system_solver: Any = None, ast_pole_data: Any = None, error_estimator: Any = None,
                 visualizer: Any = None, name: str | None = None,
                 default_input: np.ndarray | Function | None = None, channels: Channels | None = None,
                 numbering: Deferred[Numbering] | None = None) -> None:
        super().__init__(A, B, C, D=D, E=E, sampling_time=sampling_time, T=T, initial_data=initial_data,
                         time_stepper=time_stepper, num_values=num_values, presets=presets,
                         matrix_equation_solvers=matrix_equation_solvers, shifted_system_solver=shifted_system_solver,
                         ast_pole_data=ast_pole_data, error_estimator=error_estimator, visualizer=visualizer, name=name)
        self.default_input = default_input
        self.numbering = numbering
        if channels is None:
            channels = Channels()
        self.channels = channels.fitting(inputs=self.dim_input, outputs=self.dim_output)

    def compute(self, data: dict | None = None, *, mu: Any = None, input: Any = None, **kwargs: Any) -> dict:
        """Like `LTIModel.compute`, with `default_input` in place of a missing input."""
        if not isinstance(mu, Mu):
            mu = self.parameters.parse(mu)
        if input is None and 'input' not in mu.parameters(include_time_dependent=True):
            input = default_input(self, mu)
        return super().compute(data, mu=mu, input=input, **kwargs)


def default_input(model: LTIModel, mu: Mu) -> np.ndarray | Function | None:
    """Return the input that a model has of its own at these parameter values, if any."""
    own_input = getattr(model, 'default_input', None)
    if isinstance(own_input, LoadFactors):
        return own_input.at(mu)
    return own_input


def labelled(model: LTIModel, **labels: Any) -> LTIModel:
    """Return the model with labels for its `inputs`, `outputs` or `coefficients`. A kind that is `None` stays as it is.

    A reductor passes them on to its models; those of the coefficients only if `X0` has that many columns.
    """
    given = {kind: labels[kind] for kind in labels if labels[kind] is not None}
    channels = replace(channels_of(model), **given)
    channels.check(inputs=model.dim_input, outputs=model.dim_output)
    if channels == channels_of(model):
        return model
    if isinstance(model, DrivenModel):
        return model.with_(channels=channels)
    return model.with_(new_type=DrivenModel, default_input=None, channels=channels, numbering=None)


def numbered(model: LTIModel, numbering: Deferred[Numbering]) -> LTIModel:
    """Return the model with the numbering of its states."""
    if isinstance(model, DrivenModel):
        return model.with_(numbering=numbering)
    return model.with_(new_type=DrivenModel, default_input=None, channels=None, numbering=numbering)
