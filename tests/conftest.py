import logging
import os
from pathlib import Path

import pytest
from pymor.core.defaults import get_defaults, set_defaults
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from threadpoolctl import threadpool_limits

os.environ.setdefault('MPLBACKEND', 'Agg')
# Test workers and the programs that they start would otherwise each take all cores.
os.environ.setdefault('OMP_NUM_THREADS', '1')
threadpool_limits(1)
set_log_levels({'pymor': 'WARNING'})


@pytest.fixture(scope='session')
def data():
    """Return a function that gives the path of a benchmark file."""
    folder = os.environ.get('PYMOR_INHOM_DATA')
    if not folder:
        pytest.skip('PYMOR_INHOM_DATA does not name the folder of the benchmark models')
    return lambda name: Path(folder) / f'{name}.mat'


@pytest.fixture(scope='session')
def benchmark_model(data):
    """Return a function that loads a benchmark model once, so that tests share its Gramians."""
    models = {}

    def load(name):
        if name not in models:
            models[name] = LTIModel.from_mat_file(data(name))
        return models[name]

    return load


@pytest.fixture
def log():
    """Return the list of the package's log records; pyMOR's loggers do not propagate to pytest's handler."""
    records, factory = [], logging.getLogRecordFactory()

    def record(name, *args, **kwargs):
        result = factory(name, *args, **kwargs)
        if name.startswith('pymor_inhom'):
            records.append(result.getMessage())
        return result

    logging.setLogRecordFactory(record)
    yield records
    logging.setLogRecordFactory(factory)


@pytest.fixture
def limits():
    """Return a function that changes defaults of `pymor_inhom.solvers.limits` for one test."""
    before = {name: value for name, value in get_defaults().items() if name.startswith('pymor_inhom.')}
    yield lambda name, value: set_defaults({f'pymor_inhom.solvers.limits.{name}': value})
    set_defaults(before)
