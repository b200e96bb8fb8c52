"""Particles of the process dX = f dt + √(2A) dW with the weights exp ∫g dt, and for each peak a frame that follows.

Each step's noise is whitened and made uncorrelated with X, so under a linear drift the frames have no sampling error.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.densities.peaks import Peak, find_peaks

_PARTICLES = 4000
_SPREADS = (0.5, 1.9)
"""Every second particle has its first offset and its noise multiplied by such a factor, to cover the core and tails."""
_WATCHED = 1.3
"""The particles with no more spread than this stand for the tails."""
_CHANGE_PER_STEP = 0.015
_FEWEST_STEPS, _MOST_STEPS = 200, 3000
_GROWING_STEPS = 0.05
"""A peak that starts narrow may take shorter steps than the most would give: this share of the time gone by."""
_SNAPSHOTS, _TIMES_PER_DRAW = 64, 512
_LINEAR = 1e-9


class NoDensityError(Exception):
    """The problem is not one of a density. The message says why."""


@dataclass(frozen=True)
class Kolmogorov:
    """The Kolmogorov forward equation u_t = -div(f u) + Σ ∂i ∂j (A_ij u) + g u, from u = exp(log_start)."""

    drift: Operator
    """The drift f."""
    entries: tuple[tuple[int, int], ...]
    diffusion: Operator | None
    """The diffusion matrix A, at the `entries` of its upper triangle."""
    growth: Operator
    """The growth rate g."""
    log_start: Operator
    in_logarithms: Problem
    """The equation divided by u, and the initial condition, on the jets of log u. It has no walls."""


class Frames(NamedTuple):
    """The Gaussian exp(log_height - |y|² / 2), with x = mean + colouring y, that fits each peak at each time."""

    times: Tensor
    mean: Tensor
    colouring: Tensor
    log_height: Tensor


@dataclass(frozen=True)
class Ensemble:
    """The simulated particles, on the CPU. Even ones are draws from their peak; odd ones are spread more or less."""

    frames: Frames
    snapshot_times: Tensor
    snapshots: Tensor
    """The positions (times, peaks, particles, d) in y. The frames turn with the particles, so they change slowly."""
    gaussian: bool
    """Whether the peaks start as Gaussians and stay so."""
    conserves_mass: bool
    reaches_a_wall: bool
    """Whether any particle, even in the tails, reaches a wall."""
    share_at_walls: float
    """The share of the draws that reach a wall."""
    reweighted: float
    """The deviation of the logarithm by which growth has multiplied the particles. They do not show that."""

    @property
    def peaks(self) -> int:
        """The number of peaks."""
        return self.snapshots.shape[1]

    def _placed(self, times: Tensor, peaks: Tensor, particles: Tensor, offsets: Tensor | float = 0.0) -> Tensor:
        """Return positions (G, m, d) for times and peaks (G,) and particles (G, m), moved by `offsets` in y."""
        steps = self.frames.times
        k = torch.searchsorted(steps, times.contiguous()).clamp(1, len(steps) - 1)
        share = (times - steps[k - 1]) / (steps[k] - steps[k - 1])
        mean = self.frames.mean[k - 1, peaks].lerp(self.frames.mean[k, peaks], share[:, None])
        colouring = self.frames.colouring[k - 1, peaks].lerp(self.frames.colouring[k, peaks], share[:, None, None])
        nearest = (times[:, None] - self.snapshot_times).abs().argmin(1)
        y = self.snapshots[nearest[:, None], peaks[:, None], particles].double() + offsets
        return mean[:, None] + y @ colouring.mT

    def draw(self, span: tuple[float, float], n: int, random: Random, blur: float = 0.0) -> Tensor:
        """Draw n points in the span, as many from each peak. Without a blur in y they follow the peak's density."""
        groups, (count, d) = min(n, _TIMES_PER_DRAW), self.snapshots.shape[2:]
        each = math.ceil(n / groups)
        times = span[0] + (span[1] - span[0]) * random.stratified(groups).cpu()
        particles = random.integers(count, groups * each).cpu().view(groups, each)
        offsets = blur * random.normal(groups, each, d).cpu()
        x = self._placed(times, torch.arange(groups) % self.peaks, particles if blur else particles // 2 * 2, offsets)
        points = at_time(x.flatten(0, 1), times.repeat_interleave(each))
        return points[random.permutation(len(points)).cpu()[:n]].to(random.template)

    def paths(self, times: Tensor, n: int) -> Tensor:
        """Return the positions (T, n, d) of the same n draws at each of the times."""
        particles = (2 * torch.arange(-(-n // self.peaks)) % (self.snapshots.shape[2] // 2 * 2)).expand(len(times), -1)
        at = times.cpu().double()
        parts = [self._placed(at, torch.full_like(at, peak, dtype=torch.long), particles) for peak in range(self.peaks)]
        return torch.stack(parts, 2).flatten(1, 2)[:, :n].to(times)


def _whitened(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean (H, d), the covariance's Cholesky factor (H, d, d), and the whitened positions (H, n, d)."""
    mean = x.mean(1)
    offsets = x - mean[:, None]
    factor, failed = torch.linalg.cholesky_ex(offsets.mT @ offsets / x.shape[1])
    if failed.any() or not factor.isfinite().all():
        raise NoDensityError("its particles collapse or run off")
    return mean, factor, torch.linalg.solve_triangular(factor.mT, offsets, upper=True, left=False)


class _Particles:
    """The particles (H, n, d) at one time, and the steps that move them."""

    def __init__(self, form: Kolmogorov, peaks: list[Peak], t: float, random: Random) -> None:
        self._form, self._random, self.t = form, random, t
        draws = torch.stack([peak.draws for peak in peaks])
        self.spreads = _SPREADS[0] + (_SPREADS[1] - _SPREADS[0]) * random.uniform(draws.shape[1], 1)
        self.spreads[::2] = 1
        self._spread = self.spreads.square().mean().sqrt()
        self.mean, self.colouring = (torch.stack(part) for part in zip(*(p[:2] for p in peaks), strict=True))
        self.y = self._spread * _whitened(draws * self.spreads)[2]
        self.x = self.mean[:, None] + self.y @ self.colouring.mT
        self.log_weights = torch.zeros_like(self.x[:, :, 0])

    def drift(self, t: float | Tensor, x: Tensor) -> Tensor:
        """Return the drift at positions, or zero where it is undefined, as it may be outside the box."""
        return self._form.drift(at_time(x.flatten(0, 1), float(t))).nan_to_num(0).view_as(x)

    def growth(self) -> Tensor:
        """Return the growth rate (H, n) at the particles."""
        return self._form.growth(at_time(self.x.flatten(0, 1), self.t)).nan_to_num(0).view_as(self.log_weights)

    def diffusion(self) -> Tensor | None:
        """Return the entries (H n, entries) of the diffusion matrix at the particles, if there is one."""
        operator = self._form.diffusion
        return None if operator is None else operator(at_time(self.x.flatten(0, 1), self.t)).nan_to_num(0)

    def _scaled_noise(self, noise: Tensor) -> Tensor:
        """Multiply the noise by sqrt(2A)."""
        entries, flat = self.diffusion(), noise.flatten(0, 1)
        if entries is None:
            return torch.zeros_like(noise)
        rows, columns = torch.tensor(self._form.entries).T
        if (rows == columns).all():
            sizes = torch.zeros_like(flat).index_copy_(1, rows, (2 * entries).clamp_min(0).sqrt())
            return (sizes * flat).view_as(noise)
        entries = entries[:1] if (entries == entries[0]).all() else entries
        matrix = flat.new_zeros(len(entries), flat.shape[1], flat.shape[1])
        matrix[:, rows, columns] = 2 * entries
        values, vectors = torch.linalg.eigh(matrix, "U")
        roots = vectors * values.clamp_min(0).sqrt()[:, None]
        return (flat @ roots[0].T if len(roots) == 1 else (roots @ flat[:, :, None])[:, :, 0]).view_as(noise)

    def _flow(self, t: float) -> None:
        from torchdiffeq import odeint  # It loads much of SciPy.

        self.x, self.t = odeint(self.drift, self.x, self.x.new_tensor([self.t, t]), method="rk4")[-1], t

    def _diffuse(self, dt: float) -> None:
        if self._form.diffusion is not None:
            z, noise = _whitened(self.x)[2], self.spreads * self._random.normal(*self.x.shape)
            unrelated = noise - z @ (z.mT @ noise) / z.shape[1]
            self.x = self.x + dt**0.5 * self._scaled_noise(self._spread * _whitened(unrelated)[2])

    def rate(self) -> float:
        """Return how fast the particles move in y, along the axis where that is fastest."""
        whitening, velocity = torch.linalg.inv(self.colouring).mT, self.drift(self.t, self.x)
        carried = ((velocity - velocity.mean(1, keepdim=True)) @ whitening).square().mean(1).sqrt()
        return (carried + (self._scaled_noise(self.y) @ whitening).square().mean(1)).max().item() / self._spread.item()

    def advance(self, t: float) -> None:
        """Step to t by Strang splitting (1968), then rotate the frames so that ‖y - y_old‖ is least (Procrustes)."""
        dt = t - self.t
        self._flow(self.t + dt / 2)
        self.log_weights += dt * self.growth()
        self._diffuse(dt)
        self._flow(t)
        self.mean, factor, z = _whitened(self.x)
        left, _, right = torch.linalg.svd(z.mT @ self.y)
        self.colouring, self.y = factor @ left @ right / self._spread, self._spread * z @ left @ right

    def is_linear(self) -> bool:
        """Tell whether the drift is linear in x now, and the diffusion and growth are the same everywhere."""
        velocity, diffusion, z = self.drift(self.t, self.x), self.diffusion(), _whitened(self.x)[2]
        bend = velocity - velocity.mean(1, keepdim=True) - z @ (z.mT @ velocity) / z.shape[1]
        even = diffusion is None or bool((diffusion.std(0) <= _LINEAR * diffusion.abs().amax(0)).all())
        return even and bool(bend.abs().max() <= _LINEAR * velocity.abs().max())


def _first_particles(form: Kolmogorov, box: Box, start: float, random: Random) -> tuple[list[Peak], _Particles]:
    peaks = find_peaks(lambda x: form.log_start(at_time(x, start))[:, 0], box, _PARTICLES, random)
    return peaks, _Particles(form, peaks, start, random)


def starts_at_a_wall(form: Kolmogorov, box: Box, start: float) -> bool:
    """Tell whether `simulate` would find at once that the density reaches a wall."""
    swarm = _first_particles(form, box, start, Random("ensemble"))[1]
    return not box.contains(swarm.x[:, swarm.spreads[:, 0] <= _WATCHED]).all()


def simulate(form: Kolmogorov, box: Box, time: tuple[float, float]) -> Ensemble:
    """Follow particles from the initial density's peaks to the end time. A run's seed has no effect on them."""
    random, (start, end) = Random("ensemble"), time
    peaks, swarm = _first_particles(form, box, start, random)
    heights = random.template.new_tensor([peak.log_height for peak in peaks])
    volumes, watched = torch.linalg.slogdet(swarm.colouring)[1], swarm.spreads[:, 0] <= _WATCHED
    frames: list[tuple[Tensor, ...]] = []
    snapshots, stride = [], 1
    gaussian, drifted = all(peak.gaussian for peak in peaks), 0.0
    touched = torch.zeros_like(swarm.log_weights, dtype=torch.bool)
    while True:
        log_mass = swarm.log_weights[:, ::2].logsumexp(1) - math.log(len(watched[::2]))
        log_height = heights + log_mass + volumes - torch.linalg.slogdet(swarm.colouring)[1]
        touched |= ~box.contains(swarm.x)
        drifted = max(drifted, swarm.log_weights.abs().max().item())
        if len(frames) % stride == 0 or swarm.t == end:
            snapshots.append((swarm.t, swarm.y.to(torch.float32)))  # They only place rows, so this saves memory.
            gaussian = gaussian and swarm.is_linear()
        if len(snapshots) > _SNAPSHOTS and swarm.t < end:
            snapshots, stride = snapshots[::2], 2 * stride
        frames.append((log_height.new_tensor(swarm.t), swarm.mean, swarm.colouring, log_height))
        if swarm.t == end:
            break
        shortest = min((end - start) / _MOST_STEPS, max(_GROWING_STEPS * (swarm.t - start), 1e-9 * (end - start)))
        step = min(max(_CHANGE_PER_STEP / max(swarm.rate(), 1e-300), shortest), (end - start) / _FEWEST_STEPS)
        steps_left = math.ceil((end - swarm.t) / step - 1e-6)
        swarm.advance(end if steps_left <= 1 else swarm.t + (end - swarm.t) / steps_left)
    reweighted, (times, positions) = swarm.log_weights[:, ::2].std(1).max().item(), zip(*snapshots, strict=True)
    return Ensemble(
        frames=Frames(*(torch.stack(column) for column in zip(*frames, strict=True))),
        snapshot_times=heights.new_tensor(times),
        snapshots=torch.stack(positions),
        gaussian=gaussian and reweighted < _LINEAR,
        conserves_mass=drifted < _LINEAR,
        reaches_a_wall=bool(touched[:, watched].any()),
        share_at_walls=((heights + volumes).softmax(0) @ touched[:, ::2].double().mean(1)).item(),
        reweighted=reweighted,
    )
