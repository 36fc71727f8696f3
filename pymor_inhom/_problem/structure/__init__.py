"""Recognising an elastic structure in the matrices of a first-order model. See docs/structures.md."""
