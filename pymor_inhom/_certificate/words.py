"""A reduced model's a priori bound in words, for the command's reports and for exported files."""

from typing import TYPE_CHECKING

from pymor_inhom._base.text import rounded_up

if TYPE_CHECKING:
    from pymor_inhom.models import ReducedModel


def norm_guarantee(rom: 'ReducedModel') -> str:
    bound = rom.error_bound
    if bound is None:
        return 'This model has no a priori bound of its error.'
    terms = [f'{rounded_up(bound.input)} times the L2 norm of the input'] if rom.dim_input else []
    has_starts = rom.X0 is not None and rom.X0.shape[1] > 0
    if has_starts:
        terms.append(f'{rounded_up(bound.initial)} times the length of z')
    start = 'any start X0 z' if has_starts else 'a start at rest'
    weight = ' The norm of the input has the same weight.' if 'weighted' in bound.norm and rom.dim_input else ''
    return (f'Guarantee: for {start}, the error of the outputs in the norm "{bound.norm}" is at most '
            f'{", plus ".join(terms) or 0}.{weight}')
