import re
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]


def test_example():
    names = {}
    exec(re.search(r'```python\n(.*?)```', (ROOT / 'README.md').read_text(), re.DOTALL)[1], names)
    error = names['fom'].output(input='[sin(40 * t[0])]') - names['y']
    assert 0 < np.sqrt(np.trapezoid((error**2).sum(axis=0), dx=0.001)) <= names['error'][0, -1] <= 1.4e-5


def test_links():
    links = re.findall(r'\]\((?!https:)(.*?)\)', (ROOT / 'README.md').read_text())
    assert links and [link for link in links if not (ROOT / link).is_file()] == []
