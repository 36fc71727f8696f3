"""A reduced model as named plain arrays, its *entries*, and back. docs/files.md defines the format.

Each `write_*` function returns entries, and the `read_*` function beside it takes them from a `Record`.

- `model`: the whole model in a file. Start here.
- `certificate`: what the model knows beyond its matrices. A pickle holds these entries too.
- `bounds`, `box_reference`, `field`, `states`: the parts of a certificate.
- `timing`: the horizon, the time stepper and the default input.
- `parameters`, `formulas`: parameter values, and functions of them as text, since a file holds no code.
- `record`: entries that are checked as they are read.
- `container`: the `.npz` or `.mat` file around the entries, with its version and its checksum.
"""
