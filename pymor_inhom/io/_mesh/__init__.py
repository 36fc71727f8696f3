"""A field on its mesh, for ParaView.

`reading` gives a `Mesh` from a file, by way of `deck` for CalculiX and Abaqus. `fitting` checks it against a field, and
puts each value at its point. `xdmf` writes the result.
"""
