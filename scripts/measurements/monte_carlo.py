"""Check a run of problems/densities/double_wells.yaml by simulation, and race a kernel estimate against it.

PYTHONPATH=scripts python -m measurements.monte_carlo RUN
"""

import json
import sys
import time
from collections.abc import Iterator

import numpy as np
import torch
from references.spectral import Array
from suites.records import Record

import lightning_pmsm as pmsm

AXES, COUPLING, DIFFUSION, START, SPREAD = 6, 1.5, 0.05, 0.03, 0.2
TIMES, STEP = (1.0, 2.0, 3.0), 0.01
PARTICLES, KERNELS = 1_000_000, (10_000, 100_000, 1_000_000)
_POINTS, _PATHS = 200, 32
_EDGES, _NODES_PER_BIN = np.linspace(-1.4, 1.4, 15), 4
_BANDWIDTHS = np.geomspace(0.1, 1, 13)


def drift(x: Array) -> Array:
    return x - x * x * x + COUPLING * (np.roll(x, 1, 1) - 2 * x + np.roll(x, -1, 1))


def start(x: Array) -> Array:
    return np.exp(-np.square(x - START).sum(1) / (2 * SPREAD**2))


def at(x: Array, t: float) -> Array:
    return np.column_stack([x, np.full(len(x), t)])


def simulated(n: int, random: np.random.Generator) -> Iterator[Array]:
    """Particles at each of the times, by Heun's scheme, which is of second order for their law."""
    x = random.normal(START, SPREAD, (n, AXES))
    for length in np.diff([0, *TIMES]):
        for _ in range(round(length / STEP)):
            slope, kicked = drift(x), x + random.normal(0, np.sqrt(2 * DIFFUSION * STEP), x.shape)
            x = kicked + STEP / 2 * (slope + drift(kicked + STEP * slope))
        yield x


def true_values(solution: pmsm.Solution, x: Array, t: float, random: np.random.Generator) -> tuple[Array, Array]:
    """The density and its sampling error, by the Feynman-Kac formula for its ratio to the solution.

    That holds for any positive solution. A good one only steers the paths well, so that few are needed.
    """
    y, logarithm = x.repeat(_PATHS, 0), np.zeros(len(x) * _PATHS)
    handovers = [h for h in solution.network.handovers.tolist() if h < t]
    names = ["u", "u_t", "laplacian(u)", *(f"u_x{axis + 1}" for axis in range(AXES))]
    for late, early in zip([t, *handovers[::-1]], [*handovers[::-1], 0.0], strict=True):
        steps = np.linspace(late, early, int(np.ceil((late - early) / STEP)) + 1)
        for now, dt in zip((steps[1:] + steps[:-1]) / 2, -np.diff(steps), strict=True):
            jets = solution.derivatives(at(y, now), names, extrapolate=True)
            (rate, laplacian), gradient, b = (jets[:, 1:3] / jets[:, :1]).T, jets[:, 3:] / jets[:, :1], drift(y)
            divergence = (1 - 3 * y * y - 2 * COUPLING).sum(1)
            logarithm += dt * (DIFFUSION * laplacian - rate - divergence - (b * gradient).sum(1))
            y = y + dt * (2 * DIFFUSION * gradient - b) + random.normal(0, np.sqrt(2 * DIFFUSION * dt), y.shape)
        before = solution.predict(at(y, early - 1e-9), extrapolate=True)[:, 0] if early else start(y)
        logarithm += np.log(before / solution.predict(at(y, early + 1e-9), extrapolate=True)[:, 0])
    values = solution.predict(at(x, t), extrapolate=True) * np.exp(logarithm).reshape(-1, _PATHS)
    return values.mean(1), values.std(1, ddof=1) / _PATHS**0.5


def kernel_estimates(particles: Array, x: Array) -> Array:
    """Densities (bandwidths, points). The kernel has the shape of one well's half of the particles."""
    folded = particles * np.sign(particles.sum(1, keepdims=True))
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(folded.T))).T
    sums = torch.zeros(len(_BANDWIDTHS), len(x), dtype=torch.float64)
    for part in torch.from_numpy(particles @ whitening).split(5000):
        squares = torch.cdist(torch.from_numpy(x @ whitening), part).square()
        sums += torch.stack([(squares / (-2 * h * h)).clamp_min(-100).exp().sum(1) for h in _BANDWIDTHS])
    return sums.numpy() / len(particles) * np.linalg.det(whitening) * (SPREAD / _BANDWIDTHS[:, None]) ** AXES


def _beside(ours: Array, our_errors: Array, samples: Array) -> Record:
    """`samples` (n, quantities) has the quantities as its means."""
    differences, errors = ours - samples.mean(0), samples.std(0) / len(samples) ** 0.5
    return {
        "ours": ours.tolist(),
        "our_errors": our_errors.tolist(),
        "simulated": samples.mean(0).tolist(),
        "errors": errors.tolist(),
        "deviations": (differences / np.hypot(errors, our_errors)).tolist(),
    }


def statistics(solution: pmsm.Solution, x: Array, t: float) -> Record:
    """Means, covariances with x1, and the probabilities of x1 in bins."""
    ours, centred = solution.statistics(t, draws=2**20), x - x.mean(0)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_BIN)
    half = (_EDGES[1] - _EDGES[0]) / 2
    marginal = ours.marginal("x1", (_EDGES[:-1, None] + half * (1 + nodes)).ravel())
    binned = [half * part.reshape(-1, _NODES_PER_BIN) @ weights for part in (marginal.value, marginal.error)]
    inside = (_EDGES[:-1] <= x[:, :1]) & (x[:, :1] < _EDGES[1:])
    met = inside.sum(0) >= 100
    return {
        "mean": _beside(ours.mean.value, ours.mean.error, x),
        "covariance": _beside(ours.covariance.value[0], ours.covariance.error[0], centred[:, :1] * centred),
        "marginal": _beside(binned[0][met], binned[1][met], inside[:, met]),
    }


def compare(solution: pmsm.Solution) -> Record:
    """Errors are over the variation, on draws from the density. The bandwidth is the best one, chosen by the truth."""
    random, began = np.random.default_rng(0), time.perf_counter()
    clouds = list(simulated(PARTICLES, random))
    seconds, points = time.perf_counter() - began, list(simulated(_POINTS, random))
    pairs = [true_values(solution, x, t, random) for x, t in zip(points, TIMES, strict=True)]
    truth, noise = map(np.stack, zip(*pairs, strict=True))
    variation = np.linalg.norm(truth - truth.mean())
    ours = np.stack([solution.predict(at(x, t), extrapolate=True)[:, 0] for x, t in zip(points, TIMES, strict=True)])
    kernel = {}
    for n in KERNELS:
        estimates = np.stack([kernel_estimates(cloud[:n], x) for cloud, x in zip(clouds, points, strict=True)])
        kernel[n] = np.square(estimates - truth[:, None]).sum(2).min(1).sum() ** 0.5 / variation
    return {
        "simulation_seconds": seconds,
        "error": np.linalg.norm(ours - truth) / variation,
        "error_of_truth": np.linalg.norm(noise) / variation,
        "kernel_errors": kernel,
        "statistics": {f"{t:g}": statistics(solution, x, t) for x, t in zip(clouds, TIMES, strict=True)},
    }


if __name__ == "__main__":
    print(json.dumps(compare(pmsm.load(sys.argv[1]))))
