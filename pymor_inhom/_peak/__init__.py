"""Errors in the outputs' units: their worst case over ranges of inputs and starts. See docs/methods/peak.md.

`reference` and `box` give the master that an error is measured against, which `master` cuts from an ordinary one, or
`staged` takes as it is. `field` has what all nodes need beyond that.

`error_system` bounds its difference from a reduced model: it forms their step `responses`, and `worst_case` integrates
those over the `panels` with the `panel_rule`, apart from the modes that `ringing` bounds by their envelopes. `sampling`
is a quick estimate for ranking models.
"""
