"""From a deck with shuffled nodes to a field for ParaView, whose values must be CalculiX's at the same coordinates."""

import csv
import re
import shutil
import subprocess
from itertools import product
from pathlib import Path

import meshio
import numpy as np
import pytest

from pymor_inhom import load
from pymor_inhom.cli import main

pytestmark = pytest.mark.skipif(not shutil.which('ccx'), reason='CalculiX is not installed (Debian: calculix-ccx)')

PRINTED = 1e-6  # CalculiX prints seven digits
STEEL = '*MATERIAL, NAME=S\n*ELASTIC\n2.1e11, 0.3\n*DENSITY\n7800\n*CONDUCTIVITY\n50\n*SPECIFIC HEAT\n460\n'
COLD = '*INITIAL CONDITIONS, TYPE=TEMPERATURE\nALL, 0\n'
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


class Bar:
    """Bricks or shells along x. The nodes are shuffled and have gaps, and one of them belongs to no element."""

    def __init__(self, kind='C3D8', length=5, seed=0, shift=0):
        layers = [0] if kind == 'S4' else [0, 1]
        grid = list(product(range(length + 1), range(3), layers))
        numbers = np.random.default_rng(seed).permutation(np.arange(3, 900, 7))[:len(grid)]
        numbers = np.roll(numbers, shift)
        self.node = dict(zip(grid, numbers.tolist(), strict=True))
        self.position = {self.node[point]: np.multiply(point, (0.02, 0.01, 0.015)) for point in grid}
        self.root = [self.node[point] for point in grid if point[0] == 0]
        self.tip = self.node[length, 2, 0]
        elements = [[self.node[x + i, y + j, z] for z in layers for i, j in SQUARE]
                    for x, y in product(range(length), range(2))]
        self.mesh = '\n'.join([
            '** A bar', '*Node, nset=ALL', *(f'{node}, {x}, {y}, {z}' for node, (x, y, z) in self.position.items()),
            '*NODE', '1, 1., 1.', f'*Element, type={kind}, elset=E',
            *(', '.join(map(str, [5 * i + 2, *nodes])) for i, nodes in enumerate(elements)), ''])
        section = '*SOLID SECTION, ELSET=E, MATERIAL=S'
        if kind == 'S4':
            section = '*SHELL SECTION, ELSET=E, MATERIAL=S\n0.004'
        Path('all.msh').write_text(self.mesh)
        self.model = f'*INCLUDE, INPUT=all.msh\n{STEEL}{section}\n'

    def held(self, directions):
        return '*BOUNDARY\n' + ''.join(f'{node}, {directions}\n' for node in self.root)

    def ccx(self, job, model, step):
        """Run a step, and return the values that it prints for each node."""
        Path(f'{job}.inp').write_text(f'{self.model}{model}*STEP\n{step}*END STEP\n')
        subprocess.run(['ccx', job], check=True, capture_output=True, timeout=60)
        rows = re.findall(r'^ +([0-9]+) (.*E.*)', Path(f'{job}.dat').read_text(), re.MULTILINE)
        return {int(node): np.array(values.split(), float) for node, values in rows}

    def last_field(self, name, mesh='job.inp'):
        """Simulate until the bar is at rest. Return the value at each node's coordinates, and the table's last row."""
        main(f'simulate rom.npz load.csv --out y.csv --field field.xdmf --mesh {mesh}'.split())
        with meshio.xdmf.TimeSeriesReader('field.xdmf') as reader:
            points, (cells,) = reader.read_points_cells()
            _, data, _ = reader.read_data(reader.num_steps - 1)
        assert len(points) == len(self.position) and len(cells.data) == 10
        np.testing.assert_allclose(np.ptp(points[cells.data], axis=1)[:, :2], [(0.02, 0.01)] * 10)
        found = {node: data[name][np.isclose(points, position).all(axis=1)][0]
                 for node, position in self.position.items()}
        with open('y.csv', newline='') as file:
            *_, last = csv.DictReader(file)
        return found, last


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path('load.csv').write_text('time,load\n0,5\n10,5\n100000,5\n')


def assert_same(found, expected, tolerance):
    assert found.keys() == expected.keys()
    largest = np.abs(list(expected.values())).max()
    assert tolerance < largest / 100
    for node, value in found.items():
        np.testing.assert_allclose(value, expected[node].squeeze(), rtol=0, atol=tolerance + PRINTED * largest)


def reduce_heated(bar, model='', options=''):
    bar.ccx('job', COLD + model, '*HEAT TRANSFER, SOLVER=MATRIXSTORAGE\n1e30, 1e30\n')
    main(f'reduce job --loads {bar.tip}:TEMP {options} --input 0:5 --field-peak 0.02 --out rom.npz'.split())


def steady(bar, model):
    step = f'*HEAT TRANSFER, STEADY STATE\n1, 1\n*CFLUX\n{bar.tip}, 11, 5\n*NODE PRINT, NSET=ALL\nNT\n'
    return bar.ccx('steady', COLD + model, step)


@pytest.mark.parametrize('kind', ['C3D8', pytest.param('S4', marks=pytest.mark.slow)])
@pytest.mark.parametrize('held_by', ['deck', 'option'])
def test_temperatures(kind, held_by):
    bar = Bar(kind)
    if held_by == 'deck':
        reduce_heated(bar, bar.held('11, 11'))
    else:
        reduce_heated(bar, options='--fixed ' + ' '.join(map(str, bar.root)))
    expected = steady(bar, bar.held('11, 11'))
    for mesh in ('job.inp', 'all.msh'):
        found, last = bar.last_field('temperature', mesh)
        assert_same(found, expected, 0.02)
    assert last['node of hot spot'] == str(bar.tip)
    assert float(last['hot spot']) == pytest.approx(expected[bar.tip][0], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize('kind, held_by', [('C3D8', 'deck'), ('C3D8', 'option'), ('C3D8I', 'deck'), ('S4', 'option'),
                                           ('S4', 'deck'), ('C3D8', 'local deck')])
def test_displacements(kind, held_by):
    bar = Bar(kind)
    supports = bar.held('1, 6' if kind == 'S4' else '1, 3')
    if held_by == 'local deck':  # One node slides on a slanted plane.
        slider = bar.node[3, 0, 0]
        supports += f'{slider}, 1, 1\n*NSET, NSET=SLIDER\n{slider}\n*TRANSFORM, NSET=SLIDER\n1, 2, 2, 0, 1, -1\n'
    fixed = '--fixed ' + ' '.join(map(str, bar.root))
    bar.ccx('job', '' if held_by == 'option' else supports, '*FREQUENCY, SOLVER=MATRIXSTORAGE\n')
    expected = bar.ccx('static', supports, f'*STATIC\n*CLOAD\n{bar.tip}, 3, -5\n*NODE PRINT, NSET=ALL, GLOBAL=YES\nU\n')
    lengths = {node: np.linalg.norm(vector) for node, vector in expected.items()}
    tolerance = max(lengths.values()) / 300

    Path('load.csv').write_text('time,load\n0,-5\n1,-5\n')
    main(f'reduce job --loads {bar.tip}:UZ {fixed * (held_by == "option")} --rayleigh 500 1e-5 --input -5:0 '
         f'--field-peak {tolerance} --out rom.npz'.split())
    found, last = bar.last_field('displacement')
    assert_same(found, expected, 2 * tolerance if held_by == 'local deck' else tolerance)
    assert int(last['node of largest displacement']) == max(lengths, key=lengths.get)
    bound = float(last['error bound of largest displacement'])
    assert abs(float(last['largest displacement']) - max(lengths.values())) <= bound <= 2 * tolerance


def test_a_tied_node_is_not_taken_for_a_fixed_one(capsys):
    bar = Bar()
    tied, leader = bar.node[3, 0, 0], bar.node[4, 0, 0]
    model = f'{bar.held("11, 11")}*EQUATION\n2\n{tied}, 11, 1, {leader}, 11, -1\n'
    reduce_heated(bar, model)
    expected = steady(bar, model)
    found, _ = bar.last_field('temperature')
    assert np.isnan(found.pop(tied)) and f'NaN at the nodes {tied}.' in capsys.readouterr().err
    del expected[tied]
    assert_same(found, expected, 0.02)


def test_without_the_deck_beside_the_matrices_the_mesh_tells_the_supports():
    bar = Bar()
    bar.ccx('job', COLD + bar.held('11, 11'), '*HEAT TRANSFER, SOLVER=MATRIXSTORAGE\n1e30, 1e30\n')
    Path('job.inp').rename('moved.inp')
    main(f'reduce job --loads {bar.tip}:TEMP --input 0:5 --field-peak 0.02 --out rom.npz'.split())
    assert_same(bar.last_field('temperature', 'moved.inp')[0], steady(bar, bar.held('11, 11')), 0.02)
    with pytest.raises(SystemExit, match=r'no \*BOUNDARY holds them'):
        bar.last_field('temperature', 'all.msh')


def test_a_mesh_without_numbers_has_the_nodes_in_the_order_of_the_equations(capsys):
    bar = Bar()
    reduce_heated(bar, bar.held('11, 11'))
    expected, _ = bar.last_field('temperature')
    with meshio.xdmf.TimeSeriesReader('field.xdmf') as reader:
        points, (cells,) = reader.read_points_cells()
    order = np.argsort(list(bar.position))
    meshio.write_points_cells('bar.vtu', points[order], [('hexahedron', np.argsort(order)[cells.data])])
    assert bar.last_field('temperature', 'bar.vtu')[0] == expected
    assert 'does not number its points' in capsys.readouterr().err


@pytest.mark.parametrize('other, message', [
    ({'length': 4}, 'does not fit the model: it lacks the nodes'), ({'seed': 1}, 'it lacks the nodes'),
    ({'length': 6}, 'does not fit the model: its nodes .* have no equation'), ({'shift': 1}, 'other elements')])
def test_the_mesh_of_another_model_is_refused(other, message):
    bar = Bar()
    reduce_heated(bar, bar.held('11, 11'))
    assert load('rom.npz').certificate.field.numbering.has_nodes
    Bar(**other)
    with pytest.raises(SystemExit, match=message):
        bar.last_field('temperature', 'all.msh')
    assert not any(Path(name).exists() for name in ('y.csv', 'field.xdmf', 'field.h5'))
