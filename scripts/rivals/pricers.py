"""One price at the money by the tools that are usual for linear problems: Sobol's points, and QuantLib.

PYTHONPATH=scripts python -m rivals.pricers
"""

import json
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import QuantLib as ql
from references import unbounded
from scipy import special
from scipy.stats import qmc

POWER, SEEDS = 16, 5


def _noise(axes: int, seed: int) -> np.ndarray:
    return special.ndtri(qmc.Sobol(axes, seed=seed).random_base2(POWER).clip(1e-12, 1 - 1e-12))


def basket(axes: int, seed: int) -> float:
    """Average the payoff over Sobol's points, with the strongest modes of the noise first."""
    volatility = np.linspace(0.15, 0.35, axes)
    sizes, modes = np.linalg.eigh((0.4 + 0.6 * np.eye(axes)) * np.outer(volatility, volatility))
    prices = np.exp(0.05 - volatility**2 / 2 + _noise(axes, seed) @ (modes * np.sqrt(sizes)).T[::-1])
    return float(np.exp(-0.05) * np.maximum(prices.mean(1) - 1, 0).mean())


def best_share(seed: int) -> float:
    best = 100 * np.exp(-0.21 + 0.2 * 3**0.5 * _noise(20, seed).max(1))
    return float(np.exp(-0.15) * np.maximum(best - 100, 0).mean())


def _curve(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), rate, ql.Actual365Fixed()))


def _priced(kind: int, exercise: ql.Exercise, engine: ql.PricingEngine) -> float:
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, 100), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


def heston(_: int) -> float:
    process = ql.HestonProcess(_curve(0.03), _curve(0), ql.makeQuoteHandle(100), 0.04, 2, 0.04, 0.5, -0.7)
    exercise = ql.EuropeanExercise(ql.Settings.instance().evaluationDate + 365)
    return _priced(ql.Option.Call, exercise, ql.AnalyticHestonEngine(ql.HestonModel(process)))


def american(_: int) -> float:
    today = ql.Settings.instance().evaluationDate
    volatility = ql.BlackConstantVol(0, ql.NullCalendar(), 0.3, ql.Actual365Fixed())
    process = ql.BlackScholesProcess(ql.makeQuoteHandle(100), _curve(0.06), ql.BlackVolTermStructureHandle(volatility))
    return _priced(ql.Option.Put, ql.AmericanExercise(today, today + 365), ql.QdFpAmericanEngine(process))


def _measured(tool: str, price: Callable[[int], float], true: float) -> dict[str, object]:
    start, errors = time.perf_counter(), np.array([price(seed) / true - 1 for seed in range(SEEDS)])
    return {"tool": tool, "seconds": (time.perf_counter() - start) / SEEDS, "error": float(np.sqrt(np.mean(errors**2)))}


def main() -> None:
    found = {
        "heston": _measured("QuantLib", heston, unbounded.heston_call(np.array([100, 0.04, 0]))),
        "american": _measured("QuantLib", american, unbounded.american_price(np.array([100, 0]))),
        "best_share": _measured("Sobol", best_share, unbounded.best_share(20)[1].item()),
    }
    for name, axes in {"basket": 5, "basket50": 50}.items():
        true = unbounded.basket_call(np.r_[np.ones(axes), 0], power=19, seed=SEEDS)
        found[name] = _measured("Sobol", partial(basket, axes), true)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
