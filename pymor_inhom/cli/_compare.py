"""`pymor-inhom compare`: every method on one model."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from pymor_inhom.cli._options import WHOLE, Source, Words, as_range


def compare(model: Path | None = None, /, *, order: Annotated[int, WHOLE] = 12, input: Words = None,
            coefficient: Words = None, horizon: float | None = None, out: Path = Path('.'),
            quick: Annotated[bool, Parameter(show_default=False)] = False, source: Source | None = None) -> None:
    """Compare order, bound, estimate, simulated error and time of each method that applies to a model.

    Parameters
    ----------
    model
        A file, a folder or a zip archive, as for reduce. By default a heat equation.
    order
        The number of states to keep by balancing. Some methods add states that carry the initial state.
    input
        The range of each input in turn, such as 0:50. With ranges the method peak takes part, and the simulation
        stays within them.
    coefficient
        The range of the coefficient of each column of X0 in turn. For a single column it is 1 by default.
    horizon
        The end of the simulation, in steps for a discrete-time model. By default a few of the slowest time constants.
    out
        The picture, as .png, .pdf or .svg, or a folder for it.
    quick
        Use longer time steps, and a smaller built-in model.
    """
    from pymor_inhom.cli._comparison import compare_methods

    compare_methods(model, source or Source(), order, [as_range(text, '--input') for text in input or ()],
                    [as_range(text, '--coefficient') for text in coefficient or ()], horizon, out, quick)
