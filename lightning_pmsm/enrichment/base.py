"""The interface of enrichments."""

from dataclasses import dataclass
from typing import Literal

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.features import Formula, Inputs, Wave


class Enrichment:
    """Inputs that give a network a shape which it would build slowly or not at all, such as a kink or a thin layer.

    This is the idea of the extended finite element method (Moës, Dolbow and Belytschko, 1999). An enrichment is plain
    data, with its formulas as text, so that a run folder keeps what its networks were built on.
    """

    on_fixed_schedules = False
    """Whether a run without error control uses it too."""
    permanent = False
    """Whether an extended run keeps it as it is, instead of looking at the longer time anew."""
    replaces_axes = False
    """Whether its inputs take the place of the space axes."""

    def inputs(self, box: Box, span: Span | None, quadratic: bool) -> Inputs:
        """Return the inputs for a network on that span of time."""
        raise NotImplementedError

    def weights(self, span: Span | None) -> list[str]:
        """Return formulas for factors that keep the equations' residuals bounded on that span."""
        return []

    def describe(self, box: Box) -> list[str]:
        """Return the lines that `pmsm check` prints about it."""
        return []


@dataclass(frozen=True)
class FixedInputs(Enrichment):
    """An enrichment whose inputs, `factors` of the residuals and `lines` serve at all times. An empty one is false."""

    formulas: tuple[Formula, ...] = ()
    factors: tuple[str, ...] = ()
    lines: tuple[str, ...] = ()
    waves: tuple[Wave, ...] = ()
    on_fixed_schedules: bool = True
    permanent: bool = False
    kind: Literal["fixed"] = "fixed"

    def __bool__(self) -> bool:
        return bool(self.formulas or self.waves or self.lines)

    def inputs(self, box: Box, span: Span | None, quadratic: bool) -> Inputs:
        return Inputs(self.waves, self.formulas)

    def weights(self, span: Span | None) -> list[str]:
        return list(self.factors)

    def describe(self, box: Box) -> list[str]:
        return list(self.lines)


def too_many(count: int, most: int, what: str) -> list[str]:
    """Return the line that says that some features go without inputs, if there are more than the limit."""
    return [f"jump       there are over {most} {what}, too many to get inputs of their own"] if count > most else []
