"""The field of a reduced model as entries. What bounds its error is saved with the reference."""

from pymor_inhom._problem.field import Field
from pymor_inhom._saving.record import Entries, ModelSizes, Record


def write_field(field: Field | None) -> Entries:
    if field is None:
        return {}
    return {'V': field.V, 'D': field.D}


def read_field(record: Record | None, sizes: ModelSizes) -> Field | None:
    if record is None:
        return None
    V = record.matrix('V', columns=sizes.order)
    return Field(V, record.matrix('D', len(V), sizes.inputs))
