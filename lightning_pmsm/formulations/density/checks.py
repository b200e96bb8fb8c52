"""Two checks of a density away from its particles, where no row lies: its mass, and peaks that should not be there."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.estimation.verdict import Cause, Check
from lightning_pmsm.estimation.wording import in_words
from lightning_pmsm.formulations.density.examination import examination_of
from lightning_pmsm.geometry.axes import Span, at_time
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.densities.ensemble import Kolmogorov
from lightning_pmsm.sampling.densities.importance import Importance, Integrand, jackknifed
from lightning_pmsm.sampling.densities.peaks import climbed

_TIMES, _DRAWS = 4, 2**15
_SIGNIFICANT = 4.0
"""A drift of the mass counts from so many sampling errors on."""
_CLIMBERS, _WIDENINGS = 32, (4.0, 16.0, 64.0)
"""So many start from the frames with each multiple of their variance, and as many anywhere."""
_FLANKS, _PROBE = 9, 0.02
_BROKEN = 1.0
"""From this residual of log u times the network's span of time, a summit owes nothing to the equation."""


class DensityChecks(NamedTuple):
    """What the checks have found."""

    mass_drift: tuple[float, float] | None
    """The largest relative change of the mass and its sampling error, if the equation conserves it."""
    share_at_walls: float
    false_height: float
    """The height of the highest false peak, relative to the highest peak at its time."""
    false_point: list[float]

    @property
    def least_error(self) -> float:
        """The relative error that the mass shows beyond doubt, or that the walls may make."""
        drift, noise = self.mass_drift or (0.0, 0.0)
        return max(drift - _SIGNIFICANT * noise, self.share_at_walls)

    def for_verdict(self, problem: Problem, estimate: float, bar: float) -> Check:
        """Name a flaw if a finding is above the bar, unless the error on the particles is so anyway."""
        entries = dict(zip(("mass_drift", "mass_drift_error"), self.mass_drift or (), strict=False))
        entries |= {"mass_at_walls": self.share_at_walls, "false_peak": self.false_height}
        return Check(entries, None if estimate > bar else self._flaw(problem, bar), least_error=self.least_error)

    def _flaw(self, problem: Problem, bar: float) -> Cause | None:
        advice = ["another seed", "a smaller tolerance"]
        if self.false_height > bar:
            *x, t = self.false_point
            place = in_words(dict(zip(problem.coordinates, [*x, problem.direction * t], strict=True)))
            words = f"there is a false peak, {self.false_height:.1g} times as high as the highest, at {place}"
            return Cause(words, advice)
        if self.share_at_walls > bar:
            words = f"{self.share_at_walls:.1%} of the mass reaches a wall, which the network for densities leaves out"
            return Cause(words, ["a larger box, if its walls only stand for far away"])
        return Cause("the mass changes, though the equation conserves it", advice) if self.least_error > bar else None


@torch.no_grad()
def check_density(problem: Problem, networks: Piecewise) -> DensityChecks:
    """Check the networks at a few times. The problem is the forward one in u."""
    (form, ensemble, _), random = examination_of(problem), Random("density checks")
    start, *times = torch.linspace(*cast(Span, problem.span), _TIMES + 1, dtype=torch.float64).tolist()

    def mass(density: Integrand, t: float) -> Tensor:
        importance = Importance(density, problem.box, networks.at(t).gaussians_at(t), random)
        return importance.integrals(lambda x, volumes: density(x) @ volumes, _DRAWS)

    drifts = []
    if ensemble.conserves_mass:
        first = mass(lambda x: form.log_start(at_time(x, start))[:, 0].exp().nan_to_num(0), start)
        for t in times:
            masses = torch.stack([first, mass(_at(networks.at(t), t), t)], 1)
            drift, noise = jackknifed(masses, lambda mean: (mean[1] / mean[0] - 1).abs())
            drifts.append((float(drift), float(noise)))
    worst = max(drifts, key=lambda pair: pair[0] - _SIGNIFICANT * pair[1], default=None)
    false_peak = max(_false_peak(problem, form, networks, t, random) for t in times)
    return DensityChecks(worst, ensemble.share_at_walls, *false_peak)


def _at(network: nn.Module, t: float) -> Integrand:
    return lambda x: network(at_time(x, t))[:, 0]


def _false_peak(
    problem: Problem, form: Kolmogorov, networks: Piecewise, t: float, random: Random
) -> tuple[float, list[float]]:
    """Climb from far and wide. The equation holds around a true summit, and was never asked to around any other."""
    box, network = problem.box, cast(DensityNetwork, networks.at(t))
    if not network.may_invent_peaks:
        return 0.0, []
    frames = network.gaussians_at(t)
    starts = [frames.means, box.sample(_CLIMBERS, random)]
    for factor in _WIDENINGS:
        unit = random.uniform(_CLIMBERS, 1 + box.dimension)
        starts.append(box.fold(frames.widened(factor).draws(unit)[0][0]))

    def logarithm(x: Tensor) -> Tensor:
        return network.logarithms(at_time(x, t)).logsumexp(1)

    summits = climbed(logarithm, torch.cat(starts), box)
    logs, points = logarithm(summits), at_time(_flanks(logarithm, summits, frames.covariances[0], random), t)
    equation, span = form.in_logarithms.equations, network.peaks[0].frame.span
    residuals = equation(points, evaluate_jets(network, points, equation.basis)).abs().view(_FLANKS, -1)
    heights = (logs - logs.max()).exp() * (residuals.median(0).values * (span[1] - span[0]) > _BROKEN)
    return heights.max().item(), [*summits[heights.argmax()].tolist(), t]


def _flanks(logarithm: Integrand, summits: Tensor, covariance: Tensor, random: Random) -> Tensor:
    """Return positions one deviation below each summit. On the summit itself, a wrong motion leaves no residual."""
    tops = summits.repeat(_FLANKS, 1)
    steps = _PROBE * random.normal(*tops.shape) @ torch.linalg.cholesky(covariance).T
    drops = logarithm(tops) - (logarithm(tops + steps) + logarithm(tops - steps)) / 2
    return tops + steps * (2 * drops).clamp_min(_PROBE**2).rsqrt()[:, None]
