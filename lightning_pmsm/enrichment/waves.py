"""Fourier features (Tancik et al., 2020) at the wavenumbers that a problem's formulas hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import sympy

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import Enrichment
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.features import Inputs, Wave
from lightning_pmsm.symbolic import algebra

_MOST_WAVES = 8


@dataclass(frozen=True)
class Waves(Enrichment):
    """The sines and cosines in the data, sources and coefficients that go through more than one cycle in the box."""

    waves: tuple[Wave, ...]
    kind: Literal["waves"] = "waves"
    permanent = True

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        if any(enrichment.replaces_axes for enrichment in earlier):
            return None
        functions = {f for e in survey.problem.expressions for f in e.atoms(sympy.Function)}
        box, waves = survey.problem.box, set()
        for argument in (f.args[0] for f in functions if algebra.function_name(f) in ("sin", "cos")):
            for axis, name in enumerate(box.names):
                if (wavenumber := algebra.partial(argument, sympy.Symbol(name))).is_Number:
                    cycles = round(abs(float(wavenumber)) * box.lengths[axis] / (2 * math.pi), 12)
                    if cycles > 1 and (cycles.is_integer() or not box.periodic[axis]):
                        waves.add(Wave(axis, cycles))
        return cls(tuple(sorted(waves, key=lambda wave: (-wave.cycles, wave.axis))[:_MOST_WAVES])) if waves else None

    def inputs(self, box: Box, span: Span | None, quadratic: bool) -> Inputs:
        return Inputs(waves=self.waves)

    def describe(self, box: Box) -> list[str]:
        return [f"input      a sine of {wave.cycles:g} cycles along {box.names[wave.axis]}" for wave in self.waves]
