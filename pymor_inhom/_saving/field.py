"""The field of a reduced model as entries, with its nodes. What bounds its error is saved with the reference."""

import scipy.sparse as sps

from pymor_inhom._problem.field import Field
from pymor_inhom._problem.numbering import Numbering
from pymor_inhom._saving.record import Entries, ModelSizes, Record


def write_field(field: Field | None) -> Entries:
    if field is None:
        return {}
    entries: Entries = {'V': field.V, 'D': field.D}
    if field.is_displacement:
        entries['is_displacement'] = 1.0
    if field.numbering is not None:
        entries |= _write_numbering(field.numbering)
    return entries


def read_field(record: Record | None, sizes: ModelSizes) -> Field | None:
    if record is None:
        return None
    V = record.matrix('V', columns=sizes.order)
    numbering = None
    if 'owners' in record:
        numbering = _read_numbering(record, len(V))
    return Field(V, record.matrix('D', len(V), sizes.inputs), 'is_displacement' in record, numbering)


def field_part(master: Record, sizes: ModelSizes) -> Record | None:
    """Return the entries of a master's field. A file must have them if, and only if, its model has a field."""
    part = master.part('field')
    if master.pickled:
        return part
    if sizes.field is not None:
        return master.required_part('field')
    if part is not None:
        master.refuse('field_*', 'belongs to a field, but field_V is missing')
    return None


def _write_numbering(numbering: Numbering) -> Entries:
    weights = numbering.weights.tocoo()
    entries: Entries = {'owners': numbering.owners, 'nodes': numbering.nodes,
                        'directions': '\n'.join(numbering.directions), 'weights': weights.data,
                        'weight_rows': weights.row, 'weight_columns': weights.col, 'unknown': numbering.unknown}
    if numbering.connectivity_checksum is not None:
        entries['connectivity_checksum'] = numbering.connectivity_checksum
    return entries


def _read_numbering(record: Record, entries: int) -> Numbering:
    nodes = record.integers('nodes')
    directions = tuple(record.text('directions').splitlines())
    values = len(nodes) * max(len(directions), 1)
    weights = record.vector('weights')
    rows = record.indices('weight_rows', values, len(weights))
    columns = record.indices('weight_columns', entries, len(weights))
    checksum = None
    if 'connectivity_checksum' in record:
        checksum = int(record.number('connectivity_checksum'))
    return Numbering(owners=record.integers('owners', entries), nodes=nodes, directions=directions,
                     weights=sps.csr_array((weights, (rows, columns)), shape=(values, entries)),
                     unknown=record.indices('unknown', values), connectivity_checksum=checksum)
