"""Extra inputs for the networks, found from a problem's formulas. A new kind is a class that is added to the union."""

from typing import get_args

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.centres import Centres
from lightning_pmsm.enrichment.contacts import Contacts
from lightning_pmsm.enrichment.cores import Cores
from lightning_pmsm.enrichment.directions import Directions
from lightning_pmsm.enrichment.edges import Edges
from lightning_pmsm.enrichment.kinks import Kinks
from lightning_pmsm.enrichment.onsets import Onsets
from lightning_pmsm.enrichment.placed import PlacedShapes
from lightning_pmsm.enrichment.ranges import RangeInputs
from lightning_pmsm.enrichment.shapes import Corners, Holes
from lightning_pmsm.enrichment.wall_layers import WallLayers
from lightning_pmsm.enrichment.waves import Waves

AnyEnrichment = (
    Directions | Waves | Kinks | Holes | Corners | WallLayers | Edges | Onsets | RangeInputs | Centres | Contacts
    | PlacedShapes | Cores
)  # fmt: skip
"""These are looked for in this order, and so are their inputs."""


def find_enrichments(survey: Survey, characteristics: Characteristics) -> tuple[AnyEnrichment, ...]:
    """Find all that a problem has."""
    found: list[AnyEnrichment] = []
    for kind in get_args(AnyEnrichment):
        if enrichment := kind.find(survey, characteristics, found):
            found.append(enrichment)
    return tuple(found)
