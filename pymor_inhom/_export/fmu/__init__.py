"""An FMU of FMI 2.0: a zip archive with a description, a shared library, the sources of that, and a page of text.

But for its prefix and a hot spot, fmu.c is the same for all models. It includes the numbers that `header` writes, in
which `expressions` turns the formulas of parameters into C. `binary` compiles the two. `description` writes the XML,
with the `units` of the labels.
"""

import html
import re
import uuid
from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from io import BytesIO
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import numpy as np

from pymor_inhom._base import checks
from pymor_inhom._export.fmu.binary import build_command, build_library
from pymor_inhom._export.fmu.description import SOURCE, model_description
from pymor_inhom._export.fmu.header import feedthrough, fmu_matrices, model_header
from pymor_inhom._export.hot_spot import HOT_SPOT, hot_spot_of
from pymor_inhom._export.names import identifier
from pymor_inhom._export.ports import Port, ports_of
from pymor_inhom._export.record import ExportRecord
from pymor_inhom._export.statement import hot_spot_note, statement

_RESERVED = ('time', 'der')
_HOT_SPOT_PORT = Port('the largest entry of the field', HOT_SPOT)
_HOT_SPOT_LINES = re.compile(rb'#ifdef HOT_SPOT\b.*?#endif\r?\n', re.DOTALL)
_CONTINUOUS_NOTE = ('Co-simulation is exact, up to rounding, for inputs that are held during each step. In model '
                    "exchange the error of the importer's solver comes on top of the bound.")
_DISCRETE_NOTE = 'The inputs are read at each sample, and the outputs are held until the next one.'
_EXECUTABLE_MODE = 0o100755  # of a regular file, as Unix writes it
_PLAIN_MODE = 0o100644

_PREFIX = """\
// With this prefix, the sources of several FMUs link into one program. A shared library must export the plain names,
// so define DISABLE_PREFIX to build one.
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(DISABLE_PREFIX)
#define FMI2_FUNCTION_PREFIX {name}_
#endif

"""


def fmu_file(model: ExportRecord, stem: str, dt: float | None) -> bytes:
    """Return the archive. `dt` is the step that it suggests to the importer."""
    experiment = _default_experiment(model, dt)
    command = build_command()
    name = identifier(stem, 'model')
    ports = ports_of(model, _RESERVED if model.field is None else (*_RESERVED, HOT_SPOT))
    hot_spot = hot_spot_of(model, ports)
    matrices = fmu_matrices(model, ports, hot_spot)
    discrete = model.sampling_time > 0

    notes = [_DISCRETE_NOTE if discrete else _CONTINUOUS_NOTE]
    if hot_spot:
        notes.insert(0, hot_spot_note(model, ports, hot_spot, f'the output {HOT_SPOT}'))
    text = statement(model, ports, *notes)

    code = files(__package__).joinpath(SOURCE).read_bytes()
    if hot_spot:
        ports = replace(ports, outputs=[*ports.outputs, _HOT_SPOT_PORT])
    else:
        code = _HOT_SPOT_LINES.sub(b'', code)

    # The GUID is a hash of the content, so that the same model gives the same file.
    content = name + model_header(matrices, ports, text, model.sampling_time, guid='')
    guid = '{' + str(uuid.uuid5(uuid.NAMESPACE_OID, content)) + '}'
    sources = {
        SOURCE: _PREFIX.format(name=name).encode() + code,
        'model.h': model_header(matrices, ports, text, model.sampling_time, guid=guid).encode(),
    }
    xml = model_description(name, guid, text, ports, feedthrough(matrices, ports), experiment, discrete=discrete)
    library_path, library = build_library(command, name, sources)

    members = {'modelDescription.xml': xml, library_path: library, 'documentation/index.html': _page(name, text)}
    for file, source in sources.items():
        members[f'sources/{file}'] = source
    return _archive(members)


def _default_experiment(model: ExportRecord, dt: float | None) -> dict[str, float]:
    """Return the times of the run that the FMU suggests, by their names in FMI."""
    experiment = {'startTime': 0.0}
    if np.isfinite(model.horizon):
        experiment['stopTime'] = model.end_time
    if dt is None and model.sampling_time:
        dt = model.sampling_time
    if dt is not None:
        experiment['stepSize'] = checks.scale(dt, 'dt')
    if model.sampling_time:  # The FMU takes the samples of a step one by one.
        checks.check_steps(experiment['stepSize'] / model.sampling_time, 'dt')
    return experiment


def _page(name: str, text: list[str]) -> bytes:
    body = html.escape('\n'.join(text))
    return f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>{name}</title>\n<pre>\n{body}\n</pre>\n'.encode()


def _archive(members: Mapping[str, bytes]) -> bytes:
    """Return a zip archive without dates, so that the same model gives the same file."""
    buffer = BytesIO()
    with ZipFile(buffer, 'w') as archive:
        for name, content in members.items():
            mode = _EXECUTABLE_MODE if name.startswith('binaries/') else _PLAIN_MODE
            member = ZipInfo(name)
            member.external_attr = mode << 16
            archive.writestr(member, content, ZIP_DEFLATED)
    return buffer.getvalue()
