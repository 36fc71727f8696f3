"""A reduced model as files that run elsewhere. docs/export.md describes them.

`ports` names what goes in and out, `statement` puts the bound in words, and `modal` chooses the coordinates. `c`, `fmu`
and `spice` each turn these into the content of their files.
"""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from pymor_inhom._base import checks
from pymor_inhom._base.writing import check_writable, replacing
from pymor_inhom._export.c import c_files
from pymor_inhom._export.fmu import fmu_file
from pymor_inhom._export.spice import spice_file

if TYPE_CHECKING:
    from pymor_inhom.models import ReducedModel


def targets(path: Path) -> list[Path]:
    """Return the files that an export to `path` writes."""
    if path.suffix.lower() not in ('.c', '.fmu', '.cir'):
        raise ValueError(f'The name of an exported model must end in .c, .fmu or .cir, got {path}. For .npz and .mat '
                         'use save.')
    return [path, path.with_suffix('.h')] if path.suffix.lower() == '.c' else [path]


def export(model: 'ReducedModel', path: Path, dt: float | None, precision: str) -> None:
    """Answer :meth:`ReducedModel.export`."""
    paths, suffix = targets(path), path.suffix.lower()
    single = checks.choice(precision, 'precision', ('double', 'single')) == 'single'
    if single and suffix != '.c':
        raise ValueError('Only C has single precision. FMI 2.0 and SPICE compute in double.')
    if model.certificate.box and suffix != '.fmu':
        raise ValueError(f'The model has the parameters {model.certificate.box.parameters}, but a {suffix} file holds '
                         'constant matrices. Export an .fmu, or fix them with rom.at(mu), which is --parameter in the '
                         'command.')
    for target in paths:
        check_writable(target)
    if suffix == '.c':
        contents = c_files(model, path.stem, dt, single)
    else:
        contents = [(fmu_file if suffix == '.fmu' else spice_file)(model, path.stem, dt)]
    with ExitStack() as stack:  # no file is replaced before all are written
        for target, content in zip(paths, contents, strict=True):
            file = stack.enter_context(replacing(target))
            file.write(content)
            file.flush()
