"""The work of the command `simulate`.

`load_table` reads the load, and `load_run` is the response to it. `field_run` is the field in that response, and
`hot_spot` its largest value.
"""
