"""The command `pymor-inhom`. The command line is public; the Python functions behind it are not.

The command NAME is the function NAME of the module `_NAME`. Its signature and docstring make its options and its help,
and its body is its steps. So that the help comes at once, these modules import NumPy, SciPy, pyMOR and the rest of this
package only inside their functions. At their top they import no more than `pymor_inhom.errors` and two modules:

- `_options`: the options that they share, and the values that their words stand for;
- `_console`: all that they print.

The other modules are loaded when a command runs:

- `_model` opens, checks and describes a full or a saved model;
- `_methods` has the reductors by their names, and the verdict on stability that decides which of them apply;
- `_trial` is the simulation on which `compare` measures the methods;
- `_response` reads the load of `simulate`, and gives the response to it;
- `_pictures` draws for these two commands.
"""

import re
import sys
from collections.abc import Sequence

from pymor_inhom import __version__
from pymor_inhom.cli._console import reporting

__all__ = ['main']

_COMMANDS = {
    'example': 'Write a built-in model to a file, to try the other commands on.',
    'info': "Tell a model's size, structure and stability, or a reduced model's guarantee.",
    'reduce': 'Reduce a model, state its guarantee, and save it.',
    'compare': 'Compare all methods that apply to a model.',
    'simulate': 'Run a reduced model on a table of loads, with bounds of its error.',
    'export': 'Write a reduced model as C, as an FMU or as a SPICE subcircuit.',
}
_NUMBERS = r'[-+]?\.?\d[-+\d.,:eE]*'
_PLACES = r'-?\d[-\d,]*(?:[:.,](?:\d+|[A-Za-z]{1,4}\d*))?(?:,-?\d+[:.]\w+)*'
_SETTING = r'\w+=.+'
# The options that take several words, and what such a word looks like.
_LISTS = {
    '--input': _NUMBERS,
    '--coefficient': _NUMBERS,
    '--peak': _NUMBERS,
    '--rayleigh': _NUMBERS,
    '--loads': _PLACES,
    '--load': _PLACES,
    '--sensors': _PLACES,
    '--sensor': _PLACES,
    '--fixed': _PLACES,
    '--names': _SETTING,
    '--parameter': _SETTING,
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input ends it with one line on standard error, and the status 1."""
    if arguments is None:
        arguments = sys.argv[1:]
    with reporting():
        _run(_bind_lists(arguments))


def _run(tokens: list[str]) -> None:
    from cyclopts import App, CycloptsError  # here, so that Ctrl-C during the import is reported too

    app = App(name='pymor-inhom', help='Reduce a linear model from a file, with a bound of the error.',
              version=__version__)
    for position, (name, summary) in enumerate(_COMMANDS.items()):
        if tokens[:1] == [name]:  # Only the command that is asked for is imported.
            app.command(f'{__name__}._{name}:{name}', name=name)
        else:
            app.command(App(name=name, help=summary, sort_key=position))
    try:
        command, bound, _ = app.parse_args(tokens, print_error=False, exit_on_error=False)
    except CycloptsError as e:
        raise ValueError(str(e)) from None
    command(*bound.args, **bound.kwargs)


def _bind_lists(arguments: Sequence[str]) -> list[str]:
    """Turn `--input -5:5 20` into `--input=-5:5 --input=20`. Otherwise -5:5 would be taken for an option."""
    tokens: list[str] = []
    option = None
    for argument in arguments:
        if option and re.fullmatch(_LISTS[option], argument):
            if tokens[-1] == option:
                tokens.pop()
            tokens.append(f'{option}={argument}')
        else:
            option = argument if argument in _LISTS else None
            tokens.append(argument)
    return tokens
