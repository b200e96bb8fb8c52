"""References for structures that are drawn out and bent."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

from references.jumps import Reference, random_points
from references.spectral import Array, Grid, solve


def vortex() -> Reference:
    """Each point is followed back to the start, in a time that is scaled by its own."""
    points = random_points((0, 1), (0, 1), (0, 1))

    def backward(_: float, flat: Array) -> Array:
        a, b = np.pi * flat.reshape(2, -1)
        return (points[:, 2] * np.array([-(np.sin(a) ** 2) * np.sin(2 * b), np.sin(b) ** 2 * np.sin(2 * a)])).ravel()

    x, y = solve_ivp(backward, (0, 1), points[:, :2].T.ravel(), "DOP853", [1], rtol=1e-10, atol=1e-12).y.reshape(2, -1)
    return points, expit(500 * (0.15**2 - (x - 0.5) ** 2 - (y - 0.75) ** 2))[:, None]


def two_wells() -> Reference:
    """The density is nothing near the walls, so these are joined."""
    grid = Grid([(-3, 3), (-3, 3)], (192, 192), "periodic")
    (x, v), (along_x, along_v) = grid.x, grid.k
    force = x * (1 - x**2) - 0.4 * v

    def transport(u: Array, t: float) -> Array:
        return -np.fft.ifft2(1j * (along_x * np.fft.fft2(v * u) + along_v * np.fft.fft2(force * u))).real

    return solve(grid, -0.03 * along_v**2 + 0 * along_x, transport, [np.exp(-12.5 * ((x - 0.1) ** 2 + v**2))], 4, 5000)


COMPUTED = {function.__name__: function for function in (vortex, two_wells)}
