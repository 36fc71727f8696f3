"""Tables of loads as people keep them: with remarks, units and typing errors."""

import numpy as np
import pytest
from pymor.models.iosys import LTIModel

from pymor_inhom import AugmentedBTReductor
from pymor_inhom.cli._response.load_table import read_load


@pytest.fixture(scope='module')
def rom():
    return AugmentedBTReductor(LTIModel.from_matrices(-np.diag([1., 2]), np.ones((2, 1)), np.ones((1, 2)))).reduce(1)


@pytest.fixture(params=[['P [W]'], []], ids=['labelled', 'unlabelled'])
def read(request, rom, tmp_path):
    def read(text):
        (tmp_path / 'load.csv').write_text(text, encoding='utf-8')
        return read_load(tmp_path / 'load.csv', rom.with_channels(inputs=request.param))

    return read


@pytest.mark.parametrize('separator', [',', ', ', ';', '\t', '|', '  '])
@pytest.mark.parametrize('name', ['remark', 'phase'])
@pytest.mark.parametrize('remarks, units', [
    (('start', 'hold on', 'end'), None), (('', 'switch at 40 W', ''), ('s', 'W', '-')),
    (('start', '40 W step', '-'), ('[s]', '[-]', '')), (('start', 'step 2', 'hold, then; off'), ('-', '-', '-')),
    (('start', '"a, b; c"', '"d; e"'), ('s', '1', '-')),
])
def test_remarks_and_units_are_passed_over(read, separator, name, remarks, units):
    rows = [('time', 'P', name), units, *zip(('0', '5', '9'), ('12.5', '40', '7'), remarks, strict=True)]
    load = read('\n'.join(separator.join(row) for row in rows if row))
    assert load.times.tolist() == [0, 5, 9] and load.inputs.tolist() == [[12.5, 40, 7]]


@pytest.mark.parametrize('text', [
    'time,remark,P\n0,start,12.5\n5,,40', 'time\tphase\tP\n0\twarm up\t12.5\n5\t\t40', 'note,time,P\n1st,0,12.5\n,5,40',
    'time,P,note\n0,12.5,\n5,40,', 'time,P,note\n0,12.5,start\n5,40,2',
    'time,P\n0,12.5,start\n5,40', '0,12.5,start\n5,40,end', 'time,P,phase\n0,12.5,\n5,40,', 'time,P\n"0",12.5\n"5",40',
    '\ttime\tP\n\t0\t12.5\n\t5\t40', 'Time step,0.5\nRows,2\ntime,P\n0,12.5\n5,40', 'Run 3\nt [s] P [W]\n0 12.5\n5 40',
    'time;P;Bemerkung\n0;12,5;Start, kalt\n5;40;3.5 bar', 'time,P\n-,-\n0,12.5\n5,40',
    'time P\n[s] [-]\n0 12.5\n5 40',
    'time,P,who,note\n0,12.5,Ann,start\n5,40,Bo,#2', '"time","P","note"\n"1",0,12.5,"a"\n"2",5,40,"b"',
    ',time,P,note\n0,0,12.5,a\n1,5,40,', 'time\tP\n-\tW\n0\t12.5\n5\t40',
    'time,P,note\ns,W,free text\n0,12.5,a\n5,40,b',
    'phase,time,P\n-,s,-\nstart,0,12.5\nend,5,40', 'time,P\ns,\u2013\n0,12.5\n5,40', 'time,P\nms,W\n0,12.5\n5000,40',
    'time,P,note\n0,12.5,"first ""run""\n1,2,of 3"\n5,40,b',
    '# time,P,note\n0,12.5,start\n5,40,40 W', 'time,P,note\n0,12.5,n/a\n5,40,none', 'time,P\ns,n/a\n0,12.5\n5,40',
])
def test_other_places_of_remarks(read, text):
    load = read(text)
    assert load.times.tolist() == [0, 5] and load.inputs.tolist() == [[12.5, 40]]


def test_a_remark_may_first_come_far_down(read):
    assert len(read('time,P,note\n' + ''.join(f'{t},1,\n' for t in range(99)) + '99,1,2nd try; off').times) == 100


@pytest.mark.parametrize('separator', [',', ';', '\t'])
@pytest.mark.parametrize('header', [['time,P,remark'], ['time,P,phase', 's,W,-'], ['Run 3', '', 'Zeit,P,note'], []])
@pytest.mark.parametrize('bad, row, column', [('about 0', 0, 0), ('O', 0, 0), ('0s', 0, 0), ('?', 0, 0), ('off', 0, 1),
                                              ('4..0', 1, 1), ('nine', 2, 0)])
def test_the_wrong_cell_is_named(read, separator, header, bad, row, column):
    rows = [['0', '12.5', 'start'], ['5', '40', 'hold on'], ['9', '1', 'end']]
    rows[row][column] = bad
    with pytest.raises(ValueError, match=f'line {len(header) + row + 1}: ') as error:
        read('\n'.join([*header, *map(','.join, rows)]).replace(',', separator))
    assert repr(bad) in str(error.value)


@pytest.mark.parametrize('text, message', [
    ('time,P,note\nO,1,on\n5,40\n9,1', "line 2: 'O'"), ('time,P\n,0\n5,40\n9,1', 'line 2: a cell is empty'),
    ('time,P,note\nO,1,a\n\n5,40,b\n9,1,c', "line 2: 'O'"), ('time,P,note\n0,12,5,a\n5,40,b', 'line 2: expected 2'),
    ('time,P,note\n0,on,a\n5,off,b', "line 2: 'on'"), ('time,P,note\n0,12 W,a\n5,40 W,b', "line 2: '12 W'"),
    ('time\tP\tnote\n0\t\t40 W\n5\t1\tb', 'line 2: a cell is empty'), ('time,P,note\n0,,a\n5,,b', 'line 2: .*empty'),
    ('time,P,note\n0,1,"a\nb"\n5,x,c\n9,1,d', "line 4: 'x'"), ('time,P,note\n', 'no numbers follow'),
    ('time P\n0 12 kW\n5 40 kW', "'kW'"), ('time P\n0 12\n5 40 kW', "'kW'"), ('time,P\n0,-\n5,40', "line 2: '-'"),
])
def test_other_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_row_of_units_that_do_not_fit_gets_a_warning(rom, tmp_path, log):
    (tmp_path / 'load.csv').write_text('time,P\nd,kW\n0,1\n1,2')
    read_load(tmp_path / 'load.csv', rom.with_channels(inputs=['P [W]']))
    assert any('P in kW' in message for message in log) and any('unit d' in message for message in log)
