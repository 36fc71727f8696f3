"""The error that an initial state causes in a reduced model.

The public estimator is for any pair of models. `CertifiedEstimator` is the `error_estimator` of our own reduced models,
which also bounds the error of a whole run.
"""

from typing import Any

import numpy as np
from pymor.core.base import BasicObject
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base import checks
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._base.progress import task
from pymor_inhom._certificate.certificate import Certificate, FreeErrorMap, certificate_of
from pymor_inhom._certificate.maps import resolve_map
from pymor_inhom._certificate.master_form import master_form
from pymor_inhom._certificate.running import running_estimate
from pymor_inhom._master.sharing import masters_of, regular_masters_of
from pymor_inhom._master.window import masters_on
from pymor_inhom._problem.problem import pose_pair
from pymor_inhom._problem.states import as_states

__all__ = ['InitialConditionErrorEstimator']

_INPUT_UNKNOWN = ("The error that the input causes is only known for a reductor's own model with its own estimator. "
                  'Use estimate(x0) for the error that the initial state causes.')


class InitialConditionErrorEstimator(BasicObject):
    r"""The L2 output error of the free response, for any initial state and without simulating the full model.

    Computes :math:`\|C e^{E^{-1} A t} x_0 - C_r e^{E_r^{-1} A_r t} x_{r,0}\|_{L_2}` from a factor of the error
    system's observability Gramian (B. Liljegren-Sailer, Effective error estimation for model reduction with
    inhomogeneous initial conditions). After the set-up, each state costs two products with thin matrices.

    Parameters
    ----------
    fom
        The full model.
    rom
        Any reduced model with the same outputs and sampling time.
    initial_map
        The test basis :math:`W`, so that :math:`E_r x_{r,0} = W^T E x_0`. Or a linear callable, which gets a
        `VectorArray` of full states and returns reduced ones as a `VectorArray` or as the columns of an array.
        A :class:`ReducedModel` brings its own.
    T
        If given, the error is measured on `[0, T]` and neither model has to be stable. Discrete `T` counts steps.
    mu
        Parameter values of `fom`.

    Raises
    ------
    UnstableModelError
        If there is no `T` and one of the models is not asymptotically stable.
    ValueError
        If the models do not match, or `initial_map` is missing.

    Examples
    --------
    >>> from pymor.reductors.bt import BTReductor
    >>> from pymor_inhom.examples import convection_diffusion
    >>> fom, X0 = convection_diffusion(10, inputs=2)
    >>> reductor = BTReductor(fom)
    >>> estimator = InitialConditionErrorEstimator(fom, reductor.reduce(6), reductor.W)
    >>> estimator.estimate(X0).shape
    (21,)
    >>> error, z0 = estimator.worst_case(X0)
    >>> bool(error >= estimator.estimate(X0).max())
    True
    """

    @task('Preparing the error estimator')
    def __init__(self, fom: LTIModel, rom: LTIModel, initial_map: Any = None, *, T: float | None = None,
                 mu: Any = None) -> None:
        full, reduced = pose_pair(fom, rom, mu)
        T = np.inf if T is None else checks.horizon(T, full.discrete)
        if initial_map is None:
            initial_map = certificate_of(rom).initial_map
        if initial_map is None:
            raise ValueError('initial_map is needed, because rom does not know how full states map to its own. '
                             "Pass the reductor's test basis W, or a callable.")

        slowest = 1 / T
        masters = masters_of(full, slowest)
        system = masters.system
        reduced_system = regular_masters_of(reduced, slowest).system
        state_map = resolve_map(initial_map, system, reduced_system)
        A, _, C = reduced_system.dense('The reduced model')
        try:
            master = masters_on(masters, T).get(None)
            form = master_form(master, A, C)
        except OverflowError:
            raise ValueError(f'The reduced model grows beyond the range of floating point numbers before T = {T}. '
                             'Choose a shorter horizon.') from None
        self._error_map: FreeErrorMap | None = FreeErrorMap(system.coordinates, system.E, state_map,
                                                            Deferred.known(form))

    def estimate(self, x0: Any) -> np.ndarray:
        """Return the error for each initial state, given in any form that `X0` may have.

        An error too small to resolve is reported as the resolution, with a warning.
        """
        errors = self._errors_of(self._states(x0, 'x0'))
        return self._at_least_resolution(errors.values(), errors.resolution)

    def worst_case(self, X0: Any) -> tuple[float, np.ndarray]:
        """Return the largest error over all `X0 @ z0` with `||z0||_2 = 1`, and the `z0` at which it occurs."""
        errors = self._errors_of(self._states(X0, 'X0'))
        error, z0 = errors.worst()
        resolution = errors.combine(z0).resolution
        resolved = self._at_least_resolution(np.array([error]), resolution)
        return float(resolved[0]), z0

    def upper_bound(self, x0: Any, gramian_error: float | None = None) -> np.ndarray:
        """Return a bound of the error for each initial state (Theorem 2 of the paper).

        Parameters
        ----------
        x0
            The initial states.
        gramian_error
            A bound of `||Q - L L^T||_2` for the observability Gramian `Q` and its factor `L`. The bound always allows
            for rounding and for the error that follows from the residual of `L`; this is added to that.
        """
        states = self._states(x0, 'x0')
        upper = self._errors_of(states).upper()
        if gramian_error is None or len(states) == 0:
            return upper
        gramian_error = checks.number(gramian_error, 'gramian_error', least=0)
        norms = self._errors_of.E.apply(states).norm()
        return np.hypot(upper, np.sqrt(gramian_error) * norms)

    def estimate_output_error(self, U: VectorArray, mu: Mu, m: LTIModel) -> np.ndarray:
        """Refuse pyMOR's request for the error of a whole run, which only a :class:`ReducedModel`'s own can answer."""
        raise ValueError(_INPUT_UNKNOWN)

    def estimate_error(self, U: VectorArray, mu: Mu, m: LTIModel) -> np.ndarray:
        """Refuse pyMOR's request for the error of the state, which balancing does not bound."""
        raise NotImplementedError('Only the output error is bounded. Use estimate_output_error.')

    @property
    def _errors_of(self) -> FreeErrorMap:
        if self._error_map is None:
            raise ValueError('The model cannot judge a full state: it was reduced for a box of parameters, for the '
                             'field of a very stiff model or with every node as an output, or saved without '
                             'states=True. Use with_initial_coefficients and estimate_output_error.')
        return self._error_map

    def _states(self, values: Any, name: str) -> VectorArray:
        return as_states(values, self._errors_of.coordinates.space, name)

    def _at_least_resolution(self, errors: np.ndarray, resolution: np.ndarray) -> np.ndarray:
        unresolved = errors < resolution
        if unresolved.any():
            self.logger.warning(f'{unresolved.sum()} of {len(errors)} errors are below the resolution that rounding '
                                f'and the accuracy of the Gramian allow, up to {resolution[unresolved].max():.1e}. '
                                'Reporting the resolution instead.')
        return np.maximum(errors, resolution)


class CertifiedEstimator(InitialConditionErrorEstimator):
    """The estimator of a :class:`ReducedModel`, which answers from the model's certificate."""

    def __init__(self, error_map: FreeErrorMap | None) -> None:
        self._error_map = error_map

    def estimate_output_error(self, U: VectorArray, mu: Mu, m: LTIModel) -> np.ndarray:
        """Bound the output error of `m` up to each time step. pyMOR calls this; see :class:`ReducedModel`."""
        certificate = certificate_of(m)
        if not (certificate.start and certificate.has_bounds):
            raise ValueError(_INPUT_UNKNOWN)
        bounds = running_estimate(m, certificate, mu, len(U))
        return np.tile(bounds, (m.dim_output, 1))


def estimator_for(certificate: Certificate) -> CertifiedEstimator | None:
    """Return the `error_estimator` of a model with this certificate."""
    if certificate.start is None:
        return None
    was_reduced_for_ranges = certificate.has_master and certificate.inputs is not None
    if certificate.free_errors or was_reduced_for_ranges:
        return CertifiedEstimator(certificate.free_error_map)
    return None
