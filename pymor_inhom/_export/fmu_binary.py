"""The shared library of an FMU, built with the system's C compiler. Most importers cannot run sources alone."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

# FMI's name of the platform, and the suffix of a library there. All others count as Linux.
_PLATFORMS = {'win32': ('win', 'dll'), 'darwin': ('darwin', 'dylib')}
_INSTALL = ("Install one, such as gcc with 'apt install gcc', clang with 'xcode-select --install' on macOS, or "
            'MinGW-w64 on Windows, or name one in the environment variable CC.')


def build_command() -> list[str]:
    """Return the compiler with its options, or raise if it or the headers of FMI are missing."""
    chosen = shlex.split(os.environ.get('CC', ''), posix=os.name != 'nt')
    compiler = next((command for command in ([chosen] if chosen else [['cc'], ['gcc'], ['clang']])
                     if shutil.which(command[0])), None)
    if compiler is None:
        missing = f'CC names {chosen[0]}, which was not found' if chosen else 'none was found'
        raise RuntimeError(f'An FMU needs a C compiler, but {missing}. {_INSTALL}')
    fmpy = find_spec('fmpy')
    if fmpy is None or fmpy.origin is None:
        raise ImportError("An FMU needs the headers of FMI, which come with FMPy. Install it with "
                          "pip install 'pymor_inhom[fmu]'.")
    headers = Path(fmpy.origin).with_name('c-code')
    return [*compiler, '-std=c99', '-O2', '-shared', '-fPIC', '-fvisibility=hidden', f'-I{headers}']


def binary(command: list[str], name: str, sources: Mapping[str, bytes]) -> tuple[str, bytes]:
    """Return the library's path within the FMU, and its content."""
    platform, suffix = _PLATFORMS.get(sys.platform, ('linux', 'so'))
    library = f'{name}.{suffix}'
    with TemporaryDirectory() as folder:
        for file, content in sources.items():
            Path(folder, file).write_bytes(content)
        units = [str(Path(folder, file)) for file in sources if file.endswith('.c')]
        run = subprocess.run([*command, *units, '-o', str(Path(folder, library)), '-lm'], capture_output=True,
                             text=True, errors='replace')
        if run.returncode or not Path(folder, library).is_file():
            raise RuntimeError(f'{command[0]} could not build the FMU. It must take the options of gcc. {run.stderr}')
        return f'binaries/{platform}{64 if sys.maxsize > 2**32 else 32}/{library}', Path(folder, library).read_bytes()
