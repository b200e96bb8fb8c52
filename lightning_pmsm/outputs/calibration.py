"""The posterior of the ranges, given measurements, by Pyro's NUTS (Hoffman and Gelman, 2014) on the solved family."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.estimation.bars import refutes
from lightning_pmsm.geometry.random import Random, sobol
from lightning_pmsm.outputs.emulation import emulated
from lightning_pmsm.outputs.likelihood import Channel, Posterior
from lightning_pmsm.outputs.whitening import Whitening
from lightning_pmsm.problem.ranges import Range

CHAINS = 2
_WARM_UP, _DEEPEST_TREE, _STEP = 60, 6, 1e-4
_SURVEYED, _SNAPSHOTS, _STARTS = 256, 64, 8
_FAR_WEIGHT = 0.01
"""Far from the optima, a thinned series may be so many times less accurate."""
_NEWTON_STEPS, _SETTLED = 40, 1e-2
_RIVAL, _APART = 4.0, 6.0
"""Another optimum is a rival if its energy is higher by less than the first, at the second in deviations or more."""


class Optimum(NamedTuple):
    """Places z (S, k) at which the energy is least, the best first, with that energy and its curvature (S, k, k)."""

    z: Tensor
    energies: Tensor
    curvatures: Tensor

    def distances(self) -> Tensor:
        """Return how many standard deviations each lies from the best."""
        return ((self.z - self.z[0]) @ torch.linalg.cholesky(self.curvatures[0])).norm(dim=1)

    def rivals(self) -> Tensor:
        """Return the numbers of those that fit about as well as the best, far from it."""
        return ((self.energies < self.energies[0] + _RIVAL) & (self.distances() > _APART)).nonzero()[:, 0]


@dataclass(frozen=True)
class Draws:
    """Draws from the posterior, and how far to trust them."""

    ranges: Sequence[Range]
    values: Mapping[str, Tensor]
    """Each range's draws, which the solver's error has scattered too."""
    solver_deviations: Mapping[str, float]
    r_hat: Mapping[str, float]
    effective: Mapping[str, float]
    divergences: int
    noise: Mapping[str, float]
    """The root mean square misfit of each sensor at the best setting."""
    expected_noise: Mapping[str, float]
    """What a sensor's given noise and the solver's error would make of that."""
    rival: Mapping[str, float] | None
    """A setting that fits about as well, and that no chain has reached from the best one."""


def calibrated(posterior: Posterior, draws: int, seed: int) -> Draws:
    """Find the best setting from many starts, and draw from the posterior around it."""
    random, count = Random(seed, "calibration"), len(posterior.ranges)
    survey = torch.special.ndtri(sobol(_SURVEYED, count, seed).clamp(1e-4, 0.9999))
    misfits = posterior.misfits(survey)
    if not (energies := posterior.energies(survey, misfits)).isfinite().any():
        raise InputError("at no setting are all the readings defined; look for a first_time that never comes")
    optimum = _optimised(posterior, survey[energies.argsort()[:_STARTS]])
    errors = _solver_errors(posterior, optimum.z[:1])
    pairs = zip(posterior.channels, errors, strict=True)
    whole = replace(posterior, channels=[replace(c, solver_variance=e.square().sum(1).mean().item()) for c, e in pairs])
    expected = {c.sensor.name: (c.sensor.noise**2 + c.solver_variance) ** 0.5 for c in whole.channels if c.sensor.noise}
    whole = _without_refuted_noise(whole, expected, optimum.z[:1])
    optimum = _optimised(whole, optimum.z)
    quick = emulated(_thinned(whole, optimum, misfits, random), optimum.z[0], optimum.curvatures[0], random)
    chains, divergences = _chains(quick, optimum, draws, seed)
    z = chains.flatten(0, 1)
    plain, scattered = whole.settings(z), _scattered(whole, z, torch.cat(errors), random)
    names, best = [entry.name for entry in whole.ranges], whole.misfits(optimum.z[:1])
    by_chain = torch.stack([plain[name] for name in names], 1).view_as(chains)
    return Draws(
        whole.ranges,
        {name: scattered[name] for name in names},
        {name: (scattered[name] - plain[name]).square().mean().sqrt().item() for name in names},
        dict(zip(names, split_gelman_rubin(by_chain).tolist(), strict=True)),
        dict(zip(names, effective_sample_size(by_chain).clamp(1, len(z)).tolist(), strict=True)),
        divergences,
        {c.sensor.name: m.square().mean().sqrt().item() for c, m in zip(whole.channels, best, strict=True)},
        expected,
        _unreached(whole, optimum, chains[0]),
    )


def _without_refuted_noise(posterior: Posterior, expected: Mapping[str, float], z: Tensor) -> Posterior:
    """Infer a sensor's noise from its misfit, if that is clearly above what the given noise explains."""
    channels = []
    for channel, (misfit,) in zip(posterior.channels, posterior.misfits(z), strict=True):
        size = misfit.square().mean().sqrt().item()
        refuted = channel.sensor.noise and refutes(size, expected[channel.sensor.name], len(misfit))
        channels.append(replace(channel, sensor=replace(channel.sensor, noise=None)) if refuted else channel)
    return replace(posterior, channels=channels)


def _curvatures(slopes: Tensor) -> Tensor:
    return slopes @ slopes.mT + torch.eye(slopes.shape[1]).to(slopes)


def _optimised(posterior: Posterior, z: Tensor) -> Optimum:
    """Take Gauss-Newton steps from several starts at once. One that does not help is shortened."""
    state, lengths = [z, *posterior.linearised(z)[:3]], torch.ones_like(z[:, :1])
    for _ in range(_NEWTON_STEPS):
        z, energies, misfits, slopes = state
        gradients = z + (slopes @ misfits[:, :, None])[:, :, 0]
        steps = lengths * torch.linalg.solve(_curvatures(slopes), -gradients)
        if not len(rows := (-(steps * gradients).sum(1) > _SETTLED).nonzero()[:, 0]):
            break
        trial = z[rows] + steps[rows] / steps[rows].norm(dim=1, keepdim=True).clamp_min(1)
        new = [trial, *posterior.linearised(trial)[:3]]
        better = new[1] < energies[rows]
        state = [old.index_copy(0, rows[better], part[better]) for old, part in zip(state, new, strict=True)]
        lengths[rows] = (lengths[rows] * torch.where(better, 2.0, 0.25)[:, None]).clamp_max(1)
    order = state[1].argsort()
    return Optimum(state[0][order], state[1][order], _curvatures(state[3][order]))


def _solver_errors(posterior: Posterior, z: Tensor) -> list[Tensor]:
    """Return the independent parts (measurements, K) of the error in each sensor's readings at one setting."""
    errors = []
    for channel in posterior.channels:
        places = channel.places(posterior.settings(z))
        if channel.measurer.unknown(places, values := channel.measurer.values(places)).any():
            raise InputError("the solution's error is too large to be known, so there is no posterior; refine the run")
        errors.append(channel.measurer.error_parts(places, values).nan_to_num(0, 0, 0))
    parts = max(part.shape[1] for part in errors)
    return [torch.nn.functional.pad(part, (0, parts - part.shape[1])) for part in errors]


def _scattered(posterior: Posterior, z: Tensor, errors: Tensor, random: Random) -> dict[str, Tensor]:
    """Move each draw by the change that a draw of the solver's error makes in the best setting.

    That error is the same in many measurements, so it does not average out as their noise does.
    """
    _, _, (slopes,), (units,) = posterior.linearised(z.median(0, keepdim=True).values)
    shifts = torch.linalg.solve(_curvatures(slopes[None])[0], slopes @ (errors / units[:, None]))
    return posterior.settings(z + random.normal(len(z), shifts.shape[1]) @ shifts.T)


def _thinned(posterior: Posterior, optimum: Optimum, misfits: list[Tensor], random: Random) -> Posterior:
    """Thin out each long series, so that it is still right on the survey and around the optima."""
    around = optimum.z[torch.arange(_SNAPSHOTS) % len(optimum.z)]
    factor = torch.linalg.cholesky(torch.linalg.inv(optimum.curvatures[0]))
    near, channels = posterior.misfits(around + 2 * random.normal(*around.shape) @ factor.T), list[Channel]()
    for channel, surveyed, close in zip(posterior.channels, misfits, near, strict=True):
        noise = channel.variances(close.square().sum(1)).nan_to_num(torch.inf).min().sqrt().item()
        snapshots = torch.cat([close + channel.sensor.values, _FAR_WEIGHT * (surveyed + channel.sensor.values)])
        channels.append(channel.thinned(snapshots, noise))
    return replace(posterior, channels=channels)


class _Energy(torch.autograd.Function):
    """The posterior's energy at one w. Its gradient is taken by differences, since a reading may be any output."""

    @staticmethod
    def forward(context: Any, w: Tensor, posterior: Posterior, whitening: Whitening) -> Tensor:
        z, log_volume = whitening(torch.cat([w[None], w + _STEP * torch.eye(len(w)).to(w)]))
        energies = posterior.energies(z, posterior.misfits(z)) - z.square().sum(1) / 2 - log_volume
        context.save_for_backward(((energies[1:] - energies[0]) / _STEP).nan_to_num(0, 0, 0))
        return energies[0].clone()

    @staticmethod
    def backward(context: Any, adjoint: Tensor) -> tuple[Tensor, None, None]:
        return adjoint * context.saved_tensors[0], None, None


def _potential(posterior: Posterior, whitening: Whitening, state: Mapping[str, Tensor]) -> Tensor:
    return _Energy.apply(state["w"], posterior, whitening)


def _chains(posterior: Posterior, optimum: Optimum, draws: int, seed: int) -> tuple[Tensor, int]:
    """Run the chains (chains, draws, k), each in the coordinates of the optimum at which it starts."""
    chains, divergences = [], 0
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)  # Pyro draws from it. `torch.manual_seed` would seed the GPUs too.
        for start in [0, *optimum.rivals().tolist(), *[0] * CHAINS][:CHAINS]:
            whitening = Whitening.around(optimum.z[start], optimum.curvatures[start])
            potential = partial(_potential, posterior, whitening)
            kernel = NUTS(potential_fn=potential, adapt_mass_matrix=False, max_tree_depth=_DEEPEST_TREE)
            first = {"w": torch.zeros_like(whitening.centre)}
            sampler = MCMC(kernel, -(-draws // CHAINS), _WARM_UP, first, disable_progbar=True)
            sampler.run()
            chains.append(whitening(sampler.get_samples()["w"].detach())[0])
            divergences += len(sampler.diagnostics()["divergences"]["chain 0"])
    return torch.stack(chains), divergences


def _unreached(posterior: Posterior, optimum: Optimum, first_chain: Tensor) -> dict[str, float] | None:
    for k in optimum.rivals().tolist():
        if ((first_chain - optimum.z[k]) @ torch.linalg.cholesky(optimum.curvatures[k])).norm(dim=1).min() > _APART:
            settings = posterior.settings(optimum.z[k : k + 1])
            return {entry.name: settings[entry.name].item() for entry in posterior.ranges}
    return None
