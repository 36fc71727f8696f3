"""Opens the pickles of releases 0.1.0 to 0.3.0. No other module knows what they look like.

Such a pickle names private modules and classes, and holds the attributes of each object as they were in its release.
So there are two tables. `_OLD_NAMES` tells what each name stands for, and `_UPGRADES` brings old attributes up to date.
Importing this module puts both in place; the package's import hook does that before any pickle can ask for a name.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

from pymor_inhom._base.caches import WeakCache
from pymor_inhom._base.deferred import Deferred
from pymor_inhom._certificate.bound import Drift, ErrorBound
from pymor_inhom._certificate.certificate import Certificate, FreeErrorMap, OwnStates
from pymor_inhom._certificate.error_form import ErrorForm
from pymor_inhom._certificate.free_errors import FreeErrors
from pymor_inhom._certificate.maps import FunctionMap, InitialMap, ProjectionMap, StateMap, WorkingMap
from pymor_inhom._compressors.box.master import BoxMaster
from pymor_inhom._linalg.dense.compensated import Sum
from pymor_inhom._linalg.pencil.coordinates import ChangeOfBasis, Coordinates
from pymor_inhom._peak.box import BoxReference
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._peak.reference import StoredReference
from pymor_inhom._problem.channels import Channels
from pymor_inhom._problem.constraints.algebraic import AlgebraicPart
from pymor_inhom._problem.constraints.boundary import PenalisedLoads
from pymor_inhom._problem.constraints.elimination import ConstrainedCoordinates, Elimination
from pymor_inhom._problem.constraints.inverse import Inverse
from pymor_inhom._problem.constraints.rank import Split
from pymor_inhom._problem.constraints.steps import AlgebraicSubstitution, Transformation
from pymor_inhom._problem.conversion import DrivenModel
from pymor_inhom._problem.dense_model import PeakMaster
from pymor_inhom._problem.loads import LoadFactors, SampledFactor
from pymor_inhom._problem.parameters import PinnedParameters, PinnedTransferFunction
from pymor_inhom._problem.parametric.affine import Affine
from pymor_inhom._problem.parametric.box import NO_BOX, Box
from pymor_inhom._problem.parametric.symmetric import Boundary, SymmetricModel
from pymor_inhom._problem.states import PartlyFixed, Start
from pymor_inhom._saving.formulas import Formula
from pymor_inhom._saving.timing import SampledInput
from pymor_inhom.estimator import CertifiedEstimator, InitialConditionErrorEstimator
from pymor_inhom.models import ReducedModel

_Attributes = dict[str, Any]

# All that old pickles name, by its module below `pymor_inhom`. The names in quotes never change. A `SimpleNamespace`
# takes the attributes of a class that has no successor, until an upgrade reads them.
_OLD_NAMES: dict[str, dict[str, object]] = {
    '_base.caches': {'WeakCache': WeakCache},
    '_base.deferred': {'Deferred': Deferred},
    '_certificate.bound': {'Drift': Drift, 'ErrorBound': ErrorBound},
    '_certificate.certificate': {'Certificate': Certificate, 'DescribedStates': OwnStates, 'FreeError': FreeErrorMap,
                                 'FreeErrorMap': FreeErrorMap, 'Guarantee': SimpleNamespace, 'OwnStates': OwnStates},
    '_certificate.error_form': {'ErrorForm': ErrorForm, 'Errors': FreeErrors, 'FreeErrors': FreeErrors},
    '_certificate.maps': {'InitialMap': InitialMap, 'call_map': FunctionMap,
                          'into_coordinates': WorkingMap, 'project_map': ProjectionMap},
    '_certificate.peak.over_box': {'OverBox': SimpleNamespace},
    '_certificate.peak.ranges': {'Ranges': Ranges},
    '_compressors._box.master': {'BoxMaster': BoxMaster},
    '_error_form': {'ErrorForm': ErrorForm, 'Errors': FreeErrors},
    '_gramians.master.model': {'Master': PeakMaster},
    '_gramians.master.sharing': {'Masters': SimpleNamespace(of=StoredReference)},
    '_initial': {'Start': Start, '_PartlyFixed': PartlyFixed},
    '_maps': {'InitialMap': InitialMap, '_call_map': FunctionMap, '_scaled': WorkingMap,
              '_test_map': ProjectionMap},
    '_master.dense_model': {'PeakMaster': PeakMaster},
    '_master.peak_sharing': {'PeakMasters': SimpleNamespace(of=StoredReference)},
    '_problem.affine': {'Affine': Affine},
    '_problem.box': {'Box': Box},
    '_problem.channels': {'Channels': Channels},
    '_problem.conversion': {'DrivenModel': DrivenModel},
    '_problem.loads': {'LoadFactors': LoadFactors, '_Samples': SampledFactor},
    '_problem.parameters': {'PinnedParameters': PinnedParameters, 'PinnedTransferFunction': PinnedTransferFunction},
    '_problem.states': {'PartlyFixed': PartlyFixed, 'Start': Start},
    '_problem.symmetric': {'Boundary': Boundary, 'SymmetricModel': SymmetricModel},
    '_saving.formulas': {'Formula': Formula},
    '_saving.timing': {'SampledInput': SampledInput},
    'estimator': {'CertifiedEstimator': CertifiedEstimator},
    'models': {'_Drift': Drift},
    'solvers._constraints.algebraic': {'AlgebraicPart': AlgebraicPart},
    'solvers._constraints.boundary': {'PenalisedLoads': PenalisedLoads},
    'solvers._constraints.coordinates': {'ConstrainedCoordinates': ConstrainedCoordinates, 'Elimination': Elimination},
    'solvers._constraints.inverse': {'Inverse': Inverse},
    'solvers._constraints.rank': {'Split': Split},
    'solvers._constraints.steps': {'Substitution': AlgebraicSubstitution, 'Transformation': Transformation},
    'solvers._dense.compensated': {'Sum': Sum},
    'solvers._pencil.basis': {'Basis': ChangeOfBasis},
    'solvers._pencil.prepare': {'Coordinates': Coordinates},
    'solvers._prepare': {'Coordinates': Coordinates},
}


def _rename(attributes: _Attributes, **new_names: str) -> None:
    """Give those of these attributes that exist their new names."""
    for old, new in new_names.items():
        if old in attributes:
            attributes[new] = attributes.pop(old)


def _as_map(old: StateMap) -> StateMap:
    """A user's map was a `partial` of a function. Its old name stands for a class with the same arguments."""
    if not isinstance(old, partial):
        return old
    if old.func is WorkingMap:
        state_map, coordinates = old.args
        return WorkingMap(_as_map(state_map), coordinates)
    return old.func(*old.args)


def _upgrade_error_map(attributes: _Attributes) -> None:
    attributes['state_map'] = _as_map(attributes['state_map'])


def _upgrade_estimator(attributes: _Attributes) -> None:
    if '_guarantee' in attributes:  # 0.2.0
        attributes['_error_map'] = attributes.pop('_guarantee').free_error
        return
    # In 0.1.0 it held the parts of the map. Its `_X0` and `_bound` are left for the upgrade of the model.
    attributes['_error_map'] = FreeErrorMap(
        coordinates=attributes.pop('_coordinates'), E=attributes.pop('_E'),
        state_map=_as_map(attributes.pop('_map')), form=Deferred.known(attributes.pop('_form')))


def _upgrade_own_states(attributes: _Attributes) -> None:
    _rename(attributes, errors='free_errors', masters='reference')
    attributes.setdefault('reference', None)


def _upgrade_certificate(attributes: _Attributes) -> None:
    """In 0.2.0 its bounds were in a record of their own. In 0.3.0 the reference for a box was a separate attribute."""
    guarantee = attributes.pop('guarantee', None)
    if guarantee:
        attributes.update(vars(guarantee))
    over_box = attributes.pop('over_box', None)
    _rename(attributes, basis_errors='free_errors', free_error='free_error_map', masters='reference')
    certificate = Certificate(**attributes)
    if certificate.start:
        certificate = certificate.with_start(certificate.start)
    if over_box:
        reference = BoxReference(**vars(over_box), starts=attributes['X0'].shape[1])
        if certificate.own and certificate.own.reference:  # the start is not among those of the box's master
            certificate = replace(certificate, reference=reference)
        else:
            certificate = certificate.with_box_reference(reference)
    attributes.update(vars(certificate))


def _upgrade_model(attributes: _Attributes) -> None:
    """In 0.1.0 the parts of the certificate were attributes of the model and of its estimator."""
    bound = attributes.pop('_bound', None)
    certificate = Certificate(X0=attributes.pop('_X0', None), initial_map=attributes.pop('_map', None), bound=bound)
    estimator = attributes.pop('_estimator', None)
    if estimator is not None:
        parts = vars(estimator)
        error_map = parts['_error_map']
        certificate = replace(certificate, bound=parts.get('_bound'), a_priori=bound is not None,
                              free_error_map=error_map)
        if parts.get('_X0') is not None:
            certificate = replace(certificate, free_errors=Deferred(partial(error_map, parts['_X0'])))
        if attributes['error_estimator'] is estimator:
            attributes['error_estimator'] = CertifiedEstimator(error_map)
    start = attributes.pop('_start', None)
    if start:
        certificate = certificate.with_start(start)
    attributes.update(certificate=certificate, default_input=None)


# A class, an attribute that its old instances lack, and the function that brings their attributes up to date.
# `None` is for a class whose attributes are pickled by old releases alone.
_UPGRADES: list[tuple[type, str | None, Callable[[_Attributes], None]]] = [
    (Certificate, 'reference', _upgrade_certificate),
    (DrivenModel, 'numbering', lambda attributes: attributes.update(numbering=None)),
    (Drift, 'norm_A', partial(_rename, norm='norm_A', inputs='norm_B', states='norm_X0')),
    (ErrorBound, 'horizon', partial(_rename, _rate='rate', _T='horizon', _drift='drift')),
    (ErrorForm, 'full_resolution', partial(_rename, noise='full_resolution', reduced_noise='reduced_resolution')),
    (FreeErrorMap, None, _upgrade_error_map),
    (InitialConditionErrorEstimator, '_error_map', _upgrade_estimator),
    (OwnStates, 'reference', _upgrade_own_states),
    (PinnedTransferFunction, 'box', lambda attributes: attributes.update(box=NO_BOX)),
    (ReducedModel, 'certificate', _upgrade_model),
]


def _set_state(instance: object, pickled: _Attributes) -> None:
    """Give an instance its pickled attributes, with the upgrades that they need."""
    attributes = dict(pickled)
    for cls, new_attribute, upgrade in _UPGRADES:
        if isinstance(instance, cls) and new_attribute not in attributes:
            upgrade(attributes)
    vars(instance).update(attributes)


def _module(name: str) -> ModuleType:
    """Return the module of this name. If it no longer exists, an empty one takes its place."""
    if name in sys.modules:
        return sys.modules[name]
    _module(name.rpartition('.')[0])
    try:
        return import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))


def _install() -> None:
    for module_name, members in _OLD_NAMES.items():
        module = _module(f'pymor_inhom.{module_name}')
        vars(module).update(members)
    for cls, _, _ in _UPGRADES:
        cls.__setstate__ = _set_state  # type: ignore[attr-defined]


_install()
