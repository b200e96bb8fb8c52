"""Grid solves at sampled settings, interpolated by polynomial chaos and by a Gaussian process.

    PYTHONPATH=scripts python -m rivals.surrogates PROBLEM

Each grid is written for its problem, and is just fine enough for 1e-3. Both surrogates are linear in the solves, so
only the values at the test points are kept. The times count the solves and the fit, and no prediction.
"""

import itertools
import json
import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import legvander
from references.ranges import BOUNDS, COMPUTED, FUNCTIONS
from references.spectral import Array
from scipy import fft, linalg
from scipy.ndimage import map_coordinates
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

COUNTS = (64, 128, 256, 512, 1024, 2048, 4096, 8192)
TEST_POINTS, TUNED_ON, NUGGET = 4000, 256, 1e-8
SOLVES_PER_TERM, ENOUGH = 2, 3e-3


def random_medium(modes: Array) -> Array:
    """Return u (times, x) of a cosine series, by Strang's splitting with Heun's method for the reaction."""
    cells, steps, eps, orders = 160, 1400, 0.01, np.arange(1, 9)[:, None]
    x, dt = (np.arange(cells) + 0.5) / cells, 2 / steps
    threshold = 0.25 + 0.1 * modes @ (np.sin(orders * np.pi * x) / orders)
    half = fft.idct(fft.dct(np.eye(cells)) * np.exp(-eps * (np.pi * np.arange(cells)) ** 2 * dt / 2))
    start, whole = expit((0.15 - x) / (2**0.5 * eps)), half @ half
    u, found = start @ half, []
    for _ in range(steps):
        first = dt / eps * u * (1 - u) * (u - threshold)
        ahead = u + first
        found.append(u + (first + dt / eps * ahead * (1 - ahead) * (ahead - threshold)) / 2)
        u = found[-1] @ whole
    return np.vstack([start, np.array(found[3::4]) @ half])


def torch(setting: Array) -> Array:
    """Return T (times, x, y) of a cosine series, with exact diffusion and the source at the middle of each step."""
    (speed, heading, w, spread), cells, steps = setting, 56, 80
    x, k, dt = (np.arange(cells) + 0.5) / cells, np.pi * np.arange(cells), 1 / steps
    half, found = np.exp(-spread * (k[:, None] ** 2 + k**2) * dt / 2), [np.zeros((cells, cells))]
    centres = 0.2 + speed * dt * (np.arange(steps)[:, None] + 0.5) * [np.cos(heading), np.sin(heading)]
    for along_x, along_y in fft.dct(np.exp(-((x - centres[..., None]) ** 2) / (2 * w**2))):
        found.append(half * (half * found[-1] + dt / (2 * np.pi * w**2) * np.outer(along_x, along_y)))
    return fft.idctn(found, axes=(1, 2))


class Sampled:
    """A problem's test points, and its grid solutions there."""

    def __init__(self, name: str) -> None:
        self.solver, self.axes = {"random_medium": (random_medium, 1), "torch": (torch, 2)}[name]
        points, values = COMPUTED[name]()
        chosen = np.random.default_rng(0).permutation(len(points))[:TEST_POINTS]
        self.lower, self.upper = np.array(BOUNDS[FUNCTIONS[name]], float).T
        self.points, self.true = (points[chosen] - self.lower) / (self.upper - self.lower), values[chosen, 0]
        self.ranges = slice(self.axes, -1)

    def solved(self, setting: Array, rows: slice | list[int] = slice(None)) -> tuple[Array, float]:
        """Return the values at the places and times of the test points, and the seconds of the solve alone."""
        start, points = time.perf_counter(), self.points[rows]
        grid = self.solver(self.lower[self.ranges] + setting * (self.upper - self.lower)[self.ranges])
        seconds = time.perf_counter() - start
        places = [points[:, -1] * (len(grid) - 1), *(points[:, : self.axes].T * grid.shape[1] - 0.5)]
        return map_coordinates(grid, places, order=3, mode="nearest"), seconds

    def error(self, values: Array) -> float:
        """Return the error over the variation."""
        return float(np.sqrt(np.mean((values - self.true[: len(values)]) ** 2)) / self.true.std())


def _exponents(weights: Array, limit: float) -> Iterator[tuple[int, ...]]:
    """Yield the degrees, one for each range, whose weighted sum is within the limit."""
    if not len(weights):
        yield ()
        return
    for degree in range(int(limit / weights[0]) + 1):
        yield from ((degree, *rest) for rest in _exponents(weights[1:], limit - degree * weights[0]))


def chaos(settings: Array, values: Array, wanted: Array, lengths: Array) -> tuple[Array, float]:
    """Fit Legendre's polynomials by least squares, with higher degrees in the ranges of shorter `lengths`."""
    start, weights = time.perf_counter(), np.arcsinh(2 * lengths) / np.arcsinh(2 * lengths.min())
    sets = (list(_exponents(weights, limit / 2)) for limit in itertools.count(2))
    *_, degrees = itertools.takewhile(lambda terms: SOLVES_PER_TERM * len(terms) <= len(settings), sets)

    def basis(points: Array) -> Array:
        columns = np.ones((len(points), len(degrees)))
        for coordinate, own in zip(points.T, np.array(degrees).T, strict=True):
            columns *= (legvander(2 * coordinate - 1, own.max()) * np.sqrt(2 * np.arange(own.max() + 1) + 1))[:, own]
        return columns

    known = basis(settings)
    coefficients = linalg.solve(known.T @ known, known.T @ values, assume_a="pos")
    return (basis(wanted) * coefficients.T).sum(1), time.perf_counter() - start


def process(settings: Array, values: Array, wanted: Array, lengths: Array) -> tuple[Array, float]:
    """Interpolate with a Gaussian kernel."""
    start, mean = time.perf_counter(), values.mean(0)

    def kernel(points: Array) -> Array:
        return np.exp(-cdist(points / lengths, settings / lengths, "sqeuclidean") / 2)

    coefficients = linalg.cho_solve(linalg.cho_factor(kernel(settings) + NUGGET * np.eye(len(settings))), values - mean)
    seconds = time.perf_counter() - start
    return mean + (kernel(wanted) * coefficients.T).sum(1), seconds


def likeliest_lengths(settings: Array, values: Array) -> tuple[Array, float]:
    """Return the kernel's length in each range, by the likelihood of the 32 test points that vary most."""
    start, lively = time.perf_counter(), values[:, values.std(0).argsort()[-32:]]
    kernel = ConstantKernel() * RBF(np.full(settings.shape[1], 0.3), (0.02, 30))
    with warnings.catch_warnings(action="ignore"):
        fitted = GaussianProcessRegressor(kernel, alpha=1e-6, normalize_y=True).fit(settings, lively)
    return fitted.kernel_.k2.length_scale, time.perf_counter() - start


def main(name: str) -> None:
    case = Sampled(name)
    wanted = case.points[:, case.ranges]
    settings = qmc.Sobol(wanted.shape[1], seed=0).random(COUNTS[-1])
    solved, runs = [], []
    for count in itertools.takewhile(lambda _: all(run["error"] > ENOUGH for run in runs), COUNTS):
        solved += [case.solved(setting) for setting in settings[len(solved) : count]]
        values, solving = np.array([value for value, _ in solved]), sum(seconds for _, seconds in solved)
        if count <= TUNED_ON:
            lengths, tuning = likeliest_lengths(settings[:count], values)
        for fit in (chaos, process):
            predicted, fitting = fit(settings[:count], values, wanted, lengths)
            total = solving + tuning + fitting
            runs.append({"surrogate": fit.__name__, "solves": count, "seconds": total, "error": case.error(predicted)})
    alone = np.concatenate([case.solved(wanted[row], [row])[0] for row in range(300)])
    print(json.dumps({"grid_error": case.error(alone), "seconds_per_solve": solving / len(solved), "runs": runs}))


if __name__ == "__main__":
    main(sys.argv[1])
