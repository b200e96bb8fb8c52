"""Inputs for the edges at which the conditions on the boundary jump, so that the solution fans out with the angle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import torch

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey, WallJump
from lightning_pmsm.enrichment.base import Enrichment, too_many
from lightning_pmsm.enrichment.levels import distance_from
from lightning_pmsm.geometry.axes import Span, at_time
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import face_level
from lightning_pmsm.networks.features import Formula, Inputs
from lightning_pmsm.problem.problem import Problem

_MOST_EDGES = 12
_CORE = 0.05
"""The residuals' weight falls to a half at this share of the box from an edge."""


class Edge(NamedTuple):
    """The distances from an edge along its wall and into the domain, as formulas in shares of the box."""

    along: str
    inward: str
    level: str
    window: str
    """The level and the window are the periodic form of `along`; see `Distance`."""
    in_values: bool = True
    """If not, a flux jumps or the kind of condition changes, and only the slopes have no bound."""

    def inputs(self) -> list[Formula]:
        """Return the angle around the edge and its cosine, or else the parts of z log z, with z = along + i inward."""
        radius = f"sqrt({self.level}^2 + {self.inward}^2 + 1e-24)"
        angle = f"atan({self.level}/({radius} + {self.inward}))"
        if self.in_values:
            return [Formula(f"{self.window}*{angle}", 2.0), Formula(f"{self.window}*{self.inward}/{radius}", 1.0)]
        shapes = [f"{length}*{part}" for length in (self.level, self.inward) for part in (f"log({radius})", angle)]
        return [Formula(f"{self.window}*{shape}", 1.0) for shape in shapes]

    def weight(self) -> str:
        """Return a factor that keeps second derivatives bounded."""
        return f"(1 + {_CORE**2!r}/({self.along}^2 + {self.inward}^2 + 1e-24))^-{1 if self.in_values else 0.5}"


@dataclass(frozen=True)
class Edges(Enrichment):
    """The edges of a problem that has any diffusion."""

    edges: tuple[Edge, ...]
    count: int = 0
    kind: Literal["edges"] = "edges"

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        jumps = survey.wall_jumps
        if not jumps or len(characteristics.inviscid) >= len(survey.problem.real_fields):
            return None
        return cls(tuple(_edge(survey.problem, jump) for jump in jumps if len(jumps) <= _MOST_EDGES), len(jumps))

    def inputs(self, box: Box, span: Span | None, quadratic: bool) -> Inputs:
        return Inputs(formulas=[formula for edge in self.edges for formula in edge.inputs()])

    def weights(self, span: Span | None) -> list[str]:
        return [edge.weight() for edge in self.edges]

    def describe(self, box: Box) -> list[str]:
        return too_many(self.count, _MOST_EDGES, "edges at which the data jump")


def _edge(problem: Problem, jump: WallJump) -> Edge:
    box, size = problem.box, min(problem.box.space_lengths)
    anywhere = at_time(box.from_unit(torch.full((1, box.dimension), 0.37, dtype=torch.float64)), problem.start_time)
    along = distance_from(problem, jump.surface, jump.surface.projected(anywhere))
    parts = (along.distance / size, face_level(box, jump.face) / size, along.level / size, along.window)
    along_text, inward, level, window = (to_text(part, box) for part in parts)
    return Edge(along_text, inward, level, window, jump.in_values)
