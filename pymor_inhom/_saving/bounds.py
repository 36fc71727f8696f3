"""The a priori bound, the errors of the free responses and the master, as entries of reduced size."""

from dataclasses import replace

import numpy as np

from pymor_inhom._base.deferred import Deferred
from pymor_inhom._certificate.bound import Drift, ErrorBound
from pymor_inhom._certificate.free_errors import FreeErrors
from pymor_inhom._peak.box import BoxReference
from pymor_inhom._peak.reference import Reference, StoredReference
from pymor_inhom._problem.constraints.settling import Settling
from pymor_inhom._problem.dense_model import PeakMaster
from pymor_inhom._saving.field import field_part
from pymor_inhom._saving.record import Entries, ModelSizes, Record, prefixed


def write_bound(bound: ErrorBound, pickled: bool) -> Entries:
    entries: Entries = {'input': bound.input, 'initial': bound.initial, 'norm': bound.norm, 'rate': bound.rate,
                        'horizon': bound.horizon}
    if bound.drift:
        entries |= prefixed('drift', _write_drift(bound.drift, pickled))
    return entries


def read_bound(record: Record, discrete: bool) -> ErrorBound:
    return ErrorBound(input=record.number('input', bound=True), initial=record.number('initial', bound=True),
                      norm=record.text('norm'), rate=record.number('rate'),
                      horizon=record.number('horizon', bound=True), drift=_read_drift(record.part('drift'), discrete))


def _write_drift(drift: Drift, pickled: bool) -> Entries:
    entries: Entries = {'A': drift.A, 'rounding': drift.rounding, 'norm_A': drift.norm_A, 'norm_B': drift.norm_B,
                        'norm_X0': drift.norm_X0}
    if pickled:
        entries['discrete'] = drift.discrete
    return entries


def _read_drift(record: Record | None, discrete: bool) -> Drift | None:
    if record is None:
        return None
    n = len(record.matrix('A'))
    return Drift(A=record.matrix('A', n, n), discrete=record.extra('discrete', discrete),
                 rounding=record.number('rounding', bound=True), norm_A=record.number('norm_A', bound=True),
                 norm_B=record.number('norm_B', bound=True), norm_X0=record.number('norm_X0', bound=True))


def write_free_errors(errors: Deferred[FreeErrors] | None, pickled: bool) -> Entries:
    if errors is None:
        return {}
    return _write_errors(errors.get(), pickled)


def read_free_errors(record: Record | None, count: int) -> Deferred[FreeErrors] | None:
    """Return the errors of the free responses from `count` initial states."""
    if record is None:
        return None
    return Deferred.known(_read_errors(record, count))


def _write_errors(errors: FreeErrors, pickled: bool) -> Entries:
    entries: Entries = {'G': errors.G if pickled else _triangular(errors.G), 'resolution': errors.resolution}
    if errors.cross:
        entries['P'], entries['Q'] = errors.cross
    if errors.pointwise:
        first, slope = errors.pointwise
        entries |= prefixed('first', _write_errors(first, pickled))
        entries |= prefixed('slope', _write_errors(slope, pickled))
    return entries


def _triangular(G: np.ndarray) -> np.ndarray:
    """Return a small `R` with `|R z| = |G z|`. Only these norms matter, and `G` may have a row for each full state."""
    if G.size == 0:
        return np.zeros((0, G.shape[1]))
    return np.asarray(np.linalg.qr(G, mode='r'))


def _read_errors(record: Record, count: int) -> FreeErrors:
    cross = None
    if 'P' in record or 'Q' in record:
        P = record.matrix('P', columns=count)
        cross = P, record.matrix('Q', *P.shape)
    pointwise = None
    if record.part('first') or record.part('slope'):
        first = _read_errors(record.required_part('first'), count)
        slope = _read_errors(record.required_part('slope'), count)
        pointwise = first, slope
    G = record.matrix('G', columns=count)
    return FreeErrors(G, record.vector('resolution', count, bound=True), cross, pointwise)


def write_reference(reference: Reference | None, T: float | None, pickled: bool) -> Entries:
    """Return the one master that stands for a reference. That of a box has entries of its own."""
    if reference is None or isinstance(reference, BoxReference):
        return {}
    master = reference.portable(np.inf if T is None else T)
    if master is None:
        return {'missing': reference.missing} if pickled else {}
    entries: Entries = {'A': master.A, 'B': master.B, 'X0': master.X0, 'growth': master.growth}
    entries |= _write_outputs(master)
    if master.field:
        entries |= prefixed('field', _write_outputs(master.of_field()))
    if pickled:
        entries['discrete'] = master.discrete
    return entries


def _write_outputs(master: PeakMaster) -> Entries:
    entries: Entries = {'C': master.C, 'D': master.D, 'input_distance': master.input_distance,
                        'initial_distance': master.initial_distance}
    if master.settling:
        entries |= prefixed('settling', _write_settling(master.settling, len(master.C)))
    return entries


def read_reference(record: Record, sizes: ModelSizes) -> Reference | None:
    """Return the reference for the entries with the prefix `master`."""
    master = record.part('master')
    if master is None:
        # A file does not tell if the model had no reference, or one whose master failed.
        return None if record.pickled else StoredReference(None)
    missing = master.extra('missing')
    if missing:
        return StoredReference(None, missing)
    return StoredReference(_read_master(master, sizes))


def _read_master(record: Record, sizes: ModelSizes) -> PeakMaster:
    n = len(record.matrix('A'))
    A, B, X0 = record.matrix('A', n, n), record.matrix('B', n, sizes.inputs), record.matrix('X0', n, sizes.starts)
    discrete = record.extra('discrete', sizes.discrete)
    growth = record.number('growth')

    def with_outputs(part: Record, count: int | None) -> PeakMaster:
        C = part.matrix('C', count, n)
        p, m, q = len(C), B.shape[1], X0.shape[1]
        return PeakMaster(A, B, C, part.matrix('D', p, m), X0, discrete, growth=growth,
                          input_distance=part.matrix('input_distance', p, m, bound=True),
                          initial_distance=part.matrix('initial_distance', p, q, bound=True),
                          settling=_read_settling(part.part('settling'), p, m, q))

    master = with_outputs(record, sizes.outputs)
    field = field_part(record, sizes)
    if field is None:
        return master
    return replace(master, field=Deferred.known(with_outputs(field, sizes.field)))


def _write_settling(settling: Settling, outputs: int) -> Entries:
    """Each term is a block with the columns of the inputs and then of the starts. They stand one below the other.

    A block has a row for each output, or one row that is `shared` by all.
    """
    blocks = np.concatenate([settling.inputs, settling.starts], axis=2)
    entries: Entries = {'terms': np.vstack(list(blocks)), 'rate': settling.rate}
    if blocks.shape[1] != outputs:
        entries['shared'] = 1.0
    return entries


def _read_settling(record: Record | None, outputs: int, inputs: int, starts: int) -> Settling | None:
    if record is None:
        return None
    block_rows = 1 if 'shared' in record else outputs
    count = max(len(record.matrix('terms')) // max(block_rows, 1), 1)
    terms = record.matrix('terms', count * block_rows, inputs + starts)
    blocks = terms.reshape(count, block_rows, inputs + starts)
    return Settling(inputs=blocks[:, :, :inputs], starts=blocks[:, :, inputs:], rate=record.number('rate', bound=True))
