"""The two parts of a split reduction: for each order, a model and its share of the bound."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from logging import Logger

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, VectorArrayOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base import checks
from pymor_inhom._base.arrays import columns, combine, inner, orthonormalize, spectral_norm
from pymor_inhom._base.checks import real_array
from pymor_inhom._certificate.master_form import master_form
from pymor_inhom._gramians.balancing import Balancing, is_stable
from pymor_inhom._gramians.realization import Realization, join
from pymor_inhom._master.gain import largest_gain
from pymor_inhom._master.master import Master
from pymor_inhom._master.sharing import masters_of
from pymor_inhom._problem.problem import pose
from pymor_inhom._problem.system import System
from pymor_inhom.reductors._parts.interpolation import irka_step, isrk_step, iterate
from pymor_inhom.reductors._parts.shifting import Shifts, shift_pole
from pymor_inhom.reductors._parts.unshifting import unshift

Method = Callable[[LTIModel, int], LTIModel]

_DEPENDENT = 1e-11  # columns of X0 that are this close to the span of the others add nothing to it


class Part:
    """Balanced truncation of the response to the input; subclasses say what they do instead."""

    def __init__(self, balancing: Balancing, master: Master) -> None:
        self.balancing = balancing
        self.master = master
        self.system = balancing.system
        self.rank = balancing.rank

    def realize(self, r: int, logger: Logger) -> tuple[Realization, float]:
        part = self.balancing.truncate(r if self.rank else 0, logger)
        return replace(part, rows=part.rows.space.zeros(part.order)), self.master.input_bound(self.balancing, part)

    def guide(self, r: int) -> float:
        """Return the bound by which orders are chosen."""
        return self.balancing.guide(r)

    def lowest_order(self, tol: float) -> int:
        """Return the lowest order whose guide is within `tol`, or else the rank."""
        return next((r for r in range(1, self.rank) if self.guide(r) <= tol), self.rank)


class CalledInputPart(Part):
    def __init__(self, balancing: Balancing, master: Master, method: Method, model: LTIModel) -> None:
        super().__init__(balancing, master)
        self.method = method
        self.model = model

    def realize(self, r: int, logger: Logger) -> tuple[Realization, float]:
        if r == 0 or self.rank == 0:
            return super().realize(0, logger)
        if self.master.full.constrained and r >= self.rank:  # the model itself would come back, with its singular E
            return super().realize(r, logger)
        part = _call(self.method, 'input_method', self.model, r, self.system)
        standard = part.standard()
        if not is_stable(standard.A, self.system.discrete):
            logger.warning('input_method returned an unstable model, so error_bound.input is infinite.')
            return part, np.inf
        # The minimal balanced model stands in for the full one, at the price of its own bound.
        minimal = self.balancing.truncate(self.rank)
        error = join([minimal, replace(standard, C=-part.C, D=-part.D)])
        model = LTIModel.from_matrices(error.A, error.B, error.C, error.D, sampling_time=self.system.sampling_time)
        distance = largest_gain(masters_of(pose(model, None)).get(model.solution_space.empty()))[1]
        return part, distance + self.master.input_bound(self.balancing, minimal)


class InitialPart(Part):
    """The response to `X0` as the impulse response for the input matrix `E X0`, with its H2 error as the bound."""

    def __init__(self, balancing: Balancing, master: Master, X0: VectorArray, method: str | Method,
                 fom: LTIModel) -> None:
        super().__init__(balancing, master)
        self.X0 = X0
        self.method = method
        self.fom = fom
        self._guides: dict[int, float] = {}

    def guide(self, r: int) -> float:
        r = min(r, self.rank)
        if r not in self._guides:
            self._guides[r] = _h2_error(self.master, self.balancing.truncate(r), self.X0)
        return self._guides[r]

    def realize(self, r: int, logger: Logger) -> tuple[Realization, float]:
        system, B = self.system, self.system.pencil.apply_E(self.master.maps.states(self.X0))
        if callable(self.method) and 0 < r < self.rank:
            part = self._called(self.method, r)
        else:
            part = self.balancing.truncate(r if self.rank else 0, logger)
            if self.method == 'bt' or not 0 < part.order < self.rank:  # nothing improves on the minimal model
                return _without_input(system, part), self.guide(part.order)
            observation = self.master.gramians.observation
            step = irka_step if self.method == 'irka' else partial(isrk_step, observation)
            part = iterate(str(self.method).upper(), partial(step, system, B), part, logger)
        if not is_stable(part.A, system.discrete):
            logger.warning('The reduced response to the initial states is unstable, so error_bound.initial is '
                           "infinite and there is no estimator. Choose another order, or initial_method='bt'.")
            return _without_input(system, part), np.inf
        return _without_input(system, part), _h2_error(self.master, part, self.X0)

    def _called(self, method: Method, r: int) -> Realization:
        system, outward, X0 = self.master.full, self.master.full.coordinates.outward, self.master.maps.states(self.X0)
        model = LTIModel(system.A, VectorArrayOperator(outward(system.pencil.apply_E(self.X0), 'input')),
                         VectorArrayOperator(outward(system.C, 'output'), adjoint=True), E=system.E,
                         sampling_time=system.sampling_time, matrix_equation_solvers=self.fom.matrix_equation_solvers,
                         shifted_system_solver=self.fom.shifted_system_solver, name=f'{self.fom.name}_initial')
        part = _call(method, 'initial_method', model, r, self.system).standard()
        # All that is known is the image of X0, so any other state is replaced by its best fit in that span.
        Q = orthonormalize(X0)
        norms = np.where(X0.norm() > 0, X0.norm(), 1)
        coefficients = spla.pinv(inner(Q, X0) / norms, rtol=_DEPENDENT)
        return replace(part, rows=combine(Q, (part.B / norms @ coefficients).T))


class ShiftedInitialPart(Part):
    def __init__(self, shifts: Shifts) -> None:
        super().__init__(shifts.at(None), shifts.master)
        self.shifts = shifts

    def guide(self, r: int) -> float:
        return self.shifts.at(r).guide(r)

    def lowest_order(self, tol: float) -> int:
        r = min(max(1, int(np.sum(self.shifts.expected > tol))), self.rank)
        while r > 1 and self.guide(r - 1) <= tol:
            r -= 1
        return r

    def realize(self, r: int, logger: Logger) -> tuple[Realization, float]:
        alpha = self.shifts.alpha_for(r)
        balancing = self.shifts.balancing(alpha)
        part = balancing.truncate(r if balancing.rank else 0, logger)
        X0 = self.shifts.X0
        shifted = unshift(self.system, part, self.master.maps.states(X0), shift_pole(self.system, alpha))
        bound = balancing.published(part.order)
        if balancing.is_tiny(part.order):
            bound = max(bound, _h2_error(self.master, shifted, X0))
        else:
            bound += spectral_norm(self.master.distance(X0, tolerable=bound).energy)
        return _without_input(self.system, shifted), bound


def _h2_error(master: Master, part: Realization, X0: VectorArray) -> float:
    reduced = inner(part.rows, master.maps.states(X0))
    return master_form(master, part.A, part.C).measure(X0, reduced).h2_bound() if len(X0) else 0.0


def _without_input(system: System, part: Realization) -> Realization:
    return replace(part, B=np.zeros((part.order, len(system.B))), D=np.zeros_like(system.D))


def _call(method: Method, name: str, model: LTIModel, r: int, system: System) -> Realization:
    """Return what a user's method makes of the model, with its matrices as they are."""
    rom = method(model, r) if r < model.order else model
    checks.check_model(rom, f'The result of {name}')
    found, expected = ((m.dim_input, m.dim_output, m.sampling_time) for m in (rom, model))
    if found != expected or rom.parametric:
        raise ValueError(f'{name} must return a model without parameters whose inputs, outputs and sampling time are '
                         f'{expected}, got {found} and the parameters {rom.parameters}.')
    A, B, C, D, E = (real_array(columns(op).to_numpy(), f'The result of {name}')
                     for op in (rom.A, rom.B, rom.C, rom.D, rom.E))
    return Realization(A, B, C, D, system.pencil.space.zeros(len(A)),
                       E=None if isinstance(rom.E, IdentityOperator) else E)
