"""The two ways in which `PeakErrorReductor` projects a master.

`request` checks its arguments, and says what both must offer. `fixed` serves a model without parameters, by a
`ranking` of `balanced` truncations or of the `galerkin` projections of a symmetric one. `box` serves a box of
parameters. `subspace_fit` optimises the Galerkin projections for both, beginning with those of the `pod`.
"""
