"""`pymor-inhom simulate`: a saved model's response to a table of loads."""

from pathlib import Path
from typing import TYPE_CHECKING

from pymor_inhom.cli._console import working
from pymor_inhom.cli._options import Numbers, Output, Words, as_parameter_values

if TYPE_CHECKING:
    from pymor_inhom.io._mesh.fitting import FittedMesh
    from pymor_inhom.models import ReducedModel

_PICTURES = ('.png', '.pdf', '.svg')


def simulate(
    rom: Path,
    load: Path,
    /,
    *,
    out: Path,
    coefficient: Numbers = None,
    plot: Path | None = None,
    field: Path | None = None,
    mesh: Path | None = None,
    parameter: Words = None,
    input_label: Words = None,
    output_label: Words = None,
    coefficient_label: Words = None,
) -> None:
    """Run a reduced model on a table of loads, and bound its error on this very load.

    Parameters
    ----------
    rom
        The reduced model, as reduce saved it.
    load
        A table with the time in seconds and one column per input, which are matched by name if it has a header. The
        load is linear between the rows, and jumps where a time is repeated. The model starts at time zero.
    out
        Where to write the time, the outputs and their error bounds for each row of the load, as CSV. A model that was
        reduced with --field-peak adds the hot spot, or a structure's largest displacement, with its node and its bound.
    coefficient
        The coefficient of each column of X0 in turn, which make up the start.
    plot
        Where to draw each output with its error band, as .png, .pdf or .svg.
    field
        Where to write the whole field at each time for ParaView, as .xdmf, which also writes an .h5. It needs --mesh.
    mesh
        The deck of CalculiX or Abaqus that the matrices were made from. Or a mesh in another format that meshio reads,
        whose points are in the order of the equations.
    parameter
        The values of a parameter of the model, like h=40,10.
    input_label
        The label of each input in turn, such as 'power [W]', in place of the model's own.
    output_label
        The same for each output.
    coefficient_label
        The same for the coefficient of each column of X0.
    """
    from pymor_inhom.cli._model import open_saved
    from pymor_inhom.cli._response.load_run import LoadRun
    from pymor_inhom.cli._response.load_table import read_load
    from pymor_inhom.io._mesh.mesh import import_meshio
    from pymor_inhom.io._mesh.xdmf import write_xdmf, xdmf_targets

    if out.suffix.lower() not in ('.csv', '.txt'):
        raise ValueError(f'--out must end in .csv or .txt, got {out}.')
    outputs = [Output(out, [rom, load])]
    if plot is not None:
        if plot.suffix.lower() not in _PICTURES:
            raise ValueError(f'--plot must end in one of {", ".join(_PICTURES)}, got {plot}.')
        outputs.append(Output(plot, [rom, load], option='--plot'))
    if (field is None) != (mesh is None):
        raise ValueError('--field and --mesh go together: the first is the file to write, and the second tells where '
                         'the nodes are.')
    if field is not None:
        outputs += [Output(path, [rom, load], option='--field') for path in xdmf_targets(field)]
        import_meshio()

    model = open_saved(rom, input_label, output_label, coefficient_label)
    # Coefficients take the place of the model's own start, and of any parameters that it has.
    sizes = model.certificate.box.parameters if coefficient else model.parameters
    mu = as_parameter_values(parameter or [], sizes)
    fitted = None
    if mesh is not None:
        fitted = _open_mesh(mesh, model, rom)
        for output in outputs:
            output.spare(fitted.mesh.paths)

    with working('Simulating'):
        run = LoadRun(model, read_load(load, model), coefficient, mu or None)
        if field is not None and fitted is not None:  # This comes first, as it is the one that may fill the disk.
            write_xdmf(field, fitted, run.fields())
        run.write(out)
        if plot is not None:
            from pymor_inhom.cli._pictures import draw_run

            draw_run(run, plot)
    run.report()
    for output in outputs:
        output.report()


def _open_mesh(path: Path, model: 'ReducedModel', saved: Path) -> 'FittedMesh':
    """Read a mesh, and fit it to the field of the model from the file `saved`."""
    from pymor_inhom.cli._response.field_run import numbering_of
    from pymor_inhom.io._mesh.fitting import fit_mesh
    from pymor_inhom.io._mesh.reading import read_mesh

    field = model.certificate.field
    if field is None:
        raise ValueError(f'{saved} has no field. Reduce the full model with --field-peak.')
    with working(f'Reading {path}'):
        return fit_mesh(read_mesh(path), numbering_of(field), is_displacement=field.is_displacement)
