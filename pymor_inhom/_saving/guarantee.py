"""What is known of a model's error, as arrays of reduced size."""

from typing import NamedTuple

import numpy as np

from pymor_inhom._base.deferred import Deferred
from pymor_inhom._certificate.bound import Drift, ErrorBound
from pymor_inhom._certificate.certificate import FreeError, Guarantee
from pymor_inhom._certificate.error_form import Errors
from pymor_inhom._certificate.peak.ranges import Ranges
from pymor_inhom._master.dense_model import PeakMaster
from pymor_inhom._master.peak_sharing import PeakMasters
from pymor_inhom._saving.record import Entries, Record, prefixed


class Layout(NamedTuple):
    """What the arrays of a file must fit."""

    inputs: int
    outputs: int
    starts: int
    discrete: bool


def write_guarantee(guarantee: Guarantee, T: float | None) -> Entries:
    entries: Entries = {'horizon': guarantee.horizon}
    if guarantee.bound:
        entries |= prefixed('bound', _write_bound(guarantee.bound) | {'a_priori': float(guarantee.a_priori)})
    if guarantee.basis_errors:
        entries |= prefixed('free', write_errors(guarantee.basis_errors.get()))
    for name, ranges in (('input_ranges', guarantee.inputs), ('coefficient_ranges', guarantee.coefficients)):
        if ranges is not None:
            entries[name] = np.column_stack([ranges.low, ranges.high])
    return entries | prefixed('master', write_master(guarantee.masters, T))


def read_guarantee(record: Record, layout: Layout, free_error: FreeError | None) -> Guarantee:
    bound, free = record.part('bound'), record.part('free')
    return Guarantee(
        bound=None if bound is None else _read_bound(bound, layout.discrete),
        a_priori=bound is None or bool(bound.number('a_priori')),
        basis_errors=None if free is None else Deferred.known(read_errors(free, layout.starts)),
        free_error=free_error,
        masters=read_master(record.part('master'), layout),
        inputs=_read_ranges(record, 'input_ranges', layout.inputs),
        coefficients=_read_ranges(record, 'coefficient_ranges', layout.starts),
        horizon=record.number('horizon', size=True),
    )


def _read_ranges(record: Record, name: str, count: int) -> Ranges | None:
    if name not in record:
        return None
    low, high = record.matrix(name, count, 2).T
    if (low > high).any():
        record.refuse(name, 'has a lower end above the upper one')
    return Ranges(low, high)


def _write_bound(bound: ErrorBound) -> Entries:
    entries: Entries = {'input': bound.input, 'initial': bound.initial, 'norm': bound.norm, 'rate': bound.rate,
                        'horizon': bound.horizon}
    if drift := bound.drift:
        entries |= prefixed('drift', {'A': drift.A, 'rounding': drift.rounding, 'norm_A': drift.norm,
                                      'norm_B': drift.inputs, 'norm_X0': drift.states})
    return entries


def _read_bound(record: Record, discrete: bool) -> ErrorBound:
    drift = None
    if part := record.part('drift'):
        A = part.matrix('A', columns=len(part.matrix('A')))
        sizes = (part.number(name, size=True) for name in ('rounding', 'norm_A', 'norm_B', 'norm_X0'))
        drift = Drift(A, discrete, *sizes)
    return ErrorBound(record.number('input', size=True), record.number('initial', size=True), record.text('norm'),
                      rate=record.number('rate'), horizon=record.number('horizon', size=True), drift=drift)


def write_errors(errors: Errors) -> Entries:
    # Only the norms of G z matter, and G may have a row for each full state.
    G = np.asarray(np.linalg.qr(errors.G, mode='r')) if errors.G.size else np.zeros((0, errors.G.shape[1]))
    entries: Entries = {'G': G, 'resolution': errors.resolution}
    if errors.cross:
        entries |= {'P': errors.cross[0], 'Q': errors.cross[1]}
    if errors.pointwise:
        first, slope = errors.pointwise
        entries |= prefixed('first', write_errors(first)) | prefixed('slope', write_errors(slope))
    return entries


def read_errors(record: Record, count: int) -> Errors:
    cross = pointwise = None
    if 'P' in record or 'Q' in record:
        P = record.matrix('P', columns=count)
        cross = P, record.matrix('Q', *P.shape)
    if record.part('first') or record.part('slope'):
        pointwise = read_errors(record.required_part('first'), count), read_errors(record.required_part('slope'), count)
    return Errors(record.matrix('G', columns=count), record.vector('resolution', count, size=True), cross, pointwise)


def write_master(masters: PeakMasters | None, T: float | None) -> Entries:
    master = masters.portable(T) if masters else None
    if master is None:
        return {}
    return {'A': master.A, 'B': master.B, 'C': master.C, 'D': master.D, 'X0': master.X0, 'growth': master.growth,
            'input_distance': master.input_distance, 'initial_distance': master.initial_distance}


def read_master(record: Record | None, layout: Layout) -> PeakMasters:
    if record is None:
        return PeakMasters.of(None)
    m, p, q, discrete = layout
    n = len(record.matrix('A'))
    return PeakMasters.of(PeakMaster(
        record.matrix('A', n, n), record.matrix('B', n, m), record.matrix('C', p, n), record.matrix('D', p, m),
        record.matrix('X0', n, q), discrete, input_distance=record.matrix('input_distance', p, m, size=True),
        initial_distance=record.matrix('initial_distance', p, q, size=True), growth=record.number('growth')))
