"""Our names for the matrices of a model, and how those of a user or of another program become ours."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pymor_inhom.io._files import FileError, listing
from pymor_inhom.io._variables import Variable

SQUARE = ['A', 'E', 'M', 'K', 'damping']
ROLES = [*SQUARE, 'B', 'C', 'D', 'Cp', 'Cv', 'X0', 'Ts']
TERM = re.compile(r'([ABCDEK])([0-9]|[1-9][0-9])', re.IGNORECASE)  # of a matrix that depends on parameters
SUFFIX = r'\.(?:mtx|mmf?|csv|tsv|txt|dat|asc|npy|npz|mat|matrix|hb|rb|rsa|rua|pch|bdf|dmig)'

# Abaqus writes a heat capacity as viscous damping, and so does ANSYS. CalculiX's words are suffixes.
WORDS = {word: role for role, words in {
    'K': 'stiffness stiff stif conductivity conductance conduction sti con',
    'M': 'mass mas',
    'E': 'capacity capacitance sph',
    'damping': 'damping damp dmpv',
}.items() for word in words.split()}
COMSOL = {'A': 'MA', 'B': 'MB', 'E': 'Mc'}


def checked_names(names: Any) -> dict[str, str]:
    """Return what a user gave for `names`, with the keys spelled as ours."""
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not all(isinstance(text, str) for item in names.items() for text in item):
        raise TypeError(f"names must map our names to the file's, as in {{'K': 'Kth'}}, got {names!r}.")
    ours = {role.lower(): role for role in ROLES}
    for role in names:
        if role.lower() not in ours and not TERM.fullmatch(role):
            raise ValueError(f'the option names has {role!r} where one of our names belongs: {listing(ROLES)}. Ours '
                             "comes first, and then the file's.")
    return {ours.get(role.lower(), role.upper()): name for role, name in names.items()}


def base(name: str) -> str:
    """Return the name of a file without the suffix of its format."""
    return re.sub(rf'(?:{SUFFIX})?(?:\.gz)?$', '', name, count=1, flags=re.IGNORECASE)


def is_called(file_name: str, name: str) -> bool:
    return name.lower() in (file_name.lower(), base(file_name).lower())


def role_of(word: str, names: dict[str, str], file_name: str = '') -> str:
    """Return our name for the matrix in a file that is known by this word."""
    for role, name in names.items():
        if name.lower() == word.lower() or is_called(file_name, name):
            return role
    return WORDS.get(word.lower(), word.upper())


def renamed(variables: list[Variable], names: dict[str, str], label: str) -> list[Variable]:
    """Return the variables under our names. One that loses its name to another keeps only its label."""
    chosen = {role: _called(variables, name, label) for role, name in names.items()}
    for role, variable in _conventional(variables).items():
        if role not in chosen and not any(variable is other for other in chosen.values()):
            chosen[role] = variable
    # Whoever names A or K has said which form of the model is meant.
    lost = {role.lower() for role in chosen} | ({'a'} if 'K' in names else {'k'} if 'A' in names else set())
    lost |= {'dt', 'sampling_time'} if 'Ts' in chosen else set()
    return [replace(variable, name=role, shown=variable.label) for role, variable in chosen.items()] + [
        replace(variable, name='', shown=variable.label) if variable.name.lower() in lost else variable
        for variable in variables if not any(variable is other for other in chosen.values())]


def _called(variables: list[Variable], name: str, label: str) -> Variable:
    found = ([variable for variable in variables if variable.label == name]
             or [variable for variable in variables if variable.name == name]
             or [variable for variable in variables if is_called(variable.label, name)]
             or [variable for variable in variables if variable.name.lower() == name.lower()]
             or [variable for variable in variables if WORDS.get(variable.name.lower()) == name])
    if len(found) != 1:
        raise FileError(f'{label} has {"several matrices" if found else "nothing"} called {name}, which the option '
                        f'names asks for. It holds: {listing(found or variables)}.')
    return found[0]


def _conventional(variables: list[Variable]) -> dict[str, Variable]:
    """Return the variables that COMSOL's names, or words such as `stiffness`, give a role."""
    def called(*names: str) -> list[Variable]:
        # A single number among other variables is a physical constant, unlike one with a file of its own.
        return [variable for variable in variables
                if variable.name.lower() in names and (variable.shape != (1, 1) or variable.shown)]

    comsol = {role: [variable for variable in variables if variable.name.lower() == name.lower()]
              for role, name in COMSOL.items()}
    if all(len(found) == 1 for found in comsol.values()):
        return {role: variable for role, (variable,) in comsol.items()}
    if called('a'):
        return {}
    words = {role: called(*(word for word in WORDS if WORDS[word] == role)) for role in WORDS.values()}
    return {role: found[0] for role, found in words.items()
            if len(found) == 1 and (role == 'damping' or not called(role.lower()))}
