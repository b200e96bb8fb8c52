"""The interface of enrichments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.features import Formula, Inputs


@dataclass(frozen=True)
class Enrichment:
    """Inputs that give a network a shape which it would build slowly or not at all, such as a kink or a thin layer.

    This is the idea of the extended finite element method (Moës, Dolbow and Belytschko, 1999). An enrichment is plain
    data, with its formulas as text, so that a run folder keeps what its networks were built on.
    """

    on_fixed_schedules: ClassVar[bool] = False
    """Whether a run without error control uses it too."""
    permanent: ClassVar[bool] = False
    """Whether an extended run keeps it as it is, instead of looking at the longer time anew."""
    replaces_axes: ClassVar[bool] = False
    """Whether its inputs take the place of the space axes."""

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence["Enrichment"]) -> Self | None:
        """Look for this kind in a problem, given the kinds that were found before it."""
        raise NotImplementedError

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
    """An enrichment whose formulas serve at all times."""

    formulas: tuple[Formula, ...]
    on_fixed_schedules = True

    def inputs(self, box: Box, span: Span | None, quadratic: bool) -> Inputs:
        return Inputs(formulas=self.formulas)


def too_many(count: int, most: int, what: str) -> list[str]:
    """Return the line that says that some features go without inputs, if there are more than the limit."""
    return [f"jump       there are over {most} {what}, too many to get inputs of their own"] if count > most else []
