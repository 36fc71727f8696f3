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
_LABELS['cooled-sink'] = _LABELS['heat-sink']


def example(name: str, /, *, out: Path) -> None:
    """Write a built-in model to a file, to try the other commands on.

    Parameters
    ----------
    name
        A model of pymor_inhom.examples: heat-sink, cooled-sink, bracket, heat, convection-diffusion, damped-chain,
        stokes, shallow-water, unstable-dense or unstable-diagonal.
    out
        Where to write its matrices and initial states, as .mat.
    """
    import numpy as np
    import scipy.io as spio
    from pymor.algorithms.to_matrix import to_matrix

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
    variables: dict[str, Any] = {'X0': X0, 'Ts': fom.sampling_time or None}
    zero = fom.parameters.parse({name: [0] * size for name, size in fom.parameters.items()})
    components = [(name, i) for name, size in fom.parameters.items() for i in range(size)]
    for letter, matrix in zip('ABCDE', fom.to_matrices(mu=zero), strict=True):
        operator = getattr(fom, letter)
        variables[f'{letter}0' if operator.parametric else letter] = matrix
        for number, component in enumerate(components if operator.parametric else (), 1):
            variables[f'{letter}{number}'] = to_matrix(operator.d_mu(*component), mu=zero)
    variables |= {kind: np.array(labels, object)[:, None] for kind, labels in _LABELS.get(name, {}).items()}
    with replacing(out) as file:
        spio.savemat(file, {key: value for key, value in variables.items() if value is not None}, do_compression=True)
    say(summary(fom.with_(name=name), X0))
    output.report()
