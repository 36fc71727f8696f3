"""`pymor-inhom example`: a built-in model as a file."""

from pathlib import Path
from typing import Any

from pymor_inhom.cli._console import say
from pymor_inhom.cli._output import Output

# Under the names that MATLAB gives them, and that read_model looks for.
_LABELS = {'heat-sink': {'InputName': ['power [W]', 'air [K]'], 'OutputName': ['chip [K]', 'fin tip [K]', 'mean [K]'],
                         'CoefficientName': ['start [K]']},
           'bracket': {'InputName': ['along [N]', 'across [N]'], 'OutputName': ['corner [m]', 'middle [m]'],
                       'CoefficientName': ['preload [100 N]']}}


def example(name: str, /, *, out: Path) -> None:
    """Write a built-in model to a file, to try the other commands on.

    Parameters
    ----------
    name
        A model of pymor_inhom.examples: heat-sink, bracket, heat, convection-diffusion, damped-chain, stokes,
        shallow-water, unstable-dense or unstable-diagonal.
    out
        Where to write its matrices and initial states, as .mat.
    """
    import numpy as np
    import scipy.io as spio

    from pymor_inhom import as_lti, examples
    from pymor_inhom._base.writing import replacing
    from pymor_inhom.cli._model import summary

    name = name.lower().replace('_', '-')
    if name not in (names := [known.replace('_', '-') for known in examples.__all__]):
        raise ValueError(f'there is no example {name!r}. Choose one of {", ".join(names)}.')
    if out.suffix.lower() != '.mat':
        raise ValueError(f'--out must end in .mat, which holds sparse matrices, got {out}.')
    output = Output(out)

    made = getattr(examples, name.replace('-', '_'))()
    fom, X0 = (as_lti(made[0]), made[1].to_numpy()) if isinstance(made, tuple) else (as_lti(made), None)
    if fom.parametric:
        raise ValueError(f'{name} has parameters, which a file of matrices cannot hold. Use it from Python.')
    variables: dict[str, Any] = dict(zip([*'ABCDE', 'X0', 'Ts'], [*fom.to_matrices(), X0, fom.sampling_time or None],
                                         strict=True))
    variables |= {kind: np.array(labels, object)[:, None] for kind, labels in _LABELS.get(name, {}).items()}
    with replacing(out) as file:
        spio.savemat(file, {key: value for key, value in variables.items() if value is not None}, do_compression=True)
    say(summary(fom.with_(name=name), X0))
    output.report()
