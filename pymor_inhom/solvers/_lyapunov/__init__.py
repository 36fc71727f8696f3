"""Lyapunov equations of a pencil, from its products and solves: by Hammarling's method, ADI or a Krylov space."""
