"""Finding the structure of finished networks, and setting up their defect correction, without the run's samples."""

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.estimation.defect_correction import DefectCorrection
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.networks.jets.interface import parameter_count
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.corrector import Corrector
from lightning_pmsm.sampling.hmc import SHORT_BURN_IN
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.sampling.region import Region
from lightning_pmsm.sampling.rows import PointCloud, Rows, RowSource
from lightning_pmsm.sampling.seeds import initial_seeds, structure_points

ROWS_PER_PARAMETER = 10
_MOST_COLUMNS = 2000
_FEWEST_ROWS = 2000
_FOLLOWING_MOVES = 12


def term_counts(problem: Problem, region: Region, interior: int, initial: int, boundary: int) -> dict[str, int]:
    """Count each term's points. Without initial data the walls get those points, and without space two are enough."""
    if not len(problem.initial):
        return region.counts(max(interior, 2), 0, max(initial + boundary, 2))
    return region.counts(max(interior, 2), max(initial, 2) if problem.box.dimension else 2, max(boundary, 2))


def correction_counts(problem: Problem, region: Region, rows: int) -> dict[str, int]:
    """Count each term's points in a defect correction with so many rows of the equations."""
    fields = len(problem.real_fields)
    return term_counts(problem, region, rows // len(problem.equations), rows // 4 // fields, rows // 6 // fields)


def searched_sources(
    problem: Problem, guess: FirstGuess, networks: Piecewise, chains: int, random: Random
) -> Iterator[tuple[nn.Module, RowSource]]:
    """Yield each network with points on its structure, half of which come from a search of space and time.

    The other half is followed from the start, because in many dimensions that search loses a narrow peak.
    """
    monitor = guess.scales.monitor_for(problem)
    anchors = initial_seeds(problem, monitor, chains, Random("anchors"), SHORT_BURN_IN)
    for trained, span in zip(networks.networks, networks.spans(problem.span), strict=True):
        network = approximation(trained).varying()
        followed = _followed(network, monitor, anchors, _times_in(span, guess.time_step, random), random)
        found = structure_points(network, monitor, span, chains, random)
        points = torch.cat([followed, random.pick(found, len(followed))])
        region = Region(problem.box, problem.conditions, span, features_of(problem).placed)
        yield network, PointCloud(region, anchors, points)
        anchors = problem.box.space(followed[-chains:])


def _times_in(span: Span | None, time_step: float | None, random: Random) -> Sequence[float | None]:
    """Draw a time in each step of the span, and add its end. Without a time, the samples get as many turns as then."""
    if span is None or time_step is None:
        return [None] * 3
    steps = max(math.ceil(duration_of(span) / time_step - 1e-6), 2)
    return [*(span[0] + duration_of(span) * (k + random.uniform(1).item()) / steps for k in range(steps)), span[1]]


def _followed(network: nn.Module, monitor: Monitor, x: Tensor, times: Sequence[float | None], random: Random) -> Tensor:
    """Return points on the network's structure, by following it through these times from the positions `x`."""
    points = []
    for t in times:
        corrector = Corrector(monitor.box, monitor.at(network, t), monitor.power, x, t)
        x = corrector.correct(x, _FOLLOWING_MOVES, births=False, random=random)[0]
        points.append(monitor.box.kept_inside(at_time(x, t)))
    return torch.cat(points)


def correction_for_review(
    problem: Problem, network: nn.Module, terms: Mapping[str, Term], source: RowSource, fixed: Rows, random: Random
) -> DefectCorrection:
    """Set up the defect correction on new rows and the `fixed` ones, for a large network on some parameters only."""
    size, columns = parameter_count(network), None
    solved_for = size if approximation(network).blocks else min(size, _MOST_COLUMNS)
    if solved_for < size and not problem.unknowns:
        columns = random.permutation(size)[:solved_for]
    rows = max(ROWS_PER_PARAMETER // 2 * solved_for, _FEWEST_ROWS)
    drawn, hard = [], None
    for count in (rows // 3, rows // 3, rows):  # The first draw only lets the hard rows climb.
        counts = correction_counts(problem, source.region, count)
        points, hard = source.fresh(counts, random, 0.5, lambda name, z: terms[name].score(network, z), hard)
        drawn.append(points | fixed)
    return DefectCorrection(network, terms, drawn[2], drawn[1], World(), columns)
