"""Whether a model is stable, in words."""

from dataclasses import dataclass

from pymor.models.iosys import LTIModel

from pymor_inhom.cli._model import system_of
from pymor_inhom.solvers._dense.stability import decay
from pymor_inhom.solvers._pencil.spectrum import dominant_pole


@dataclass(frozen=True)
class Stability:
    """What the least stable `pole` tells. It lies on the boundary if rounding cannot tell it from there."""

    pole: complex
    discrete: bool
    exact: bool = True

    @classmethod
    def of(cls, fom: LTIModel) -> 'Stability':
        pencil = system_of(fom).pencil
        pole, poles = dominant_pole(pencil)
        return cls(pole, fom.sampling_time > 0, len(poles) == pencil.dim)

    @property
    def stable(self) -> bool:
        return bool(decay(self.pole, self.discrete) > 0)

    def __str__(self) -> str:
        distance = decay(self.pole, self.discrete)
        verdict = 'stable' if self.stable else 'unstable' if distance else 'marginally stable, as far as rounding tells'
        text = f'The model is {verdict}. Its least stable pole is {self.pole if self.pole.imag else self.pole.real:.4g}'
        if self.discrete:
            text += f', of modulus {abs(self.pole):.6g}'
        elif self.stable:
            text += f', a time constant of {1 / distance:.3g}'
        text += '.' if self.exact else '. This is an estimate from a few Krylov steps, which can miss a pole.'
        if self.stable:
            return text
        if not distance:
            return (f'{text} The usual causes are a structure without supports (--fixed) or without damping, and a '
                    'body that loses no heat.')
        time = ('a stray sampling time: Ts or dt in the file makes the model discrete, which --sampling-time 0 undoes'
                if self.discrete else 'a stray or missing sampling time: a discrete model needs --sampling-time')
        return (f"{text} If that is not meant, the usual causes are a sign slip, since E x' + K x = B u has A = -K, "
                f'and {time}.')
