"""Matrices in text: whatever the dialect, the right numbers or a refusal."""

import tracemalloc
from functools import partial
from io import BytesIO

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from pymor_inhom import read_model
from pymor_inhom.io._files import File, FileError
from pymor_inhom.io._tables.table import read_table, readings, settle

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
MATRICES = arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=4),
                  elements=st.floats(allow_nan=False, allow_infinity=False) | st.integers(-2000, 2000).map(float))
DIALECTS = st.sampled_from([(',', '.'), (', ', '.'), (';', '.'), (';', ','), ('\t', '.'), ('\t', ','), ('  ', '.'),
                            (' ', ','), ('|', '.')])


def parse(*texts):
    contents = [text if isinstance(text, bytes) else text.encode() for text in texts]
    files = [File(f'file {i}', '', 'file', len(data), partial(BytesIO, data)) for i, data in enumerate(contents)]
    return [table.without_index().values for table in settle(list(map(readings, files)))]


def write_set(folder, **texts):
    for name, text in ({'A': '-2.0,1,0\n1,-2,1\n0,1,-2', 'B': '1\n0\n0', 'C': '0.0,0,1'} | texts).items():
        (folder / f'{name}.csv').write_text(text, encoding='utf-8')
    return folder


def lines_of(matrix, separator, mark):
    return [separator.join(f'{x:.17g}'.replace('.', mark) for x in row) for row in matrix]


@seeded
@given(MATRICES, DIALECTS, st.sampled_from(['utf-8', 'utf-8-sig', 'utf-16', 'utf-16-be', 'utf-32', 'cp1252']),
       st.sampled_from(['\n', '\r\n', '\r', '\n\n']), st.sets(st.sampled_from(['title', 'header', 'comment', 'end'])))
def test_every_dialect_gives_the_matrix_back(matrix, dialect, encoding, newline, extras):
    separator, mark = dialect
    lines = [line + separator * ('end' in extras) for line in lines_of(matrix, *dialect)]
    header = separator.join(f'x{i}' for i in range(matrix.shape[1]))
    top = {'title': 'Wärmeleitung, run 2', 'comment': '# 1, 2', 'header': header}
    text = newline.join([line for name, line in top.items() if name in extras] + lines)
    fellow = '\n'.join(lines_of([[0.5, 1.5], [2.5, 3.5]], *dialect))
    assert np.array_equal(parse(text.encode(encoding), fellow)[0], matrix)


@seeded
@given(MATRICES, DIALECTS)
def test_a_file_on_its_own_is_right_or_ambiguous(matrix, dialect):
    try:
        result, = parse('\n'.join(lines_of(matrix, *dialect)))
    except FileError as e:
        assert 'ambiguous' in str(e)
    else:
        assert np.array_equal(result, matrix)


@seeded
@given(MATRICES, DIALECTS, st.integers(0, 15), st.sampled_from(['1.2.3', '#N/A', '#DIV/0!', '5W', '1e', '--1', '?']))
@example(np.zeros((2, 1)), (',', '.'), 0, '#DIV/0!')
def test_a_bad_cell_is_never_passed_over(matrix, dialect, position, bad):
    cells = [line.split('/') for line in lines_of(matrix, '/', dialect[1])]
    row, column = divmod(position % matrix.size, matrix.shape[1])
    cells[row][column] = bad
    with pytest.raises(FileError, match='line'):
        parse('\n'.join(dialect[0].join(line) for line in cells))


@seeded
@given(st.text('0123456789.,;|-+eEx"# \t\n', max_size=25))
def test_any_text_gives_a_matrix_or_a_clear_error(text):
    try:
        result, = parse(text)
    except FileError as e:
        assert 'file 0' in str(e)
    else:
        assert result.ndim == 2 and result.size > 0


@pytest.mark.parametrize('text', [
    'sep=;\n1,5;2\n;;\n3;-4', '"1,5","2"\n"3","-4"', ',0,1\n0,1.5,2\n1,3,-4', '"","V1","V2"\n"1",1.5,2\n"2",3,-4',
    'name,a,b\nx1,1.5,2\nx2,3,-4', 'Matrix A\n--------\n 0.15D+01  2.\n 3 \u22124\n', ';;\n;1,5;2\n;3;-4',
    'State 1\tState 2\n1.5\t2\n3\t-4\n\x1a', '```\n1.5,2\n3,-4\n```', '| a | b |\n|---|---|\n| 1.5 | 2 |\n| 3 | -4 |',
    'Rows,2\nDate,2024-03-01\n\n1.5,2\n3,-4', 'a,b\nW,K\n1.5,2\n3,(4)', '\uff11.5,2\n3,4-', '1.5 2;\n3 -4;',
    'a,b,note\n1.5,2,checked\n3,-4,', '1.5\t\t2\n3.0000000\t-4', '\t1.5\t2\n\t3\t-4', '.15+001 2\n3 -4',
    'Node No.\tx\ty\n7\t1.5\t2\n9\t3\t-4', '# node x y\n1 1.5 2\n2 3 -4', '"a" "b"\n"1" 1.5 2\n"2" 3 -4',
    'node,1,2\n1,1.5,2\n2,3,-4', 'x,y,node\n1.5,2,1\n3,-4,2',
])
def test_tables_of_other_programs(text):
    assert np.array_equal(parse(text)[0], [[1.5, 2], [3, -4]])


@pytest.mark.parametrize(('text', 'message'), [
    ('1,5\n2,5', 'ambiguous'), ('1,234\t5\n6\t7', 'ambiguous'), ('1.234;2,5', 'one decimal mark'),
    ('1,2,3\n4,,6', 'line 2: a cell is empty'), ('1,2,3\n4,5', 'line 2: expected 3 numbers, found 2'),
    ('1,O,3\n4,5,6', "line 1: 'O'"), ('1,O,O\n4,5,6', "line 1: 'O'"), ('1 2\n3 4\nsum 6', "line 3: 'sum'"),
    ('a,b\n', 'line 1'), ('\n\n', 'no numbers'), ('1\t\n\t2\n3\t', 'line 2: a cell is empty'),
    ('1\t\t2\n3\t4\t', 'line 2: a cell is empty'), ('a,b,c\n1,2,\n3,4,', 'under a, b, c, one is empty'),
    ('a\tb\tc\n1\t\t2', 'one is empty'), ('a;b\n;1\n;2', "under 'a' is empty"), ('T\n1\n1 W', "line 3: 'W'"),
    ('x1,0,7\nx2,n/a,7\nx3,2,7', "line 2: 'n/a'"), ('x1, 7\nx2, ?\nx3, 3', 'line 2'), ('t,u\n0,1\n1,', 'line 3'),
    ('1.0,2\n\n3,nan', 'line 3: .*NaN'), ('(1,2) (3,4)\n(1,2) (3,4)', 'line 1'), ('1.0,2\n####,3', 'line 2'),
    ('node,dof,force\n1,2,3.5\n2,2,1.5', "'dof'"),
])
def test_refusals_name_the_cause(text, message):
    with pytest.raises(FileError, match=message):
        parse(text)


@pytest.mark.parametrize(('A', 'B'), [('-1;0,5\n0;-2', [[1.5], [2.5]]), ('-1,0.5\n0,-2', [[1, 5], [2, 5]])])
def test_the_other_files_tell_what_a_comma_means(tmp_path, A, B):
    for name, text in {'A': A, 'B': '1,5\n2,5', 'C': '1\n0'}.items():
        (tmp_path / f'{name}.csv').write_text(text)
    fom, _ = read_model(tmp_path)
    assert np.array_equal(fom.B.matrix, B) and np.array_equal(fom.C.matrix, [[1, 0]])


@pytest.mark.parametrize('text', ['"1,234.5",0.5', '1.234,5;0,5', '1\xa0234,5;0,5', '1 234,5;0,5', "1'234.5\t0.5",
                                  '1,234.5\t0.5'])
def test_marks_for_thousands(text):
    assert parse(f'{text}\n{text}')[0].tolist() == [[1234.5, 0.5]] * 2


@pytest.mark.parametrize('texts', [
    {'A': '0,1,2\n-2.0,1,0\n1,-2,1\n0,1,-2', 'B': '0\n1\n0\n0', 'C': '0,1,2\n0,0,1', 'X0': '0\n5\n6.5\n7'},
    {'A': '1,-2.0,1,0\n2,1,-2,1\n3,0,1,-2', 'B': '1,1.0\n2,0\n3,0', 'C': '1,0.0,0,1', 'X0': '1,5\n2,6.5\n3,7'},
    {'B': 'node,power\n1,1\n2,0\n3,0', 'X0': 'Knoten;T\n3;7\n1;5\n2;6,5'},
    {'X0': '1,2,3\n5,6.5,7', 'C': 'id,weight\n10,0\n20,0\n30,1'},
    {'A': '3 3 7\n0 0 -2\n0 1 1\n1 0 1\n1 1 -2\n1 2 1\n2 1 1\n2 2 -2', 'X0': '5\n6.5\n7'},
])
def test_numbers_of_rows_and_columns_are_no_data(tmp_path, texts):
    fom, X0 = read_model(write_set(tmp_path, **texts))
    A, B, C, _, _ = fom.to_matrices(format='dense')
    assert np.array_equal(A, [[-2, 1, 0], [1, -2, 1], [0, 1, -2]])
    assert (B.tolist(), C.tolist(), X0.tolist()) == ([[1], [0], [0]], [[0, 0, 1]], [[5], [6.5], [7]])


@pytest.mark.parametrize(('name', 'text', 'message'), [
    ('X0', '1,300.5\n2,300\n3,300', 'first column may hold values'), ('C', '0,1,2\n0.5,0.0,1.5', 'first row may hold'),
    ('X0', 'node,T\n9,1\n2,2\n5,3', 'do not rise'), ('B', '1\n0\n0\n0', 'needs 3 rows'),
])
def test_numbers_that_may_be_data_are_refused(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=f'{name}.csv.*{message}'):
        read_model(write_set(tmp_path, **{name: text}))


def test_the_margins_label_the_channels(tmp_path):
    fom, _ = read_model(write_set(tmp_path, B='power [W];air\n1.0;0\n2.0;0\n3.0;1', C='chip,1.0,0,0\nfin,0,0,1'))
    assert (fom.channels.inputs, fom.channels.outputs) == (('power [W]', 'air'), ('chip', 'fin'))


@pytest.mark.parametrize(('text', 'names'), [
    ('0,1\n1,5', None), ('t_min\tair in °C\n0\t1\n1\t5', ('t_min', 'air in °C')), ('# t,u\n0,1\n1,5', ('t', 'u')),
    ('time [s]  u [W]\n0 1\n1 5', ('time [s]', 'u [W]')), (',t,u\n0,0,1\n1,1,5', ('t', 'u')),
    ('Run 3\n\ntime;power\ns;W\n0;1\n1;5', ('time', 'power')), ('all,\ntime,u\n0,1\n1,5', ('time', 'u')),
])
def test_tables_of_loads(tmp_path, text, names):
    (tmp_path / 'load.csv').write_text(text, encoding='utf-8')
    table = read_table(tmp_path / 'load.csv')
    assert table.values.tolist() == [[0, 1], [1, 5]] and table.margins.column_names == (names or ())


@pytest.mark.parametrize('text', [
    'P,Q\n1.0,\n0,\n0,', 'P;Q\n1;\n0;\n0;', 'P\tQ\n1\t\n0\t\n0\t', 'P [W], Q [W]\n1.0,\n0,\n0,',
    'P,Q,R\n1.0,0\n0,1\n0,0',
    'P,Q,note\n1.0,,chip\n0,,\n0,,fin', 'P\tQ\tnote\n1\t\tthe chip\n0\t\t\n0\t\tfin', 'P,Q,place\n1.0,,a\n0,,b\n0,,c',
    '# P,Q,R\n,1.0,0\n,0,1\n,0,0', '# P,Q,R\n1.0,0,\n0,1,\n0,0,', 'P,name,Q\n,a,1.0\n,b,0\n,c,0', 'P,Q\n,1.0\n,0\n,0',
    'P,Q\nW,W\n1.0,\n0,\n0,', 'node,P,Q\n1,1.0,\n2,0,\n3,0,', 'P\tQ\n\t1\n\t0\n\t0', '0,1\n,1.0\n,0\n,0',
    'name,P,Q\na,1.0,\nb,0,\nc,0,', 'P,Q\n1.0,\n0,\n0,\n', 'heater 1,heater 2\n1.0,\n0,\n0,',
])
def test_a_named_column_is_not_dropped_for_being_empty(tmp_path, text):
    with pytest.raises(ValueError, match='B.csv, line .*(empty|expected)'):
        read_model(write_set(tmp_path, B=text))


@pytest.mark.parametrize('text', [
    'P,Q,note\n1.0,0,\n0,1,\n0,0,', 'P,Q,note\n1.0,0\n0,1\n0,0', 'P,Remarks,Q\n1.0,2 screws,0\n0,-,1\n0,,0',
    'Heat sink, run 2, final\n1.0,0\n0,1\n0,0', 'P,Q\n-,-\n1.0,0\n0,1\n0,0',
])
def test_remarks_and_titles_are_no_inputs(tmp_path, text):
    assert read_model(write_set(tmp_path, B=text))[0].B.matrix.tolist() == [[1, 0], [0, 1], [0, 0]]


def test_a_long_table_takes_little_memory_and_keeps_its_line_numbers():
    matrix = np.random.default_rng(0).standard_normal((400, 400))
    lines = lines_of(matrix, ';', ',')
    data = '\r\n'.join(['A title', *lines[:200], '# a remark', *lines[200:]]).encode()
    tracemalloc.start()
    result, = parse(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(result, matrix) and peak < 2 * matrix.nbytes
    with pytest.raises(FileError, match='line 402: .*decimal mark'):
        parse(data.replace(lines[-1].encode(), lines[-1].replace(',', '.').encode()))
