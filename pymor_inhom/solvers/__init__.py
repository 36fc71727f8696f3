"""Lyapunov solvers, usable with any pyMOR reductor. Their limits are in :mod:`pymor_inhom.solvers.limits`."""

from pymor_inhom.solvers import limits
from pymor_inhom.solvers.lyapunov import SchurLyapunovSolverLR, SharedADILyapunovSolverLR

__all__ = ['SchurLyapunovSolverLR', 'SharedADILyapunovSolverLR', 'limits']
