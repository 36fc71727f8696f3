"""A small model as files that run elsewhere. docs/export.md describes them.

`record` is what an export reads of a model. From that, `ports` names what goes in and out, `statement` puts the bound
in words, and `modal` chooses the coordinates. `c`, `fmu` and `spice` each turn these into the content of their files.
`single` bounds what single precision adds to the error of the C, and `names` makes identifiers of labels. `hot_spot`
chooses the entries of a field from which the C and the FMU take the largest.
"""

from contextlib import ExitStack
from pathlib import Path

from pymor_inhom._base import checks
from pymor_inhom._base.writing import check_writable, replacing
from pymor_inhom._export.c import c_files
from pymor_inhom._export.fmu import fmu_file
from pymor_inhom._export.record import ExportRecord
from pymor_inhom._export.spice import spice_file


def export(model: ExportRecord, path: Path, dt: float | None, precision: str) -> None:
    """Write the model in the format that the suffix of `path` chooses, as `ReducedModel.export` describes."""
    paths = targets(path)
    suffix = path.suffix.lower()
    single = checks.choice(precision, 'precision', ('double', 'single')) == 'single'
    if single and suffix != '.c':
        raise ValueError('Only C has single precision. FMI 2.0 and SPICE compute in double.')
    if model.box and suffix != '.fmu':
        raise ValueError(f'The model has the parameters {model.box.parameters}, but a {suffix} file holds constant '
                         'matrices. Export an .fmu, or fix them with rom.at(mu), which is --parameter in the command.')
    for target in paths:
        check_writable(target)

    if suffix == '.c':
        contents = c_files(model, path.stem, dt, single=single)
    elif suffix == '.fmu':
        contents = [fmu_file(model, path.stem, dt)]
    else:
        contents = [spice_file(model, path.stem, dt)]

    with ExitStack() as stack:  # No file is replaced before all are written.
        for target, content in zip(paths, contents, strict=True):
            file = stack.enter_context(replacing(target))
            file.write(content)
            file.flush()


def targets(path: Path) -> list[Path]:
    """Return the files that an export to `path` writes."""
    suffix = path.suffix.lower()
    if suffix == '.c':
        return [path, path.with_suffix('.h')]
    if suffix in ('.fmu', '.cir'):
        return [path]
    raise ValueError(f'The name of an exported model must end in .c, .fmu or .cir, got {path}. For .npz and .mat use '
                     'save.')
