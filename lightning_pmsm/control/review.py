"""Measuring finished networks whose error was not measured as they were trained."""

import copy
import itertools
import math

import torch
from torch import Tensor, nn

from lightning_pmsm.control.curvature import CURVATURE, curvature_rows, curvatures
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.density import density_of
from lightning_pmsm.control.error_equation import ErrorEquation, ErrorField
from lightning_pmsm.control.fitting import with_data_weighed
from lightning_pmsm.control.measurement import Measurement, measure_piece
from lightning_pmsm.control.scales import measured_scales
from lightning_pmsm.control.terms import density_terms, loss_terms
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.fitted import FittedNetwork
from lightning_pmsm.networks.jets import trainable
from lightning_pmsm.networks.mlp import CorrectedNetwork, Piecewise
from lightning_pmsm.optim.objective import Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.problem.domain import Random, at_time
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.corrector import Corrector
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.sampling.region import Region, data_term
from lightning_pmsm.sampling.rows import DensityWindow, PointCloud, Rows, RowSource
from lightning_pmsm.sampling.seeds import initial_seeds, structure_points
from lightning_pmsm.sampling.trajectories import Trajectories

ROWS_PER_PARAMETER = 10
_MOST_COLUMNS = 2000
_FEWEST_ROWS = 2000
_CHAINS = 200
_FOLLOWING_MOVES = 12


def error_equation_rows(problem: Problem, region: Region, rows: int) -> dict[str, int]:
    """The points of each term, for so many rows of the equations."""
    fields = len(problem.fields)
    return term_counts(problem, region, rows // len(problem.equations), rows // 4 // fields, rows // 6 // fields)


def term_counts(problem: Problem, region: Region, interior: int, initial: int, boundary: int) -> dict[str, int]:
    """The points of each term. Without initial data the walls get their points; an ODE system's start is one point."""
    if not len(problem.initial):
        return region.counts(max(interior, 2), 0, max(initial + boundary, 2))
    return region.counts(max(interior, 2), 2 if problem.box.lumped else max(initial, 2), max(boundary, 2))


def data_rows(problem: Problem, template: Tensor) -> Rows:
    """All the measurements, by loss term."""
    found = {data_term(name): rows.to(template) for name, rows in problem.data.items()}
    return found | {CURVATURE: curvature_rows(problem).to(template)} if curvatures(problem) else found


def review(problem: Problem, networks: Piecewise, end: float, defaults: Defaults) -> list[Measurement]:
    """Measure each network up to the time `end`. The run's samples are not trusted to be on the structure.

    Half of it is found by a search of space and time. The other half is followed from the start, because in many
    dimensions that search loses a narrow peak in the network's background.
    """
    random, monitor, measured = Random("verdict"), defaults.monitor_for(problem), []
    anchors = initial_seeds(problem, monitor, _CHAINS, Random("anchors"), burn_in=4)
    inherited: ErrorField | None = None
    spans = itertools.pairwise([problem.time[0], *networks.handovers.tolist(), end])
    for trained, span in zip(networks.networks, spans, strict=True):
        network = _differentiable(trained)
        followed = _followed(network, monitor, anchors, span, defaults.time_step, random)
        found = structure_points(network, monitor, span, _CHAINS, random)
        points = torch.cat([followed, random.pick(found, len(followed))])
        source = PointCloud(Region(problem.box, problem.conditions, span), anchors, points)
        scales = measured_scales(problem, network, source, span[1] - span[0], defaults, random)
        if problem.data:
            scales = with_data_weighed(problem, network, scales, loss_terms(problem, scales), source, random)
        terms = loss_terms(problem, scales, reference=inherited.network if inherited else None)
        equation = _error_equation(problem, network, terms, source, random)
        measurement, inherited = measure_piece(problem, equation, terms, source, inherited, random)
        measured.append(measurement)
        anchors = followed[-_CHAINS:, :-1]
    return measured


def review_density(problem: Problem, networks: Piecewise) -> list[Measurement]:
    """The same for a density, on its particles. The problem is the forward one in u."""
    (form, ensemble, _), random, measured = density_of(problem), Random("verdict"), []
    solved, inherited = form.in_logarithms, None
    spans = itertools.pairwise([problem.time[0], *networks.handovers.tolist(), problem.time[1]])
    for trained, span in zip(networks.networks, spans, strict=True):
        assert isinstance(trained, DensityNetwork)
        network, times = trained.corrected(), networks.handovers.new_tensor(span)
        slices, anchors = Trajectories.empty(problem.box, times, 0), ensemble.paths(times, _CHAINS)[0]
        source = DensityWindow(slices, solved.conditions, 0, 1, anchors, ensemble=ensemble)
        terms = density_terms(solved, span[1] - span[0], inherited.network if inherited else None)
        equation = _error_equation(solved, network, terms, source, random)
        measurement, inherited = measure_piece(solved, equation, terms, source, inherited, random)
        measured.append(measurement)
    return measured


def _error_equation(
    problem: Problem, network: nn.Module, terms: dict[str, Term], source: RowSource, random: Random
) -> ErrorEquation:
    size = sum(p.numel() for p in trainable(network))
    columns = random.permutation(size)[:_MOST_COLUMNS] if size > _MOST_COLUMNS and not problem.unknowns else None
    rows = max(ROWS_PER_PARAMETER // 2 * min(size, _MOST_COLUMNS), _FEWEST_ROWS)
    other_rows, fitted_rows = _hard_rows(problem, network, terms, source, (rows // 3, rows), random)
    return ErrorEquation(network, terms, fitted_rows, other_rows, World(), columns)


def _differentiable(network: nn.Module) -> nn.Module:
    """A copy in float64 whose parameters, or for a corrected network whose changes, can vary."""
    network = copy.deepcopy(network).double()
    for part in network.parts if isinstance(network, FittedNetwork) else [network]:
        (part.changes if isinstance(part, CorrectedNetwork) else part).requires_grad_(True)
    return network


def _hard_rows(
    problem: Problem,
    network: nn.Module,
    terms: dict[str, Term],
    source: RowSource,
    sizes: tuple[int, ...],
    random: Random,
) -> list[Rows]:
    """Sets of rows, half of each drawn by the residual, after one more draw that lets those climb."""
    drawn, hard = [], None
    for rows in (sizes[0], *sizes):
        counts = error_equation_rows(problem, source.region, rows)
        points, hard = source.fresh(counts, random, 0.5, lambda name, z: terms[name].score(network, z), hard)
        drawn.append(points | data_rows(problem, random.template))
    return drawn[1:]


def _followed(
    network: nn.Module, monitor: Monitor, x: Tensor, span: tuple[float, float], time_step: float, random: Random
) -> Tensor:
    """Points (n, d + 1) on the network's structure, by following it through time from the positions `x`."""
    (start, end), points = span, []
    steps = max(math.ceil((end - start) / time_step - 1e-6), 2)
    for t in [*(start + (end - start) * (k + random.uniform(1).item()) / steps for k in range(steps)), end]:
        corrector = Corrector(monitor.box, monitor.at(network, t), monitor.power, x, t)
        x = corrector.correct(x, _FOLLOWING_MOVES, births=False, random=random)[0]
        points.append(monitor.box.kept_inside(at_time(x, t)))
    return torch.cat(points)
