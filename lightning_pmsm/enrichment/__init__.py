"""Extra inputs for the networks, found from a problem's formulas. Most are a profile of profiles.py."""

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import FixedInputs
from lightning_pmsm.enrichment.contacts import Contacts
from lightning_pmsm.enrichment.cores import cores
from lightning_pmsm.enrichment.corners import corners
from lightning_pmsm.enrichment.directions import Directions, waves
from lightning_pmsm.enrichment.jumps import edges, kinks
from lightning_pmsm.enrichment.onsets import Onsets
from lightning_pmsm.enrichment.ranges import placed_shapes, range_inputs
from lightning_pmsm.enrichment.walls import centres, holes, wall_layers

AnyEnrichment = FixedInputs | Directions | Onsets | Contacts
"""The records that a run folder may hold."""


def find_enrichments(survey: Survey, characteristics: Characteristics) -> tuple[AnyEnrichment, ...]:
    """Find all that a problem has, in the order of their inputs."""
    found: list[AnyEnrichment | None] = [
        Directions.find(survey) or waves(survey.problem),
        kinks(survey),
        holes(survey.start),
        corners(survey.problem),
        wall_layers(survey),
        edges(survey, characteristics),
        Onsets.find(survey, characteristics),
        range_inputs(survey),
        centres(survey),
        Contacts.find(survey, characteristics),
        placed_shapes(survey),
        cores(survey),
    ]
    return tuple(enrichment for enrichment in found if enrichment)
