"""How far to trust a solution, judged from held-out residuals alone. docs/accuracy.md explains the estimate."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.optim.objective import Term
from lightning_pmsm.problem.basis import Basis
from lightning_pmsm.problem.domain import Random, at_time
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.sampling.corrector import Corrector
from lightning_pmsm.sampling.defaults import Defaults
from lightning_pmsm.sampling.monitor import effective_size
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, Region
from lightning_pmsm.sampling.seeds import initial_seeds, structure_points
from lightning_pmsm.sampling.terms import loss_terms

CONVERGED_BELOW = 3e-3
SEEN_BY_UNIFORM = 10
"""The effective number of uniform points on the structure from which their norms mean something."""
_SMALLEST_SIZE = 1e-3
_FOLLOWING_MOVES = 12
_HANDOVER = "handover"


@dataclass(frozen=True)
class Assessment:
    """Held-out residuals, and what they imply. Each dict is by loss term."""

    residuals: dict[str, float]
    """The root mean square of the scaled residual."""
    parts: dict[str, float]
    """The relative error that the residual could cause."""
    worst: dict[str, list[float]]
    """The point of the largest residual."""
    size: float
    """The root mean square of the solution, in its scales."""

    @property
    def error(self) -> float:
        """The estimate of the relative L2 error."""
        total = sum(self.parts.values())
        return total if math.isfinite(total) else math.inf


def _rms(values: Tensor) -> float:
    return values.double().square().sum(1).mean().sqrt().item()


def assess(
    network: nn.Module,
    terms: dict[str, Term],
    defaults: Defaults,
    region: Region,
    structure: Tensor,
    anchors: Tensor,
    random: Random,
) -> Assessment:
    """Measure each term on uniform points and on as many near the structure.

    `structure` holds points (n, d + 1) on the solution's own structure and `anchors` positions on the initial one.
    The anchors are also tried just after the start, where a solution that drops its structure must break the equation.
    """
    n, (start, end) = len(structure), region.span
    delays = (end - start) * 10 ** (-1 - 3 * random.uniform(n // 8))
    structure = torch.cat([structure[: n - len(delays)], at_time(random.pick(anchors, len(delays)), start + delays)])
    residuals, parts, worst = {}, {}, {}
    for name, term in terms.items():
        count = n if name == INTERIOR else n // 2
        near = at_time(random.pick(anchors, count), start) if name == INITIAL else structure[:count]
        points = torch.cat([region.uniform(name, count, random), region.near(name, near, random)])
        r = term.residuals(network, points)
        residuals[name], worst[name] = _rms(r), points[r.norm(dim=1).nan_to_num(math.inf).argmax()].tolist()
        if name == INTERIOR:
            r = r * r.new_tensor(term.scales) / r.new_tensor(defaults.inertia)
            size, uniform_size = _sizes(evaluate_jets(network, points, Basis())[0], defaults, count)
        parts[name] = max(_rms(r) / size, _rms(r[:count]) / uniform_size)
    return Assessment(residuals, parts, worst, size)


def _sizes(values: Tensor, defaults: Defaults, uniform: int) -> tuple[float, float]:
    """The solution's size on all points, and on the first, uniform ones; infinite if those miss its structure."""
    plain = values / values.new_tensor(defaults.scale)
    shifted = plain - values.new_tensor(defaults.offset) / values.new_tensor(defaults.scale)
    everywhere, spread = (max(min(_rms(plain[:k]), _rms(shifted[:k])), _SMALLEST_SIZE) for k in (None, uniform))
    seen = effective_size(shifted[:uniform].square().sum(1)) >= SEEN_BY_UNIFORM and spread > _SMALLEST_SIZE
    return everywhere, spread if seen else math.inf


def _followed(solution: Solution, x: Tensor, random: Random) -> Tensor:
    """Points (n, d + 1) on the network's structure, by following it through time from the positions `x`."""
    problem, (start, end) = solution.problem, solution.problem.time
    monitor, points = solution.defaults.monitor_for(problem), []
    steps = math.ceil((end - start) / solution.defaults.time_step)
    for t in (start + (end - start) * (k + random.uniform(1).item()) / steps for k in range(steps)):
        corrector = Corrector(problem.box, monitor.at(solution.network, t), monitor.power, x)
        x = corrector.correct(x, _FOLLOWING_MOVES, births=False, random=random)[0]
        points.append(at_time(x, t))
    return torch.cat(points)


def assess_solution(solution: Solution, n: int) -> Assessment:
    """`assess` over the whole time on about n points. The run's samples are not trusted to be on the structure.

    Half of it is found by a search of space and time. The other half is followed from the start, because in many
    dimensions that search loses a narrow peak in the network's background.
    """
    problem, defaults, network = solution.problem, solution.defaults, solution.network
    monitor, like, chains = defaults.monitor_for(problem), network.handovers, min(max(n // 40, 100), 500)
    random = Random("verdict", like=like)
    found = structure_points(lambda z: network(z.to(like)).double(), monitor, problem.time, chains, Random("own"))
    anchors = initial_seeds(problem, monitor, chains, Random("anchors"), burn_in=4).to(like)
    region, terms = Region(problem.box, problem.walls, problem.time), loss_terms(problem, defaults)
    structure = random.pick(found.to(like), n // 2)
    structure[::2] = random.pick(_followed(solution, anchors[:200], random), len(structure[::2]))
    check = assess(network, terms, defaults, region, structure, anchors, random)
    jumps = {}
    for k, t in enumerate(network.handovers.tolist()):
        nearest = structure[(structure[:, -1] - t).abs().argsort()[: n // 20 + 1], :-1]
        points = at_time(torch.cat([nearest, problem.box.sample(len(nearest), random)]), t)
        r = replace(terms[INITIAL], reference=network.networks[k]).residuals(network.networks[k + 1], points)
        jumps[_rms(r)] = points[r.norm(dim=1).argmax()].tolist()
    if jumps:
        check.residuals[_HANDOVER], check.worst[_HANDOVER] = max(jumps), jumps[max(jumps)]
        check.parts[_HANDOVER] = sum(jumps) / check.size
    return check


def verdict(solution: Solution, check: Assessment, tolerance: float | None = None) -> dict[str, Any]:
    """Whether the run converged, where its residual is worst and what to try. A tolerance can only tighten the bar."""
    problem, label = solution.problem, solution.label
    bar = min(tolerance or CONVERGED_BELOW, CONVERGED_BELOW)
    term = max(check.parts, key=check.parts.__getitem__)
    converged, advice = check.error <= bar, []
    if not converged:
        if label.get("optimizer") != "gauss_newton":
            advice.append("optimizer=gauss_newton")
        if label.get("sampler") != "tracked" or label.get("method") in ("pinn", "msm"):
            advice.append("method=pmsm sampler=tracked")
        if label.get("budget") != "thorough":
            advice.append("budget=standard" if label.get("budget") == "smoke" else "budget=thorough")
        if term == INTERIOR:
            advice.append("more networks along the time axis (network.pieces) or a larger network.width")
        else:
            advice.append("a larger budget.condition_weight, after checking that the conditions agree where they meet")
    if len(problem.box.walls) > sum(len(wall.faces) for wall in problem.walls):
        advice.append("checking that nothing flows in through a free face, which no residual would show")
    return {
        "converged": converged,
        "error_estimate": check.error,
        "bar": bar,
        "worst_term": term,
        "worst_point": dict(zip(problem.coordinates, check.worst[term], strict=True)),
        "try": advice,
    }


def describe_verdict(entry: dict[str, Any]) -> list[str]:
    """A verdict in words."""
    word, estimate = "converged" if entry["converged"] else "NOT converged", entry["error_estimate"] or math.inf
    place = ", ".join(f"{name} = {value:.3g}" for name, value in entry["worst_point"].items())
    return [
        f"verdict    {word}: the residuals suggest a relative error up to {estimate:.1e} (bar {entry['bar']:.0e})",
        f"worst      {entry['worst_term']}, at {place}",
        *(f"try        {advice}" for advice in entry["try"]),
    ]
