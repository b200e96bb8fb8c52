"""The last step of a block: a defect correction of the network in training, and the measurement of what is left."""

from dataclasses import replace

import torch

from lightning_pmsm.control.controller import POLISHED
from lightning_pmsm.estimation.defect_correction import DefectCorrection, ErrorField
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.sampling.rows import Rows
from lightning_pmsm.training.data import CollocationDataModule
from lightning_pmsm.training.pieces import Candidate

_NEGLIGIBLE = 0.01
"""A residual below this share of the tolerance is not worth a finer defect correction."""


@torch.no_grad()
def corrected(
    data: CollocationDataModule, formulation: Formulation, rows: Rows, inherited: ErrorField | None
) -> Candidate:
    """Take the error off a copy of the network. Its start has the `inherited` error of the pieces before."""
    learner, smoothing = data.learner, formulation.smoothing
    network, terms, tolerance = approximation(learner.network).corrected(), learner.terms(), learner.settings.tolerance
    other_rows, negligible = data.drawing.held_out_correction_rows(), _NEGLIGIBLE * (tolerance or POLISHED)
    correction = DefectCorrection(network, terms, rows, other_rows, learner.world, negligible=negligible)
    correction.correct()
    random = data.random("measure", data.position.phase)
    meter = formulation.examiner.error_meter(correction, terms, data.window(), random)
    added = smoothing.added_terms(formulation.unsmoothed, formulation.guess)
    measurement, left = replace(meter, smoothing=added, tolerance=tolerance, corrects=True).measure(inherited)
    measurement = replace(measurement, smoothing=dict(smoothing.sizes))
    return Candidate(network.requires_grad_(False), measurement, left.changes, smoothing.shock_width)
