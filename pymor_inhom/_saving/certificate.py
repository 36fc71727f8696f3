"""A certificate as entries, for a file or a pickle, and back.

A file holds plain arrays alone, and so it must give up or refuse a few things. With `pickled`, nothing is given up:
functions of the parameters and vectors of full order stay the objects that they are. docs/files.md lists the
differences.
"""

from dataclasses import replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu

from pymor_inhom._certificate.certificate import Certificate, OwnStates
from pymor_inhom._peak.box import BoxReference
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._peak.reference import StoredReference
from pymor_inhom._problem.states import Start, initial_terms
from pymor_inhom._saving.bounds import (
    read_bound,
    read_free_errors,
    read_reference,
    write_bound,
    write_free_errors,
    write_reference,
)
from pymor_inhom._saving.box_reference import read_box_reference, write_box_reference
from pymor_inhom._saving.field import read_field, write_field
from pymor_inhom._saving.parameters import read_box, read_coefficients, read_mu, write_box, write_coefficients, write_mu
from pymor_inhom._saving.record import Entries, ModelSizes, Record, prefixed
from pymor_inhom._saving.states import read_states, write_states


def write_certificate(certificate: Certificate, T: float | None, *, states: bool, pickled: bool) -> Entries:
    """Return the entries. `T` is the window that the masters should suit, if one is known."""
    entries: Entries = {}
    if certificate.X0 is not None:
        entries['X0'] = certificate.X0
    entries |= prefixed('mu', write_mu(certificate.mu))
    entries |= prefixed('box', write_box(certificate.box))
    if certificate.start:
        entries |= prefixed('start', _write_start(certificate, certificate.start, T, pickled))
    if states and certificate.initial_map:
        entries |= prefixed('states', write_states(certificate.initial_map, certificate.free_error_map, pickled))
    if certificate.has_bounds:
        entries |= _write_bounds(certificate, T, pickled)
    return entries


def read_certificate(record: Record, sizes: ModelSizes) -> Certificate:
    certificate = Certificate(mu=read_mu(record.part('mu')), box=read_box(record.part('box')))
    if 'field_V' in record:
        sizes = sizes._replace(field=len(record.matrix('field_V')))
    if 'X0' in record:
        certificate = replace(certificate, X0=record.matrix('X0', sizes.order))
    if record.part('start') or not record.pickled:  # a file always has a start
        certificate = replace(certificate, start=_read_start(record.required_part('start'), sizes, certificate.mu))
    states = record.part('states')
    if states:
        initial_map, error_map = read_states(states, sizes.order)
        certificate = replace(certificate, initial_map=initial_map, free_error_map=error_map)
    if 'horizon' in record:
        certificate = _with_bounds(certificate, record, sizes)
    return certificate


def _write_start(certificate: Certificate, start: Start, T: float | None, pickled: bool) -> Entries:
    own = certificate.own
    if own is None:
        entries: Entries = {'kind': 'X0', 'basis': certificate.X0}
    else:
        entries = {'kind': 'other', 'basis': own.reduced, 'norms': own.norms}
        entries |= prefixed('free', write_free_errors(own.free_errors, pickled))
        entries |= prefixed('master', write_reference(own.reference, T, pickled))
        is_outside_box_master = certificate.box and isinstance(own.reference, StoredReference)
        if is_outside_box_master and not pickled:
            entries['kind'] = 'unknown'
    return entries | write_coefficients(start.coefficients, certificate.mu, pickled)


def write_unknown_start(model: LTIModel, fixed: Mu) -> Entries:
    """Return a file's entries for initial data whose counterpart in the full model is unknown."""
    basis, coefficients = initial_terms(model, Mu())
    entries: Entries = {'kind': 'unknown', 'basis': basis.to_numpy()}
    return entries | write_coefficients(coefficients, fixed, pickled=False)


def _read_start(record: Record, sizes: ModelSizes, fixed: Mu) -> Start | None:
    """Return the start of the full model, or `None` if it is unknown."""
    basis = _read_basis(record, sizes)
    count = basis.shape[1]
    coefficients = read_coefficients(record, count, fixed)
    if record.text('kind') == 'unknown':
        return None
    if record.text('kind') == 'X0':
        return Start(None, coefficients)
    own = OwnStates(reduced=basis, norms=record.vector('norms', count, bound=True),
                    free_errors=read_free_errors(record.part('free'), count),
                    reference=read_reference(record, sizes._replace(starts=sizes.starts + count)))
    return Start(own, coefficients)


def read_initial_data(record: Record, sizes: ModelSizes, fixed: Mu) -> Operator:
    """Return the `initial_data` of the reduced model, given the entries of its start."""
    basis = _read_basis(record, sizes)
    coefficients = read_coefficients(record, basis.shape[1], fixed)
    return Start(None, coefficients).as_operator(basis)


def _read_basis(record: Record, sizes: ModelSizes) -> np.ndarray:
    """Return the reduced states that a start combines."""
    kind = record.text('kind')
    if kind not in ('X0', 'other', 'unknown'):
        record.refuse('kind', 'is none of X0, other and unknown')
    if kind == 'X0':
        return record.matrix('basis', sizes.order, sizes.starts)
    return record.matrix('basis', sizes.order)


def _write_bounds(certificate: Certificate, T: float | None, pickled: bool) -> Entries:
    entries: Entries = {'horizon': certificate.horizon}
    if certificate.bound:
        entries |= prefixed('bound', write_bound(certificate.bound, pickled))
        entries['bound_a_priori'] = float(certificate.a_priori)
    if certificate.inputs:
        entries['input_ranges'] = certificate.inputs.pairs
    if certificate.coefficients:
        entries['coefficient_ranges'] = certificate.coefficients.pairs
    entries |= prefixed('free', write_free_errors(certificate.free_errors, pickled))
    entries |= prefixed('field', write_field(certificate.field))
    entries |= prefixed('master', write_reference(certificate.reference, T, pickled))
    if isinstance(certificate.reference, BoxReference):
        entries |= prefixed('over', write_box_reference(certificate.reference, certificate.mu, pickled))
    return entries


def _with_bounds(certificate: Certificate, record: Record, sizes: ModelSizes) -> Certificate:
    """Return the certificate with the bounds that the record holds."""
    certificate = replace(certificate, horizon=record.number('horizon', bound=True),
                          inputs=_read_ranges(record, 'input_ranges', sizes.inputs),
                          coefficients=_read_ranges(record, 'coefficient_ranges', sizes.starts),
                          free_errors=read_free_errors(record.part('free'), sizes.starts),
                          field=read_field(record.part('field'), sizes))
    bound = record.part('bound')
    if bound:
        a_priori = bool(bound.number('a_priori'))
        certificate = replace(certificate, bound=read_bound(bound, sizes.discrete), a_priori=a_priori)
    if not certificate.box:
        return replace(certificate, reference=read_reference(record, sizes))

    reference = read_box_reference(record.required_part('over'), sizes, certificate.box, certificate.mu)
    if record.extra('start_master_missing'):  # the box's master lacks the states of the start
        return replace(certificate, reference=reference)
    return certificate.with_box_reference(reference)


def _read_ranges(record: Record, name: str, count: int) -> Ranges | None:
    if name not in record:
        return None
    low, high = record.matrix(name, count, 2).T
    if (low > high).any():
        record.refuse(name, 'has a lower end above the upper one')
    return Ranges(low, high)
