"""Reduced models and their error bounds."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper, TimeStepper
from pymor.analyticalproblems.functions import Function, GenericFunction
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import FactorizedTransferFunction
from pymor.models.transforms import MoebiusTransformation
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu, Parameters

from pymor_inhom._base import checks
from pymor_inhom._base.arrays import columns
from pymor_inhom._base.progress import task
from pymor_inhom._certificate.bound import ErrorBound
from pymor_inhom._certificate.certificate import Certificate
from pymor_inhom._certificate.peak_error import model_field_error, model_peak_error
from pymor_inhom._export import export
from pymor_inhom._export.record import ExportRecord
from pymor_inhom._linalg.dense.hold import WHOLE_STEPS
from pymor_inhom._peak.ranges import RangesLike
from pymor_inhom._problem.channels import Channels, channels_of
from pymor_inhom._problem.conversion import DrivenModel, default_input, labelled
from pymor_inhom._problem.dense_model import DenseModel
from pymor_inhom._problem.loads import LoadFactors
from pymor_inhom._problem.parameters import PinnedParameters, PinnedTransferFunction, parse_mu
from pymor_inhom._problem.parametric.affine import with_values
from pymor_inhom._problem.signals import SignalFunction, as_signal, input_of
from pymor_inhom._problem.states import Start, as_states, fix
from pymor_inhom._problem.time_stepping import as_pymor_input, check_run, output_times
from pymor_inhom._saving.container import check_target, write
from pymor_inhom._saving.model import write_model
from pymor_inhom.estimator import CertifiedEstimator, estimator_for
from pymor_inhom.stepper import ParametricStepper, Stepper

__all__ = ['ErrorBound', 'ReducedModel']


class ReducedModel(DrivenModel):
    """An `LTIModel` that knows its initial states and its error. Reductors make it.

    `estimate_output_error` and `output(return_error_estimate=True)` give an array shaped like the output, whose
    column at time `t` bounds the error on `[0, t]` in the norm of :attr:`error_bound`. This is the error of the
    reduction; that of the time stepper comes on top. It is sharp for an input that is linear within each time step.

    An `input` is anything that pyMOR takes, a plain function of the time, or samples with one column per output time.
    A model that was reduced at some `mu` raises `ValueError` if it is asked at another. One that was reduced for a box
    of parameters keeps them, and raises it for a value outside the box.

    Parameters
    ----------
    certificate
        What the reductor knew of the model's origin. It is opaque.
    channels
        The labels, as tuples under the names `inputs`, `outputs` and `coefficients`; see :meth:`with_channels`. The
        other parameters are those of `LTIModel`.

    Examples
    --------
    >>> from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
    >>> from pymor_inhom import ShiftBTReductor
    >>> from pymor_inhom.examples import convection_diffusion
    >>> fom, X0 = convection_diffusion(10, inputs=1)
    >>> rom = ShiftBTReductor(fom, X0[:2]).reduce(8)
    >>> hot = rom.with_initial_coefficients([1, -1], T=0.1, time_stepper=ImplicitMidpointTimeStepper(50))
    >>> y, error = hot.output(input='[sin(t[0])]', return_error_estimate=True)
    >>> y.shape, error.shape
    ((9, 51), (9, 51))
    """

    def __init__(self, A: Operator, B: Operator, C: Operator, D: Operator | None = None, E: Operator | None = None,
                 sampling_time: float = 0, T: float | None = None, initial_data: Any = None,
                 time_stepper: TimeStepper | None = None, num_values: int | None = None, presets: dict | None = None,
                 matrix_equation_solvers: Any = None, shifted_system_solver: Any = None, ast_pole_data: Any = None,
                 error_estimator: Any = None, visualizer: Any = None, name: str | None = None,
                 default_input: np.ndarray | Function | None = None, certificate: Certificate | None = None,
                 channels: Channels | None = None) -> None:
        super().__init__(A, B, C, D=D, E=E, sampling_time=sampling_time, T=T, initial_data=initial_data,
                         time_stepper=time_stepper, num_values=num_values, presets=presets,
                         matrix_equation_solvers=matrix_equation_solvers, shifted_system_solver=shifted_system_solver,
                         ast_pole_data=ast_pole_data, error_estimator=error_estimator, visualizer=visualizer, name=name,
                         default_input=default_input, channels=channels)
        self.certificate = certificate or Certificate()
        self.channels = self.channels.fitting(coefficients=self._coefficient_count)
        if self.certificate.mu or self.certificate.box:
            self.transfer_function: FactorizedTransferFunction = self.transfer_function.with_(
                new_type=PinnedTransferFunction, pinned=self.certificate.mu, box=self.certificate.box)

    @property
    def parameters(self) -> Parameters:
        """As for any `LTIModel`. Those that the reduction has fixed are not among them."""
        certificate = self.certificate
        if certificate.mu or certificate.box:
            return PinnedParameters(super().parameters, certificate.mu, certificate.box)
        return super().parameters

    @property
    def X0(self) -> np.ndarray | None:
        """The reduced initial basis, of shape `(order, q)`: the state `X0 @ z0` maps to `rom.X0 @ z0`."""
        X0 = self.certificate.X0
        return None if X0 is None else X0.copy()

    @property
    def _coefficient_count(self) -> int:
        return 0 if self.certificate.X0 is None else self.certificate.X0.shape[1]

    @property
    def error_bound(self) -> ErrorBound | None:
        """The a priori :class:`ErrorBound`; `None` if the method has none or the model was changed."""
        certificate = self.certificate
        if certificate.start is None or not certificate.a_priori:
            return None
        return certificate.bound

    def at(self, mu: Any) -> 'ReducedModel':
        """Return the model at one value of its box of parameters, with its bound there.

        The state has the same meaning at all values. A model that has no box returns itself.

        Raises
        ------
        ValueError
            If a value is missing or outside the box.

        Examples
        --------
        >>> from pymor_inhom import PeakErrorReductor
        >>> from pymor_inhom.examples import cooled_sink
        >>> rom = PeakErrorReductor(*cooled_sink(), parameters={'h': (20, 100)}, inputs=[(0, 50), 293.15],
        ...                         coefficients=[(290, 350)]).reduce(tol=1)
        >>> with_fan = rom.at({'h': [80, 20]})
        >>> with_fan.parametric, bool(with_fan.peak_error().max() <= 1)
        (False, True)
        """
        values = self._in_box(mu)
        if not values:
            return self
        operators = {name: getattr(self, name).assemble(values) for name in 'ABCDE'}
        if self.initial_data is not None:
            operators['initial_data'] = with_values(self.initial_data, values)
        return super().with_(**operators, default_input=_input_with(self, values), presets=None,
                             certificate=self.certificate.at(values))

    def _in_box(self, mu: Any) -> Mu:
        """Return checked values for the parameters of the box."""
        mu = parse_mu(self, mu)
        box = self.certificate.box
        values = {}
        for name in box.low:
            # The check has allowed for rounding at the ends.
            values[name] = checks.real_array(mu[name], name).clip(box.low[name], box.high[name])
        return Mu(values)

    def peak_error(self, inputs: RangesLike | None = None, coefficients: RangesLike | None = None, *,
                   T: float | None = None, mu: Any = None) -> np.ndarray:
        """Return, for each output, a bound of `|y(t) - y_r(t)|` at every instant and for everything within the ranges.

        A range is a pair `(low, high)` or one number. What is left out defaults to what the model was reduced for.
        The first call for a reductor's models solves Lyapunov equations of full order; later ones do not, unless
        they ask for a longer window of an unstable model, or for a new start that is not given by its coefficients.

        Parameters
        ----------
        inputs
            One range per input. A pair stands for every signal that stays within it, and a number for that constant.
        coefficients
            One range per column of `X0`. By default the model's own start.
        T
            The bound holds on `[0, T]`; discrete `T` counts steps. By default the horizon of :attr:`error_bound`.
        mu
            For a model with a box of parameters: the constant value at which the bound is to hold. Without it, the
            result is the largest bound that a search of the box finds. That maximum is searched, not proved.

        Raises
        ------
        ValueError
            If a range is missing or malformed, if the model was changed, or if an unstable one gets no finite `T`.

        Examples
        --------
        >>> from pymor_inhom import ShiftBTReductor
        >>> from pymor_inhom.examples import heat_sink
        >>> rom = ShiftBTReductor(*heat_sink()).reduce(16)
        >>> kelvin = rom.peak_error(inputs=[(0, 50), 293.15], coefficients=[(290, 350)])
        >>> kelvin.shape, bool(kelvin.max() < 0.1)
        ((3,), True)
        """
        return model_peak_error(self if mu is None else self.at(mu), inputs, coefficients, T)

    def field_error(self, inputs: RangesLike | None = None, coefficients: RangesLike | None = None, *,
                    T: float | None = None, mu: Any = None) -> np.ndarray:
        """Like :meth:`peak_error`, with a bound for each entry of the field, in the order of the full model.

        The field is the full state, or the displacements of a structure. Over a whole box, that is without `mu`, every
        entry gets the largest bound that the search finds for any of them.

        Raises
        ------
        ValueError
            If the model was not reduced with `field_tol`, or as for :meth:`peak_error`.

        Examples
        --------
        >>> from pymor_inhom import PeakErrorReductor
        >>> from pymor_inhom.examples import heat_sink
        >>> reductor = PeakErrorReductor(*heat_sink(), inputs=[(0, 50), 293.15], coefficients=[(290, 350)])
        >>> kelvin = reductor.reduce(field_tol=0.2).field_error()
        >>> kelvin.shape, bool(kelvin.max() <= 0.2)
        ((2310,), True)
        """
        return model_field_error(self if mu is None else self.at(mu), inputs, coefficients, T)

    @task('Saving the model')
    def save(self, path: str | os.PathLike, *, states: bool = False) -> None:
        """Write the model to a `.npz` or `.mat` file, with its start, its horizon and its bounds; see :func:`load`.

        The file holds plain arrays, among them `A`, `B`, `C`, `D`, `E` and `X0`, and the basis of a field. An existing
        file is replaced only once the new one is complete. Like the first :meth:`peak_error`, the first call does work
        of full order.

        Parameters
        ----------
        path
            The file, whose suffix chooses the format.
        states
            Add what :meth:`with_initial_state` and `error_estimator.estimate` need. Only then, or with a field, does
            the size of the file depend on the full order.

        Raises
        ------
        ValueError
            If the suffix is another, or a parametric start is Python code and no formula.
        """
        path = Path(path).expanduser()
        check_target(path)
        write(path, write_model(self, states))

    @task('Exporting the model')
    def export(self, path: str | os.PathLike, *, dt: float | None = None, precision: str = 'double') -> None:
        """Write the model as C code, as an FMU or as a SPICE subcircuit, with its bound and the ranges of that.

        The ports are named by :attr:`channels`. An existing file is replaced only once the new one is complete. If the
        model was reduced with `field_tol`, its C and its FMU also give the hot spot: the largest entry of the field.

        Parameters
        ----------
        path
            The file, whose suffix chooses the format: `.c`, which also writes the `.h`, `.fmu` or `.cir`.
        dt
            For C: the length of a step, as in :meth:`stepper`.
        precision
            For C: `'double'`, or `'single'` for `float`. The file then states the rounding error that was measured.

        Raises
        ------
        ValueError
            If the suffix is another, or the format cannot hold this model or does not take `dt` or `precision`.
        RuntimeError
            If an FMU cannot be built for lack of a working C compiler.
        ImportError
            If it cannot be built for lack of FMPy.
        """
        record = ExportRecord.of(self, self.error_bound, self.peak_error, self.field_error)
        export(record, Path(path).expanduser(), dt, precision)

    def with_channels(self, *, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None,
                      coefficients: Sequence[str] | None = None) -> 'ReducedModel':
        """Return the model with labels such as `'power [W]'`, which :attr:`channels` then holds. It keeps its bounds.

        Labels are saved, appear on plots, and name the ports of :meth:`export`. A kind that is left out keeps its
        labels, and an empty list removes them.

        Raises
        ------
        ValueError
            If there is not one label for each input, output, or column of `X0`.
        TypeError
            If a label is not text.

        Examples
        --------
        >>> from pymor_inhom import ShiftBTReductor
        >>> from pymor_inhom.examples import heat_sink
        >>> rom = ShiftBTReductor(*heat_sink()).reduce(16).with_channels(inputs=['power [W]', 'air [K]'])
        >>> rom.channels.inputs
        ('power [W]', 'air [K]')
        """
        if coefficients is not None:
            Channels(coefficients=coefficients).check(coefficients=self._coefficient_count)  # type: ignore[arg-type]
        return labelled(self, inputs=inputs, outputs=outputs, coefficients=coefficients)

    def stepper(self, dt: float | None = None, *, z0: Any = None, mu: Any = None) -> Stepper:
        """Return a :class:`Stepper`, which advances the model by `dt` at each call, exactly for a held input.

        It starts from the image of `X0 @ z0`, or by default from the model's own start. A discrete model needs no `dt`.
        A model with a box of parameters needs their first values `mu`, which each step may change.

        Raises
        ------
        ValueError
            If `dt` is missing or does not suit the model, or if the own start has parameters and there is no `z0`.

        Examples
        --------
        >>> from pymor_inhom import ShiftBTReductor
        >>> from pymor_inhom.examples import heat_sink
        >>> stepper = ShiftBTReductor(*heat_sink()).reduce(16).stepper(1.0, z0=[330])
        >>> stepper.step([0, 330]).round(1).tolist()
        [330.0, 330.0, 330.0]
        """
        values = self._in_box(mu)
        state = self._first_state(z0, mu)
        field = self.certificate.field
        field_matrices = None if field is None else (field.V, field.D)
        if values:
            return ParametricStepper(self._matrices_at, values, dt, state, field_matrices)
        return Stepper(*self._matrices_at(mu), dt, sampling_time=self.sampling_time, state=state, field=field_matrices)

    def _first_state(self, z0: Any, mu: Any) -> np.ndarray | None:
        if z0 is not None:
            X0 = self._basis()
            return X0 @ checks.coefficients(z0, X0.shape[1])
        if self.initial_data is None:
            return None
        data = with_values(self.initial_data, parse_mu(self, mu))
        if data.parametric:
            raise ValueError(f'The start depends on the parameters {data.parameters}. Pass z0.')
        return columns(data).to_numpy()

    def _matrices_at(self, mu: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        model = DenseModel.of(self, np.zeros((self.order, 0)), self._in_box(mu))
        return model.A, model.B, model.C, model.D

    def with_(self, new_type: type | None = None, **kwargs: Any) -> Any:
        """Return a changed copy, without the bound and the estimator if the change could make them wrong.

        That is so for new matrices, a new sampling time and new `initial_data`. To start elsewhere and keep both, use
        :meth:`with_initial_state` or :meth:`with_initial_coefficients`.
        """
        changed = {name for name, value in kwargs.items() if value is not getattr(self, name, None)}
        certificate = kwargs.pop('certificate', None) or self._certificate_for(kwargs)
        if changed & {'A', 'B', 'C', 'D', 'E', 'sampling_time'} or new_type not in (None, type(self)):
            certificate = certificate.without_bounds()
            kwargs.setdefault('presets', None)
        if changed & {'A', 'E'}:
            certificate = Certificate(mu=certificate.mu, box=certificate.box)

        estimator = kwargs.get('error_estimator', self.error_estimator)
        if isinstance(estimator, CertifiedEstimator) and not (certificate.start and certificate.has_bounds):
            kwargs['error_estimator'] = None
        if new_type is None or issubclass(new_type, ReducedModel):
            kwargs['certificate'] = certificate
        return super().with_(new_type, **kwargs)

    def _certificate_for(self, changes: dict[str, Any]) -> Certificate:
        """Return the certificate with the start that is known after these changes."""
        data = changes.get('initial_data', self.initial_data)
        if data is self.initial_data:
            return self.certificate
        # The full model's counterpart of new initial data is known only if there is none.
        if data or self.certificate.X0 is None:
            return replace(self.certificate, start=None)
        return replace(self.certificate, start=Start.at_rest(self._coefficient_count))

    def with_initial_coefficients(self, z0: Any, **changes: Any) -> 'ReducedModel':
        """Return the model that starts from the image of `X0 @ z0`, with no work of full order.

        `changes` go to :meth:`with_`. A model without a horizon needs `T` and, in continuous time, `time_stepper`.

        Raises
        ------
        ValueError
            If `z0` is not finite or has the wrong length, or if `T` or `time_stepper` is missing.
        """
        z0 = checks.coefficients(z0, self._basis().shape[1])
        return self._restart(Start(None, list(z0)), changes)

    def with_initial_state(self, x0: Any, **changes: Any) -> 'ReducedModel':
        """Like :meth:`with_initial_coefficients`, for any state `x0` of the full model, also outside `span(X0)`."""
        self._basis()
        initial_map = self.certificate.initial_map
        if initial_map is None:
            raise ValueError('The model was saved without the map of full states. Save it with states=True, or use '
                             'with_initial_coefficients.')
        x0 = as_states(x0, initial_map.coordinates.space, 'x0')
        if len(x0) != 1:
            raise ValueError(f'x0 must be one state, of shape ({x0.dim},), got {len(x0)} states.')
        return self._restart(Start(x0, [1.0]), changes)

    def _basis(self) -> np.ndarray:
        if self.certificate.X0 is None:
            raise ValueError('This model does not know how full states map to its own, because its A or E is not the '
                             "reductor's. Set initial_data with with_ instead.")
        return self.certificate.X0

    def _restart(self, start: Start, changes: dict[str, Any]) -> 'ReducedModel':
        if 'initial_data' in changes:
            raise ValueError('initial_data would replace the initial state that was given. Leave one of them out.')
        discrete = self.sampling_time > 0
        T = changes.get('T', self.T)
        stepper = changes.get('time_stepper', self.time_stepper)
        if T is None or not (discrete or isinstance(stepper, TimeStepper)):
            raise ValueError('A pyMOR model with an initial state needs a horizon T and, in continuous time, a '
                             f'time_stepper, but they are {T} and {stepper}. Pass them as keyword arguments.')
        certificate = self.certificate.with_start(start)
        estimator = estimator_for(certificate)
        if estimator:
            changes.setdefault('error_estimator', estimator)
        changes['T'] = checks.horizon(T, discrete)
        return self.with_(initial_data=certificate.initial_data(), certificate=certificate, **changes)

    def compute(self, data: dict | None = None, *, mu: Any = None, input: Any = None, **kwargs: Any) -> dict:
        """As for any `LTIModel`, but with more forms of `input`, and a missing one raises `ValueError`."""
        has_input = isinstance(mu, Mu) and input_of(mu) is not None
        if self.dim_input and input is None and not has_input and self.default_input is None:
            raise ValueError(f'The model has {self.dim_input} inputs, but input is None. Pass zeros for no input.')
        if self.T is None:
            raise ValueError('The model has no horizon T. Give it T and, in continuous time, a time_stepper.')
        check_run(self)
        return super().compute(data, mu=mu, input=as_pymor_input(input, self), **kwargs)

    def _compute_or_retrieve_from_cache(self, quantities: set[str], data: dict[str, Any], mu: Mu) -> None:
        if type(input_of(mu)) not in (GenericFunction, SignalFunction):
            super()._compute_or_retrieve_from_cache(quantities, data, mu)
            return
        # pyMOR's cache would warn that it has no key for Python code.
        missing = quantities - data.keys()
        if missing:
            self._compute(missing, data, mu)

    def _compute(self, quantities: set[str], data: dict[str, Any], mu: Mu) -> None:
        # pyMOR's time steppers do not take a parametric E, and the estimate needs the master at one value.
        if self.certificate.box and (self.E.parametric or 'output_error_estimate' in quantities):
            self.at(mu)._compute(quantities, data, mu)  # noqa: SLF001
            return
        if self.dim_input == 0:  # pyMOR's time stepping asks for an input even if there is none
            mu = mu.with_(input=np.zeros(0))
        if 'output' in quantities and self.sampling_time > 0 and 'input' in mu.time_dependent_values:
            self._compute_required_quantities({'solution'}, data, mu)
            data['output'] = self._discrete_output(data['solution'], mu)
            quantities -= {'solution', 'output'}
        super()._compute(quantities, data, mu)

    def _discrete_output(self, states: Any, mu: Mu) -> np.ndarray:
        """Return `C x_k + D u_k`. pyMOR 2026.1 takes `u_(k-1)` instead."""
        output = self.C.apply(states, mu=mu).to_numpy()
        D = columns(self.D.assemble(mu)).to_numpy()
        if not D.any():
            return output
        self.logger.warning_once('In discrete time the reduced model adds D u at the right step, whereas the output '
                                 "of pyMOR's own models lags by one step in that term. Compare with simulate(fom).")
        signal = as_signal(input_of(mu), self.dim_input)
        return output + D @ signal(output_times(self, len(states)))

    def moebius_substitution(self, M: MoebiusTransformation, sampling_time: float = 0) -> LTIModel:
        """As for any `LTIModel`, but :meth:`to_discrete` and :meth:`to_continuous` keep the start and the horizon.

        The free output at time zero stays the same. The bound is lost, as the substitution has an error of its own.
        """
        if self.certificate.box:
            raise ValueError('The substitution is not affine in the parameters. Take rom.at(mu) first.')
        plain = super().moebius_substitution(M, sampling_time)
        if (sampling_time > 0) == (self.sampling_time > 0):
            return plain
        operators = plain.A, plain.B, plain.C, plain.D, plain.E
        A, B, C, D, E = (NumpyMatrixOperator(columns(op).to_numpy()) for op in operators)
        # The new state is this multiple of the old one.
        change = np.linalg.solve(columns(self.E).to_numpy(), E.matrix)
        timing = {}
        if self.T is not None:
            timing = self._timing(sampling_time)
            timing['initial_data'] = NumpyMatrixOperator(change) @ self.initial_data
        default = self.default_input if isinstance(self.default_input, np.ndarray) else None
        return ReducedModel(A, B, C, D, E, sampling_time, name=self.name, default_input=default, channels=self.channels,
                            certificate=self.certificate.without_bounds(change), **timing)

    def _timing(self, sampling_time: float) -> dict[str, Any]:
        """Return the horizon and the stepper in the other time domain."""
        if sampling_time > 0:
            return {'T': int(np.ceil(self.T / sampling_time * (1 - WHOLE_STEPS)))}
        return {'T': self.T * self.sampling_time, 'time_stepper': ImplicitMidpointTimeStepper(int(self.T))}

    def to_files(self, A_file: Any, B_file: Any, C_file: Any, D_file: Any = None, E_file: Any = None,
                 mu: Any = None) -> None:
        """As for any `LTIModel`, with a warning if that drops the start."""
        self._warn_of_lost_start()
        super().to_files(A_file, B_file, C_file, D_file, E_file, mu)

    def to_mat_file(self, file_name: Any, mu: Any = None) -> None:
        """As for any `LTIModel`, with a warning if that drops the start."""
        self._warn_of_lost_start()
        super().to_mat_file(file_name, mu)

    def to_abcde_files(self, files_basename: str, mu: Any = None) -> None:
        """As for any `LTIModel`, with a warning if that drops the start."""
        self._warn_of_lost_start()
        super().to_abcde_files(files_basename, mu)

    def _warn_of_lost_start(self) -> None:
        data = self.initial_data
        if data is not None and (data.parametric or columns(data).to_numpy().any()):
            self.logger.warning("pyMOR's files hold the matrices alone, so they drop the nonzero initial state, and "
                                'the bound. Use save to keep them.')


def reduced_model(fom: LTIModel, operators: dict[str, Operator | None], certificate: Certificate, mu: Mu
                  ) -> ReducedModel:
    """Return the model of these operators, with the timing, the labels and, at `mu`, the own input of the full one."""
    stepper = fom.time_stepper
    if getattr(stepper, 'solver', None):  # it was chosen for the full model's operators
        stepper = stepper.with_(solver=None)
    signal = _input_with(fom, mu) if certificate.box else default_input(fom, mu)
    return ReducedModel(**operators, sampling_time=fom.sampling_time, T=fom.T, time_stepper=stepper,
                        initial_data=None if fom.T is None else certificate.initial_data(), num_values=fom.num_values,
                        error_estimator=estimator_for(certificate), name=f'{fom.name}_reduced', default_input=signal,
                        certificate=certificate, channels=channels_of(fom))


def _input_with(model: LTIModel, values: Mu) -> np.ndarray | Function | None:
    """Return a model's own input with some of its parameters inserted."""
    signal = getattr(model, 'default_input', None)
    if isinstance(signal, LoadFactors):
        return signal.with_(factors=[fix(factor, values) for factor in signal.factors])
    return signal
