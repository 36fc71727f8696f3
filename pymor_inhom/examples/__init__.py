"""Models to try the reductors on. None needs a data file."""

from pymor_inhom.examples._bracket import bracket
from pymor_inhom.examples._heat_sink import cooled_sink, heat_sink
from pymor_inhom.examples._shallow_water import shallow_water
from pymor_inhom.examples._stable import convection_diffusion, damped_chain, heat
from pymor_inhom.examples._stokes import stokes
from pymor_inhom.examples._unstable import unstable_dense, unstable_diagonal

__all__ = ['bracket', 'convection_diffusion', 'cooled_sink', 'damped_chain', 'heat', 'heat_sink', 'shallow_water',
           'stokes', 'unstable_dense', 'unstable_diagonal']
