"""Fit two coefficients of a bistable front to 100 points with 1% noise, from guesses that are three times off.

PYTHONPATH=scripts python -m measurements.noise_draws DRAW FOLDER
"""

import json
import sys

import numpy as np

import lightning_pmsm as pmsm

TRUE = {"D": 0.01, "r": 10.0}
POINTS, NOISE = 100, 0.01


def problem(draw: int) -> pmsm.Problem:
    """The points are the same in every draw. The guesses are too high and too low by turns."""
    x, t = np.random.default_rng(0).uniform(0, (1.5, 4), (POINTS, 2)).T
    width, speed = (2 * TRUE["D"] / TRUE["r"]) ** 0.5, (2 * TRUE["D"] * TRUE["r"]) ** 0.5 / 4
    u = 1 / (1 + np.exp((x - 0.5 - speed * t) / width)) + np.random.default_rng([1, draw]).normal(0, NOISE, POINTS)
    return pmsm.Problem(
        name="front_from_data",
        domain={"x": (0, 1.5)},
        time=(0, 4),
        unknowns={name: value * 3.0 ** (-1) ** (draw >> k) for k, (name, value) in enumerate(TRUE.items())},
        equations="u_t = D*u_xx + r*u*(1 - u)*(u - 0.25)",
        initial=f"u = 1/(1 + exp((x - 0.5)/{width}))",
        boundary={"x_min": "u = 1", "x_max": "u = 0"},
        data={"x": x, "t": t, "u": u},
    )


if __name__ == "__main__":
    summary = pmsm.solve(problem(int(sys.argv[1])), run_dir=sys.argv[2], figures=False, progress=False).summary
    kept = {key: summary[key] for key in ("unknowns", "noise", "work", "training_seconds")}
    print(json.dumps(kept | {"solver_error": summary["verdict"]["solver_error"]}))
