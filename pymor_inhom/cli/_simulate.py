"""`pymor-inhom simulate`: a saved model's response to a table of loads."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from pymor_inhom.cli._console import working
from pymor_inhom.cli._output import Output

_REPEATED = Parameter(negative=())
_Texts = Annotated[list[str] | None, _REPEATED]


def simulate(rom: Path, load: Path, /, *, out: Path, coefficient: Annotated[list[float] | None, _REPEATED] = None,
             plot: Path | None = None, parameter: _Texts = None, input_label: _Texts = None,
             output_label: _Texts = None, coefficient_label: _Texts = None) -> None:
    """Run a reduced model on a table of loads, and bound its error on this very load.

    Parameters
    ----------
    rom
        The reduced model, as reduce saved it.
    load
        A table with the time in seconds and one column per input, which are matched by name if it has a header. The
        load is linear between the rows, and jumps where a time is repeated. The model starts at time zero.
    out
        Where to write the time, the outputs and their error bounds for each row of the load, as CSV.
    coefficient
        The coefficient of each column of X0 in turn, which make up the start.
    plot
        Where to draw each output with its error band, as .png, .pdf or .svg.
    parameter
        The values of a parameter of the model, like h=40,10.
    input_label
        The label of each input in turn, such as 'power [W]', in place of the model's own.
    output_label
        The same for each output.
    coefficient_label
        The same for the coefficient of each column of X0.
    """
    from pymor_inhom.cli._bands import check_format, draw
    from pymor_inhom.cli._load import read_load
    from pymor_inhom.cli._saved import open_saved, parameter_values
    from pymor_inhom.cli._simulation import Run

    if out.suffix.lower() not in ('.csv', '.txt'):
        raise ValueError(f'--out must end in .csv or .txt, got {out}.')
    outputs = [Output(out, [rom, load])]
    if plot is not None:
        check_format(plot)
        outputs.append(Output(plot, [rom, load], option='--plot'))
    model = open_saved(rom, input_label, output_label, coefficient_label)
    # Coefficients take the place of the model's own start, and of any parameters that it has.
    sizes = model.certificate.box.parameters if coefficient else model.parameters
    mu = parameter_values(sizes, parameter or []) or None
    with working('Simulating'):
        run = Run(model, read_load(load, model), coefficient, mu)
        run.write(out)
        if plot is not None:
            draw(run, plot)
    run.report()
    for output in outputs:
        output.report()
