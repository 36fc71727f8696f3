"""The reductors, by the names that `--method` takes."""

import re

from pymor_inhom.reductors.alpha_bounded import AlphaBoundedBTReductor
from pymor_inhom.reductors.augmented import AugmentedBTReductor
from pymor_inhom.reductors.peak_error import PeakErrorReductor
from pymor_inhom.reductors.perturbation import SingularPerturbationReductor
from pymor_inhom.reductors.shift import ShiftBTReductor
from pymor_inhom.reductors.split import SplitReductor
from pymor_inhom.reductors.stable_part import StablePartBTReductor
from pymor_inhom.reductors.time_limited import TimeLimitedBTReductor
from pymor_inhom.reductors.translated import TranslatedBTReductor

METHODS: dict[str, type] = {
    'peak': PeakErrorReductor,
    'shift': ShiftBTReductor,
    'split': SplitReductor,
    'augmented': AugmentedBTReductor,
    'perturbation': SingularPerturbationReductor,
    'translated': TranslatedBTReductor,
    'alpha-bounded': AlphaBoundedBTReductor,
    'stable-part': StablePartBTReductor,
    'time-limited': TimeLimitedBTReductor,
}
NEED_STABILITY = ('shift', 'split', 'augmented', 'perturbation', 'translated')


def method_named(text: str) -> str:
    """Return the short name of a method, given that or the name of its class."""
    for name, reductor in METHODS.items():
        if _bare(text) in (_bare(name), _bare(reductor.__name__)):
            return name
    raise ValueError(f'--method must be one of {", ".join(METHODS)}, or the name of its class, got {text!r}.')


def _bare(name: str) -> str:
    return re.sub('[-_ ]', '', name.lower()).removesuffix('reductor').removesuffix('bt')
