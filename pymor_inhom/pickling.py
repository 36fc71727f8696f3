"""Keeps the names of private modules and classes out of pickles, so that they are free to move.

A pickled model names its own class, pyMOR's classes, and :func:`restore`. That one function makes every other object of
ours again, from the name of its kind in the tables below and from its content. So this module and those names must
stay as they are. Importing it tells `pickle` of the tables; the package's import hook does that.

The content of a certificate is the versioned record that `ReducedModel.save` writes. Factorisations cannot be
pickled, so writing it finishes the work of full order that the reductor has put off.
"""

import copyreg
import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from pymor_inhom._base.caches import WeakCache
from pymor_inhom._certificate.bound import ErrorBound
from pymor_inhom._certificate.certificate import Certificate, FreeErrorMap
from pymor_inhom._certificate.maps import DeferredInitialMap, FunctionMap, InitialMap, ProjectionMap, WorkingMap
from pymor_inhom._linalg.dense.compensated import Sum
from pymor_inhom._linalg.pencil.coordinates import ChangeOfBasis, Coordinates
from pymor_inhom._problem.channels import Channels
from pymor_inhom._problem.constraints.algebraic import AlgebraicPart
from pymor_inhom._problem.constraints.boundary import PenalisedLoads
from pymor_inhom._problem.constraints.elimination import ConstrainedCoordinates, Elimination
from pymor_inhom._problem.constraints.inverse import Inverse
from pymor_inhom._problem.constraints.rank import Split
from pymor_inhom._problem.constraints.steps import AlgebraicSubstitution, Transformation
from pymor_inhom._problem.loads import LoadFactors, SampledFactor
from pymor_inhom._problem.numbering import Numbering
from pymor_inhom._problem.parameters import PinnedTransferFunction
from pymor_inhom._problem.parametric.box import Box
from pymor_inhom._problem.states import PartlyFixed
from pymor_inhom._saving.bounds import read_bound, write_bound
from pymor_inhom._saving.certificate import read_certificate, write_certificate
from pymor_inhom._saving.container import MARK, VERSION, check_version
from pymor_inhom._saving.formulas import Formula
from pymor_inhom._saving.record import Entries, ModelSizes, PickledRecord, Record
from pymor_inhom._saving.states import read_pickled_error_map, write_pickled_error_map
from pymor_inhom._saving.timing import SampledInput
from pymor_inhom.estimator import CertifiedEstimator

__all__: list[str] = []  # only pickles use this module


class _RecordFormat(NamedTuple):
    cls: type
    write: Callable[[Any], Entries]
    read: Callable[[Record], Any]


def _read_certificate(record: Record) -> Certificate:
    # Of the sizes, all but that of `X0` serve the checks of a file alone.
    starts = record.matrix('X0').shape[1] if 'X0' in record else 0
    return read_certificate(record, ModelSizes(order=0, inputs=0, outputs=0, starts=starts, discrete=False))


# The content of these is their entries in a saved model. Their attributes may change freely.
_AS_RECORD = {
    'certificate': _RecordFormat(Certificate, partial(write_certificate, T=None, states=True, pickled=True),
                                 _read_certificate),
    'error bound': _RecordFormat(ErrorBound, partial(write_bound, pickled=True), partial(read_bound, discrete=False)),
    'free error map': _RecordFormat(FreeErrorMap, write_pickled_error_map, read_pickled_error_map),
}

# The content of these is the arguments of their constructors, by name. Each argument is an attribute too.
_AS_ARGUMENTS: dict[str, type] = {
    'box': Box,
    'channels': Channels,
    'numbering': Numbering,
    # Functions, which may sit anywhere in pyMOR's operators
    'formula': Formula,
    'load factors': LoadFactors,
    'partly fixed': PartlyFixed,
    'sampled factor': SampledFactor,
    'sampled input': SampledInput,
    # Maps from full to reduced states
    'function map': FunctionMap,
    'initial map': InitialMap,
    'projection map': ProjectionMap,
    'working map': WorkingMap,
    # Working coordinates
    'change of basis': ChangeOfBasis,
    'compensated sum': Sum,
    'constrained coordinates': ConstrainedCoordinates,
    'coordinates': Coordinates,
    'elimination': Elimination,
    'inverse': Inverse,
    'penalised loads': PenalisedLoads,
    'rank split': Split,
    'transformation': Transformation,
}

# These do not keep their arguments, so their attributes are pickled. A new name for one needs an upgrade in `_legacy`.
_AS_ATTRIBUTES: dict[str, type] = {
    'algebraic part': AlgebraicPart,
    'algebraic substitution': AlgebraicSubstitution,
    'certified estimator': CertifiedEstimator,
    'pinned transfer function': PinnedTransferFunction,
}

# These come back empty. Our solvers have them, and a model may hold a solver.
_CACHES: dict[str, type] = {'weak cache': WeakCache}


def restore(kind: str, version: int, content: dict[str, Any]) -> object:
    """Return the object of this kind. `version` is that of the format of saved models."""
    check_version(PickledRecord({MARK: version}, 'The pickle'))
    if kind in _AS_RECORD:
        return _AS_RECORD[kind].read(PickledRecord(content, 'The pickle'))
    if kind in _AS_ARGUMENTS:
        return _AS_ARGUMENTS[kind](**content)
    if kind in _AS_ATTRIBUTES:
        return object.__new__(_AS_ATTRIBUTES[kind])  # `pickle` gives it its attributes
    if kind in _CACHES:
        return _CACHES[kind]()
    raise ValueError(f'The pickle holds a {kind!r}, which this release does not know. Install a newer pymor_inhom.')


def _reduce_to_record(kind: str, instance: object) -> tuple:
    return restore, (kind, VERSION, _AS_RECORD[kind].write(instance))


def _reduce_to_arguments(kind: str, instance: object) -> tuple:
    names = inspect.signature(type(instance)).parameters
    arguments = {name: getattr(instance, name) for name in names}
    return restore, (kind, VERSION, arguments)


def _reduce_to_plain_map(instance: DeferredInitialMap) -> tuple:
    return _reduce_to_arguments('initial map', InitialMap(instance.coordinates, instance.rows))


def _reduce_to_attributes(kind: str, instance: object) -> tuple:
    return restore, (kind, VERSION, {}), vars(instance)


def _reduce_to_nothing(kind: str, instance: object) -> tuple:
    return restore, (kind, VERSION, {})


def _install() -> None:
    for kind, record_format in _AS_RECORD.items():
        copyreg.pickle(record_format.cls, partial(_reduce_to_record, kind))
        # `copy.copy` would go through the record too, but a shallow copy shares the full model.
        record_format.cls.__copy__ = replace  # type: ignore[attr-defined]
    for kind, cls in _AS_ARGUMENTS.items():
        copyreg.pickle(cls, partial(_reduce_to_arguments, kind))
    copyreg.pickle(DeferredInitialMap, _reduce_to_plain_map)
    for kind, cls in _AS_ATTRIBUTES.items():
        copyreg.pickle(cls, partial(_reduce_to_attributes, kind))
    for kind, cls in _CACHES.items():
        copyreg.pickle(cls, partial(_reduce_to_nothing, kind))


_install()
