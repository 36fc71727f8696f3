"""`pymor-inhom reduce`: from a file to a saved model with its guarantee."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from pymor_inhom.cli._options import WHOLE, Source, Words, as_range
from pymor_inhom.cli._output import Output


def reduce(file: Path, /, *, out: Path, order: Annotated[int | None, WHOLE] = None, tol: float | None = None,
           peak: Annotated[list[float] | None, Parameter(negative=())] = None, input: Words = None,
           coefficient: Words = None, method: str | None = None, horizon: float | None = None,
           states: Annotated[bool, Parameter(negative=())] = False, source: Source | None = None) -> None:
    """Reduce a model, state its guarantee, and save it. Give one of --order, --tol and --peak.

    Parameters
    ----------
    file
        The model: a file, a folder or a zip archive, from MATLAB, NumPy, a spreadsheet or a finite element program.
    out
        Where to save the reduced model, as .npz or .mat.
    order
        The number of states to keep by balancing. The model can get more, since some methods add states that carry
        the initial state: shift, the default, adds up to one for each column of X0.
    tol
        The largest factor of the input's L2 norm in the bound.
    peak
        The largest error at any instant, in the outputs' units: one number, or one for each output.
    input
        The range of each input in turn, such as 0:50, or 293.15 for a constant.
    coefficient
        The range of the coefficient of each column of X0 in turn. For a single column it is 1 by default.
    method
        One of peak, shift, split, augmented, perturbation, translated, alpha-bounded, stable-part and time-limited.
        By default peak if there are ranges and no --tol, else time-limited if there is a horizon, else shift, or
        alpha-bounded if the model is unstable.
    horizon
        The time up to which the guarantee is needed, in steps for a discrete-time model.
    states
        Also save what it takes to start from any full state. The file then grows with the full order.
    """
    from pymor_inhom.cli._model import varying
    from pymor_inhom.cli._reduction import Goal, reduce_and_save

    source = source or Source()
    goal = Goal(order, tol, peak, [as_range(text, '--input') for text in input or ()],
                [as_range(text, '--coefficient') for text in coefficient or ()], horizon, varying(source))
    reduce_and_save(file, source, goal, method, Output(out, [file]), states)
