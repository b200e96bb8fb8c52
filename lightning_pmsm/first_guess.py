"""Everything that is chosen from a problem's formulas before training, so that nobody has to tune it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from lightning_pmsm.analysis.characteristics import Characteristics, characteristics_of
from lightning_pmsm.analysis.guesses import Extents, survey_of, time_scales
from lightning_pmsm.analysis.jumps import describe_jumps, is_lasting
from lightning_pmsm.analysis.posedness import floating_fields
from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.analysis.unknowns import with_a_start, with_unknowns
from lightning_pmsm.enrichment import AnyEnrichment, find_enrichments
from lightning_pmsm.enrichment.contacts import Contacts
from lightning_pmsm.enrichment.onsets import Onsets
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.features import Inputs
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem


@dataclass(frozen=True)
class FirstGuess:
    """It does not depend on a run's seed or settings. Its times are those of the forward problem."""

    scales: Scales
    time_step: float | None
    network_span: float | None = None
    """The longest time that one small network should cover, if transport or waves set one."""
    stops: tuple[float, ...] = ()
    """The times at which the data switch, and so a piece of time must end."""
    characteristics: Characteristics = field(default_factory=Characteristics)
    enrichments: tuple[AnyEnrichment, ...] = ()
    jumps: tuple[str, ...] = ()
    """The jumps that were found, in words."""
    knows_jumps: bool = True
    """This is false in a run of a release that looked for neither jumps nor interfaces."""
    floating: tuple[int, ...] = ()
    """The fields that are known only up to a constant, and so get the mean zero."""
    variation: tuple[float, ...] = ()
    """Each field's standard deviation over the whole problem, if grids have shown it."""
    event_times: tuple[float, ...] = ()
    """Those of the stops at which events have fired."""

    def with_events(self, times: Sequence[float]) -> "FirstGuess":
        """Take the data to switch at these times as they do at the start, in place of those of any other events."""
        stops = sorted({*self.stops} - {*self.event_times} | {*times})
        enrichments = (
            own.again_at(times, self.event_times) if isinstance(own, Onsets) else own for own in self.enrichments
        )
        return replace(self, stops=tuple(stops), enrichments=tuple(enrichments), event_times=tuple(times))

    @property
    def onsets(self) -> Onsets:
        """The jumps in the data that spread from a surface."""
        return next((found for found in self.enrichments if isinstance(found, Onsets)), Onsets(()))

    @property
    def contacts(self) -> Contacts:
        """The jumps that the networks hold exactly."""
        return next((found for found in self.enrichments if isinstance(found, Contacts)), Contacts(()))

    @property
    def fronts(self) -> tuple[str, ...]:
        """The portable formulas at whose zeros those lie."""
        return tuple(contact.level for contact in self.contacts.contacts)

    def inputs(self, box: Box, span: Span | None, quadratic: bool, controlled: bool) -> Inputs:
        """Join the inputs of all enrichments for a network on that span."""
        used = [enrichment for enrichment in self.enrichments if controlled or enrichment.on_fixed_schedules]
        parts = [enrichment.inputs(box, span, quadratic) for enrichment in used]
        formulas = [formula for part in parts for formula in part.formulas]
        if controlled:
            formulas = list({formula.text: formula for formula in formulas}.values())
        waves = [wave for part in parts for wave in part.waves]
        return Inputs(waves, formulas, muted=any(enrichment.replaces_axes for enrichment in used))

    def weights(self, span: Span | None) -> tuple[str, ...]:
        """Return the formulas of which the least multiplies the equations' residuals on that span."""
        return tuple(weight for enrichment in self.enrichments for weight in enrichment.weights(span))

    def extended(self, longer: Problem) -> "FirstGuess":
        """Keep the scales, the time step and the permanent inputs, and look for jumps in a longer time."""
        if not self.knows_jumps:
            return self
        new = _examined(longer, self.characteristics.sharp, None)
        kept = [enrichment for enrichment in self.enrichments if enrichment.permanent]
        return replace(
            new,
            scales=replace(self.scales, residual_scales=new.scales.residual_scales | self.scales.residual_scales),
            floating=self.floating,
            time_step=self.time_step,
            network_span=self.network_span,
            enrichments=(*kept, *(enrichment for enrichment in new.enrichments if not enrichment.permanent)),
        )


def first_guess(problem: Problem, known: Extents | None = None) -> FirstGuess:
    """Examine a problem. The fields' offsets and scales are guessed too, unless they are `known`."""
    return _examined(problem, False, known)


@cached_on_problem
def _examined(problem: Problem, was_smoothed: bool, known: Extents | None) -> FirstGuess:
    """A run whose jumps have been smoothed so far goes on that way."""
    with torch.device("cpu"):
        survey, monitor = survey_of(with_a_start(problem.forward.guessed), known)
        characteristics = characteristics_of(survey)
        jumps = describe_jumps(survey, characteristics_cross=characteristics.sharp)
        lasting = any(is_lasting(survey, singularity, characteristics) for singularity in survey.singularities)
        contacts = None if was_smoothed else Contacts.find(survey, characteristics)
        if lasting and not contacts:
            characteristics = replace(characteristics, sharp=True)
        monitor = problem.monitor or ("gradient" if characteristics.sharp else monitor)
        scale, sizes = tuple(survey.scale.tolist()), survey.sizes
        scales = Scales(survey.start.offset, scale, sizes | (contacts.sizes(scale) if contacts else {}), monitor)
        return FirstGuess(
            with_unknowns(scales, problem.forward),
            *time_scales(survey),
            stops=tuple(survey.stops),
            characteristics=characteristics,
            enrichments=find_enrichments(survey, characteristics),
            jumps=jumps,
            floating=tuple(floating_fields(problem.forward)),
        )
