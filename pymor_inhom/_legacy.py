"""Lets pickles of release 0.1.0 load. No other module knows what they look like.

They name modules that have moved, and hold the parts of a certificate as attributes of the model and its estimator.
"""

import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from pymor_inhom import models
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._certificate import maps
from pymor_inhom._certificate.bound import Drift, ErrorBound
from pymor_inhom._certificate.certificate import Certificate, FreeError, Guarantee
from pymor_inhom._certificate.error_form import ErrorForm, Errors
from pymor_inhom._master.dense_model import PeakMaster
from pymor_inhom._master.peak_sharing import PeakMasters
from pymor_inhom._problem.states import PartlyFixed, Start
from pymor_inhom.estimator import CertifiedEstimator, InitialConditionErrorEstimator
from pymor_inhom.solvers._pencil.prepare import Coordinates

_State = dict[str, Any]

_MOVED: dict[str, _State] = {
    'pymor_inhom._error_form': {'ErrorForm': ErrorForm, 'Errors': Errors},
    'pymor_inhom._initial': {'Start': Start, '_PartlyFixed': PartlyFixed},
    'pymor_inhom._maps': {'InitialMap': maps.InitialMap, '_scaled': maps.into_coordinates,
                          '_test_map': maps.project_map, '_call_map': maps.call_map},
    'pymor_inhom.solvers._prepare': {'Coordinates': Coordinates},
    'pymor_inhom._gramians.master': {},
    'pymor_inhom._gramians.master.model': {'Master': PeakMaster},
    'pymor_inhom._gramians.master.sharing': {'Masters': PeakMasters},
    models.__name__: {'_Drift': Drift},
}


def _upgrade_bound(state: _State) -> None:
    state.update(rate=state.pop('_rate'), horizon=state.pop('_T'), drift=state.pop('_drift'))


def _upgrade_estimator(state: _State) -> None:
    form = Deferred.known(state.pop('_form'))
    free_error = FreeError(state.pop('_coordinates'), state.pop('_E'), state.pop('_map'), form)
    X0 = state.pop('_X0', None)
    basis_errors = None if X0 is None else Deferred(partial(free_error.measure, X0))
    state['_guarantee'] = Guarantee(state.pop('_bound', None), True, basis_errors, free_error)


def _upgrade_model(state: _State) -> None:
    bound = state.pop('_bound', None)
    estimator = state.pop('_estimator', None)
    guarantee = Guarantee(bound) if bound else None
    if estimator is not None:
        known = vars(estimator)['_guarantee']
        guarantee = Guarantee(known.bound, bound is not None, known.basis_errors, known.free_error)
        if state['error_estimator'] is estimator:
            state['error_estimator'] = CertifiedEstimator(guarantee)
    X0, initial_map, start = (state.pop(name, None) for name in ('_X0', '_map', '_start'))
    state.update(certificate=Certificate(X0, initial_map, start, guarantee), default_input=None)


def _upgrade_when_loaded(cls: Any, new_name: str, upgrade: Callable[[_State], None]) -> None:
    """Upgrade each pickled instance that lacks the attribute `new_name`."""
    def set_state(self: object, state: _State) -> None:
        state = dict(state)
        if new_name not in state:
            upgrade(state)
        vars(self).update(state)

    cls.__setstate__ = set_state


for _name, _members in _MOVED.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_members)
_upgrade_when_loaded(ErrorBound, 'horizon', _upgrade_bound)
_upgrade_when_loaded(InitialConditionErrorEstimator, '_guarantee', _upgrade_estimator)
_upgrade_when_loaded(models.ReducedModel, 'certificate', _upgrade_model)
