"""A reduced model as named plain arrays, and back. docs/files.md defines the format.

`record` checks the arrays that a file holds, and `container` writes them. `model` puts together what `bounds`, `box`,
`start` and `states` each store of a certificate, and the `labels`. `formulas` keeps parametric starts without code in
the file.
"""
