"""The mesh of a deck, and the values at its nodes for each kind of element."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from test_calculix_decks import BENDING, EXPORT, PLANE, SOLIDS, Strip, boundary, ccx, static

from pymor_inhom import read_model
from pymor_inhom._problem.numbering import Numbering
from pymor_inhom.io._mesh.fitting import fit_mesh
from pymor_inhom.io._mesh.reading import read_mesh
from pymor_inhom.io._mesh.xdmf import write_xdmf

NODES = '*NODE\n9, 0, 0\n4, 1.5d0\n30, 1, 1, \n2, , 1, 2\n'
QUAD = '*ELEMENT, TYPE=S4R\n1, 9, 4,\n30, 2\n'


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mesh_of(text, name='mesh.inp'):
    Path(name).write_text(text)
    return read_mesh(Path(name))


def test_a_deck_with_several_kinds_of_element(log):
    mesh = mesh_of(f'{NODES}{QUAD}*ELEMENT, TYPE=B32\n2, 9, 30, 4\n*ELEMENT, TYPE=T3D2\n3, 9, 2\n'
                   '*ELEMENT, TYPE=MASS\n4, 9\n*NSET, NSET=ROOT\n9, 4\n*BOUNDARY\nROOT, 1, 3\n')
    assert mesh.points.tolist() == [[0, 0, 0], [1.5, 0, 0], [1, 1, 0], [0, 1, 2]] and mesh.held == (9, 4)
    cells = {kind: mesh.numbers[points].tolist() for kind, points in mesh.cells.items()}
    assert cells == {'quad': [[9, 4, 30, 2]], 'line3': [[9, 4, 30]], 'line': [[9, 2]]}
    assert 'MASS are not drawn' in log[-1]

    one = Numbering.of_equations(4)
    numbering = Numbering(mesh.numbers, mesh.numbers, ('TEMP',), one.weights, one.unknown)
    write_xdmf(Path('f.xdmf'), fit_mesh(mesh, numbering, is_displacement=False), [(0.0, np.arange(4.0))])
    assert ElementTree.parse('f.xdmf').find('.//Topology').get('NumberOfElements') == '3'


@pytest.mark.parametrize('text, message', [
    (QUAD, r'no \*NODE'), (NODES + QUAD.replace('30', '31'), 'does not define: 31'),
    (NODES.replace('1.5d0', '1.5m'), 'not a number'), (NODES.replace('1.5d0', 'nan'), 'not finite'),
    (f'{NODES}*INSTANCE, NAME=A\n*INSTANCE, NAME=B\n', 'several instances'), ('', 'empty')])
def test_bad_decks(text, message):
    with pytest.raises(ValueError, match=f'mesh.inp.*{message}'):
        mesh_of(text)


def test_the_numbers_of_nastran_are_kept():
    mesh = mesh_of('BEGIN BULK\nGRID,9,,0.,0.,0.\nGRID,4,,1.,0.,0.\nGRID,30,,1.,1.,0.\nCTRIA3,1,1,4,30,9\nENDDATA\n',
                   'mesh.bdf')
    assert mesh.numbers[mesh.cells['triangle']].tolist() == [[4, 30, 9]]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which('ccx'), reason='CalculiX is not installed (Debian: calculix-ccx)')
@pytest.mark.parametrize('held_by', ['deck', 'option'])
@pytest.mark.parametrize('kind', [*SOLIDS, *PLANE, *BENDING])
def test_each_node_has_the_displacement_that_calculix_prints(kind, held_by):
    strip = Strip(kind)
    load = strip.end[0], strip.directions[-1]
    ccx('job', strip.deck + boundary(strip.clamp * (held_by == 'deck')) + EXPORT)
    fom, _ = read_model('job', loads=[load], sensors=[load], fixed=strip.root * (held_by == 'option'), rayleigh=(1, 0))
    A, B, *_ = fom.to_matrices(format='dense')
    state = np.linalg.solve(-A, B).ravel()

    fitted = fit_mesh(read_mesh(Path('job.inp')), fom.numbering.get(), is_displacement=True)
    write_xdmf(Path('f.xdmf'), fitted, [(0.0, state)])
    found = fitted.quantities[0].of(state)
    expected = static(strip.deck, strip.clamp, load, strip.at(*fitted.mesh.numbers.tolist()))
    assert not found[:, len(strip.directions):].any()
    np.testing.assert_allclose(found[:, :len(strip.directions)].ravel(), expected, rtol=0,
                               atol=strip.tolerance * np.abs(expected).max())
