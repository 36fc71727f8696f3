"""Files: reading a full model as other tools write it, and loading a reduced one that was saved.

Start at `_reading`, which has the steps of `read_model`. `_loading` opens a saved model. A model is read like this:

    path --_search, _file_sets--> files --_formats, _tables--> variables --_assembly--> model

- `_formats` has a parser for each program and container.
- `_tables` reads numbers as spreadsheets, scripts and people write them.
- `_assembly` tells which variable is which matrix, and fits these together with loads, sensors and supports.

The three share `_files` and `_text` (bytes and lines), `_variables` (what a parser returns), `_names` (what the
matrices are called) and `_nodes` (which equation is which node). `_mesh` puts a field on its mesh, and writes it.
"""

from pymor_inhom.io._loading import load
from pymor_inhom.io._reading import read_model

__all__ = ['load', 'read_model']
