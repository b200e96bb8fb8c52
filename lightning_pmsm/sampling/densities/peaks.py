"""The peaks of a density, each with draws from it and the Gaussian that fits it."""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.sampling.hmc import LogDensity, draw_seeds
from lightning_pmsm.symbolic.basis import with_gradient

MOST_PEAKS = 8
_SEEDS, _CLIMBERS, _CLIMBING_STEPS = 1000, 200, 200
_VALLEY, _WAYPOINTS = 0.05, 16
"""Two summits are apart if the logarithm dips so far between them."""
_BLUR = 0.3
"""Seeds are used several times over. Noise of so many standard deviations sets the copies apart."""
_GAUSSIAN = 1e-8


class Peak(NamedTuple):
    """A peak close to exp(log_height - |y|² / 2), where x = mean + colouring y. Its `draws` (n, d) are in y."""

    mean: Tensor
    colouring: Tensor
    log_height: float
    draws: Tensor
    gaussian: bool


def find_peaks(log_density: LogDensity, box: Box, draws: int, random: Random) -> list[Peak]:
    """Find a density's peaks, with so many draws in all. A ring, a ridge or a crowd of summits counts as one."""
    seeds = draw_seeds(log_density, box, _SEEDS, random, burn_in=10)
    summits = _distinct(log_density, climbed(log_density, seeds[:_CLIMBERS], box))
    if 1 < len(summits) <= MOST_PEAKS:
        peaks = [_laplace_peak(log_density, summit, draws // len(summits), random) for summit in summits]
        if all(peak.colouring.isfinite().all() for peak in peaks):
            return peaks
    return [_single_peak(log_density, seeds, draws, random)]


def climbed(log_density: LogDensity, x: Tensor, box: Box) -> Tensor:
    """Move each position uphill toward a summit within the box."""
    unit = x.std(0)

    def downhill(flat: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = with_gradient(log_density, torch.from_numpy(flat).view_as(x) * unit)
        return -values.nan_to_num(-1e4, -1e4, -1e4).sum().item(), -(slopes * unit).nan_to_num(0, 0, 0).numpy().ravel()

    options = {"maxiter": _CLIMBING_STEPS, "ftol": 1e-14}
    found = scipy.optimize.minimize(downhill, (x / unit).numpy().ravel(), jac=True, method="L-BFGS-B", options=options)
    return (torch.from_numpy(found.x).view_as(x) * unit).clamp(x.new_tensor(box.lower), x.new_tensor(box.upper))


def _distinct(log_density: LogDensity, x: Tensor) -> list[Tensor]:
    """Return the highest point of each group that no valley divides, stopping at one more than MOST_PEAKS."""
    summits: list[Tensor] = []
    shares = torch.linspace(0, 1, _WAYPOINTS, dtype=x.dtype, device=x.device)[:, None, None]
    while len(x) and len(summits) <= MOST_PEAKS:
        summits.append(x[log_density(x).nan_to_num(-torch.inf).argmax()])
        heights = log_density(torch.lerp(x, summits[-1], shares).flatten(0, 1)).view(_WAYPOINTS, -1)
        x = x[heights.amin(0) < heights[0] - _VALLEY]
    return summits


def _colouring(precision: Tensor) -> Tensor:
    """Return the inverse square root of a precision matrix, which is NaN unless that is positive definite."""
    values, vectors = torch.linalg.eigh(((precision + precision.T) / 2).nan_to_num(0, 0, 0))
    return vectors * values.rsqrt() @ vectors.T


def _peak(log_density: LogDensity, mean: Tensor, colouring: Tensor, draws: Tensor) -> Peak:
    heights = log_density(mean + draws @ colouring.T) + draws.square().sum(1) / 2
    middle = heights.nanmedian()
    return Peak(mean, colouring, middle.item(), draws, bool((heights - middle).abs().median() < _GAUSSIAN))


def _laplace_peak(log_density: LogDensity, summit: Tensor, draws: int, random: Random) -> Peak:
    """Fit a peak by Laplace's approximation: the precision is -∇² log u, and one Newton step gives the mean."""
    with torch.enable_grad():
        curvature = -torch.autograd.functional.hessian(lambda x: log_density(x[None])[0], summit)
    colouring = _colouring(curvature)
    mean = summit + colouring @ colouring.T @ with_gradient(log_density, summit[None])[1][0]
    return _peak(log_density, mean, colouring, random.normal(draws, len(summit)))


def _single_peak(log_density: LogDensity, seeds: Tensor, draws: int, random: Random) -> Peak:
    """Fit one peak to all the seeds.

    The regression of ∇log u on x has the slope -Σ⁻¹ by Stein's identity, and for a Gaussian no sampling error.
    """
    centre, slopes = seeds.mean(0), with_gradient(log_density, seeds)[1].nan_to_num(0, 0, 0)
    covariance = seeds.T.cov().reshape(len(centre), -1)
    precision = -torch.linalg.pinv(seeds - centre) @ (slopes - slopes.mean(0))  # lstsq rounds differently each time
    colouring = _colouring(precision)
    mean = centre + colouring @ colouring.T @ slopes.mean(0)
    fitted = _peak(log_density, mean, colouring, random.normal(draws, len(centre)))
    if fitted.gaussian:
        return fitted
    colouring = _colouring(torch.linalg.pinv(covariance))
    whitened = torch.linalg.solve_ex(colouring, random.pick(seeds - centre, draws).T)[0].T
    blurred = (1 - _BLUR**2) ** 0.5 * whitened + _BLUR * random.normal(*whitened.shape)
    return _peak(log_density, centre, colouring, blurred)
