"""The reference of a model with a box of parameters, as entries.

They hold its master with the factors of the residuals, the reduced model in symmetric form, the boundary that the two
share, and what searches of the box have found.
"""

from dataclasses import replace

import numpy as np
from pymor.parameters.base import Mu

from pymor_inhom._compressors.box.master import BoxMaster
from pymor_inhom._peak.box import BoxReference
from pymor_inhom._peak.field.box import BoxField
from pymor_inhom._problem.parametric.box import Box
from pymor_inhom._problem.parametric.symmetric import Boundary, SymmetricModel
from pymor_inhom._saving.field import field_part
from pymor_inhom._saving.parameters import read_affine, write_affine
from pymor_inhom._saving.record import Entries, ModelSizes, Record, prefixed


def write_box_reference(reference: BoxReference, fixed: Mu, pickled: bool) -> Entries:
    master = reference.master
    factor_K, factor_E = master.factors
    entries: Entries = {'growth': master.growth, 'decay': master.decay, 'fastest': master.fastest,
                        'limits': master.limits, 'magnitudes': master.magnitudes, 'factor_K': factor_K,
                        'factor_E': factor_E}
    if reference.field:
        entries |= prefixed('field', _write_field(reference.field, reference.V, master.floors))
    entries |= _write_searches(reference.found, pickled)
    entries |= prefixed('master', _write_model(master.model, fixed, pickled))
    entries |= prefixed('reduced', _write_model(reference.reduced, fixed, pickled))
    entries |= prefixed('boundary', _write_boundary(master.model.boundary, fixed, pickled))
    return entries


def read_box_reference(record: Record, sizes: ModelSizes, box: Box, fixed: Mu) -> BoxReference:
    boundary = _read_boundary(record.required_part('boundary'), sizes, box, fixed)
    model = _read_model(record.required_part('master'), boundary, sizes, box, fixed)
    reduced = _read_model(record.required_part('reduced'), boundary, sizes, box, fixed)
    master = _read_master(record, model)
    field = field_part(record, sizes)
    if field is None:
        return BoxReference(master, reduced, box, sizes.starts, _read_searches(record, sizes.outputs))
    of_stiffness, of_mass = field.vector('floors', 2, bound=True)
    return BoxReference(replace(master, floors=(of_stiffness, of_mass)), reduced, box, sizes.starts,
                        found=_read_searches(record, sizes.outputs + 1), field=_read_field(field, model, sizes),
                        V=field.matrix('V', model.order, reduced.order))


def _write_field(field: BoxField, V: np.ndarray | None, floors: tuple[float, float] | None) -> Entries:
    return {'inner': field.inner, 'boundary': field.boundary, 'V': V, 'floors': np.array(floors)}


def _read_field(record: Record, master: SymmetricModel, sizes: ModelSizes) -> BoxField:
    inner = record.matrix('inner', sizes.field, master.order)
    return BoxField(inner, record.matrix('boundary', len(inner), len(master.boundary.rates)))


def _read_master(record: Record, model: SymmetricModel) -> BoxMaster:
    growth = record.number('growth')
    decay = record.number('decay')
    fastest = record.number('fastest')
    if not (growth >= 0 and 0 < decay <= fastest):
        record.refuse('decay', 'is not between zero and the fastest rate')

    # `BoxMaster` tells what the columns of the factors are.
    terms = len(model.K.terms) + len(model.E.terms)
    input_columns = len(model.B.terms) * model.B.shape[1]
    output_columns = len(model.C.terms) * model.C.shape[0]
    columns = input_columns + output_columns + terms * model.order
    factors = record.matrix('factor_K', columns=columns), record.matrix('factor_E', columns=columns)
    return BoxMaster(model=model, growth=growth, decay=decay, fastest=fastest, limits=record.matrix('limits', 2, terms),
                     factors=factors, magnitudes=record.matrix('magnitudes', model.order, terms, bound=True))


def _write_model(model: SymmetricModel, fixed: Mu, pickled: bool) -> Entries:
    entries: Entries = {'X0': model.X0}
    for name in 'KEBCD':
        entries |= prefixed(name, write_affine(getattr(model, name), fixed, pickled))
    return entries


def _read_model(record: Record, boundary: Boundary, sizes: ModelSizes, box: Box, fixed: Mu) -> SymmetricModel:
    X0 = record.matrix('X0', columns=boundary.X0.shape[1])
    n = len(X0)
    m = sizes.inputs + len(boundary.rates)  # the states of the boundary act like inputs
    p = sizes.outputs
    shapes = {'K': (n, n), 'E': (n, n), 'B': (n, m), 'C': (p, n), 'D': (p, m)}
    matrices = {name: read_affine(record.required_part(name), shape, box, fixed) for name, shape in shapes.items()}
    return SymmetricModel(**matrices, X0=X0, boundary=boundary)


def _write_boundary(boundary: Boundary, fixed: Mu, pickled: bool) -> Entries:
    return {'rates': boundary.rates, 'X0': boundary.X0} | write_affine(boundary.B, fixed, pickled)


def _read_boundary(record: Record, sizes: ModelSizes, box: Box, fixed: Mu) -> Boundary:
    rates = record.vector('rates')
    if not (rates > 0).all():
        record.refuse('rates', 'are not positive')
    B = read_affine(record, (len(rates), sizes.inputs), box, fixed)
    X0 = record.matrix('X0', len(rates))
    if X0.shape[1] < sizes.starts:
        record.refuse('X0', 'has too few columns')
    return Boundary(rates, B, X0)


def _write_searches(found: dict[bytes, np.ndarray], pickled: bool) -> Entries:
    """A file holds the first search, which is the reductor's. A key is the bytes of the ranges and the horizon."""
    if pickled:
        return {'searches': dict(found)}
    key, bound = next(iter(found.items()))
    asked = np.frombuffer(key)
    return {'bound': bound, 'ranges': asked[:-1], 'horizon': asked[-1]}


def _read_searches(record: Record, outputs: int) -> dict[bytes, np.ndarray]:
    if record.pickled:
        return record.extra('searches')
    asked = np.append(record.vector('ranges'), record.number('horizon', bound=True))
    return {asked.tobytes(): record.vector('bound', outputs, bound=True)}
