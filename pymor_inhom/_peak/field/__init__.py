"""What the peak error of a whole field needs beyond that of a few outputs. See docs/methods/field.md.

`any_output` is the reference of a model without parameters, and `box` holds the field of one with a box. `nodes` picks
the few that a search watches. `short_list` finds those that can be the hottest, and proves it on the `reachable` set.
"""
