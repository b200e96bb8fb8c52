"""Measuring finished networks anew, without trusting the run's samples to be on the structure."""

from typing import NamedTuple

from torch import Tensor

from lightning_pmsm.estimation.defect_correction import ErrorField, folded
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.review import correction_for_review
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.piecewise import Piecewise

_POINTS = 2000


class Review(NamedTuple):
    """Each network's measurement, and the parts of its error as changes of its parameters."""

    measured: list[Measurement]
    errors: list[Tensor]


def review(formulation: Formulation, networks: Piecewise) -> Review:
    """Measure the networks one after the other."""
    random, found = Random("verdict"), Review([], [])
    inherited: ErrorField | None = None
    for network, source in formulation.placement.sources_for_review(networks, random):
        span, fixed = source.region.span, formulation.loss.lasting_rows(network, _POINTS, random)
        scales = formulation.loss.measured_scales(network, source, span, random)
        scales = formulation.loss.with_quadrature(scales, network, source, random)
        scales = formulation.loss.balanced(
            scales, formulation.loss.terms(scales, span), network, source, random, shaped=True
        )
        terms = formulation.loss.terms(scales, span, inherited.network if inherited else None)
        correction = correction_for_review(formulation.problem, network, terms, source, fixed, random)
        measurement, inherited = formulation.examiner.error_meter(correction, terms, source, random).measure(inherited)
        found.measured.append(measurement)
        found.errors.append(folded(inherited.of_all_parameters()))
    return found
