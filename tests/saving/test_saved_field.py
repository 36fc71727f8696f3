"""A field keeps its basis, its bound and its nodes in a file and in a pickle, and a damaged one is refused."""

import numpy as np
import pytest
from pymor.core.pickle import dumps, loads
from test_pickling import stable_copy

import pymor_inhom as pi
from pymor_inhom._problem.conversion import DrivenModel

NODES = [40, 7, 23, 5, 91, 12, 66, 30]
FIXED = 23
K = 2.1 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)


def read(folder, **matrices):
    for name, matrix in matrices.items():
        np.savetxt(folder / f'{name}.txt', matrix)
    (folder / 'K.mapping').write_text('Matrix Eqn Node DOF\n' + ''.join(f'{i} {node} TEMP\n'
                                                                       for i, node in enumerate(NODES, 1)))
    fom, _ = pi.read_model(folder, loads=[(91, 'TEMP')], sensors=[(7, 'TEMP')], fixed=[FIXED])
    return fom


@pytest.fixture(scope='module')
def fom(tmp_path_factory):
    return read(tmp_path_factory.mktemp('fixed'), K=K, E=np.eye(8))


@pytest.fixture(scope='module')
def rom(fom):
    return pi.PeakErrorReductor(fom, inputs=[(0, 1)]).reduce(field_tol=0.05)


@pytest.fixture(scope='module')
def box(tmp_path_factory):
    fom = read(tmp_path_factory.mktemp('box'), K0=K, K1=np.eye(8), E=np.eye(8))
    return pi.PeakErrorReductor(fom, inputs=[(0, 1)], parameters={'p': (0.1, 1)}).reduce(field_tol=0.05)


def assert_has_the_nodes(model):
    numbering = model.certificate.field.numbering
    free = [node for node in NODES if node != FIXED]
    assert (numbering.owners.tolist(), numbering.nodes.tolist(), numbering.directions) == (free, NODES, ('TEMP',))
    assert (numbering.weights @ free).tolist() == [0 if node == FIXED else node for node in NODES]


@pytest.mark.parametrize('kind', ['rom', 'box'])
@pytest.mark.parametrize('suffix', ['npz', 'mat', 'pickle'])
def test_copies_keep_the_field(request, tmp_path, kind, suffix):
    model = request.getfixturevalue(kind)
    if suffix == 'pickle':
        twin = stable_copy(model)
    else:
        model.save(tmp_path / f'rom.{suffix}')
        twin = pi.load(tmp_path / f'rom.{suffix}')
    assert_has_the_nodes(twin)
    np.testing.assert_array_equal(twin.certificate.field.V, model.certificate.field.V)
    np.testing.assert_allclose(twin.field_error(), model.field_error(), rtol=1e-9)


def test_a_full_model_keeps_its_nodes_while_its_states_are_the_same(fom):
    for twin in (loads(dumps(fom)), fom.with_(B=2 * fom.B)):
        assert_has_the_nodes(pi.PeakErrorReductor(twin, inputs=[(0, 1)]).reduce(field_tol=0.05))
    doubled = fom + fom.with_(A=2 * fom.A)
    assert pi.PeakErrorReductor(doubled, inputs=[(0, 1)]).reduce(field_tol=0.05).certificate.field.numbering is None


def test_a_full_model_from_an_old_pickle_has_none(fom):
    old = object.__new__(DrivenModel)
    old.__setstate__({name: value for name, value in vars(fom).items() if name != 'numbering'})
    assert old.with_(name='old').numbering is None


def rewritten(model, path, change):
    model.save(path)
    content = dict(np.load(path))
    np.savez(path, **{name: value for name, value in (content | change(content)).items() if value is not None})
    return path


def shorter(prefix, names):
    return lambda content: {prefix + name: content[prefix + name][:-1] for name in names}


def without(prefix):
    return lambda content: {name: None for name in content if name.startswith(prefix)}


@pytest.mark.parametrize('kind, change, message', [
    ('rom', shorter('master_field_', ['C', 'D', 'input_distance', 'initial_distance']), 'master_field_C has the shape'),
    ('box', shorter('over_field_', ['inner', 'boundary']), 'over_field_inner has the shape'),
    ('rom', without('master_field_'), 'master_field_. is missing'), ('box', without('over_field_'), 'is missing'),
    ('rom', without('field_'), 'field_V is missing'), ('box', without('field_'), 'field_V is missing'),
    ('rom', shorter('field_', ['owners']), 'field_owners has the shape'),
    ('rom', shorter('field_', ['nodes']), 'field_weight_rows is not between'),
    ('rom', lambda content: {'field_nodes': content['field_nodes'] / 2}, 'field_nodes is not a list of whole')])
def test_parts_that_do_not_agree(request, tmp_path, kind, change, message):
    with pytest.raises(ValueError, match=f'rom.npz is damaged: .*{message}'):
        pi.load(rewritten(request.getfixturevalue(kind), tmp_path / 'rom.npz', change))


def test_edited_nodes_lose_the_field(rom, tmp_path, log):
    path = rewritten(rom, tmp_path / 'rom.npz', lambda content: {'field_owners': content['field_owners'][::-1]})
    assert pi.load(path).certificate.field is None and 'lost its error bounds' in log[-1]
