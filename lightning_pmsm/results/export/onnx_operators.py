"""Keeping all of float64's digits in an ONNX file.

onnxruntime has no float64 kernel for several functions that formulas use, and torch's exporter rounds Python numbers to
float32. While a network is traced under `Float64Operators`, those functions are built from arithmetic, exp, sin, cos
and tanh, and numbers become float64 tensors.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_SERIES_TERMS = 13
"""This many terms bring both Taylor series below float64's rounding, on the ranges where they are used."""
_ERF_SERIES_BELOW = 0.5
_ERFC_IS_ZERO_ABOVE = 28.0
_ERFC_CENTRE = 3.75
_ERFC_DEGREE = 24


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    """Evaluate a polynomial by Horner's rule, from coefficients in rising order."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value


def _atan(x: Tensor) -> Tensor:
    """Reflect the angle to below π/4 and halve it twice, after which the Taylor series converges quickly."""
    steep = x.abs() > 1.0
    slope = torch.where(steep, 1.0 / x, x)
    for _ in range(2):
        slope = slope / (1.0 + (1.0 + slope * slope).sqrt())
    angle = 4.0 * slope * _polynomial([(-1) ** k / (2 * k + 1) for k in range(_SERIES_TERMS)], slope * slope)
    return torch.where(steep, x.sign() * (math.pi / 2) - angle, angle)


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    angle = _atan(torch.where(y == 0.0, y, y / x))
    return torch.where(x < 0.0, torch.where(y < 0.0, angle - math.pi, angle + math.pi), angle)


def _asin(x: Tensor) -> Tensor:
    return _atan2(x, ((1.0 - x) * (1.0 + x)).sqrt())


def _acos(x: Tensor) -> Tensor:
    return 2.0 * _atan(((1.0 - x) / (1.0 + x)).sqrt())


@cache
def _erfc_coefficients() -> list[float]:
    """Fit a polynomial to (1 + 2x) exp(x²) erfc(x), which is smooth in s = (x - centre)/(x + centre) for x ≥ 0."""

    def scaled(s: Any) -> Any:
        x = _ERFC_CENTRE * (1 + s) / (1 - s)
        return (1 + 2 * x) * erfcx(x)

    nodes = np.polynomial.chebyshev.chebpts1(20 * _ERFC_DEGREE)
    series = Chebyshev.fit(nodes, scaled(nodes), _ERFC_DEGREE, domain=(-1, 1))
    return series.convert(kind=Polynomial).coef.astype(np.float64).tolist()


def _erfc(x: Tensor) -> Tensor:
    size = x.abs().clamp(max=_ERFC_IS_ZERO_ABOVE)
    scaled = _polynomial(_erfc_coefficients(), (size - _ERFC_CENTRE) / (size + _ERFC_CENTRE))
    tail = (-size * size).exp() * scaled / (1.0 + 2.0 * size)
    return torch.where(x < 0.0, 2.0 - tail, tail)


def _erf(x: Tensor) -> Tensor:
    """Compute erf as 1 - erfc, or by its Taylor series near zero, where that would lose digits."""
    series = [2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(_SERIES_TERMS)]
    return torch.where(x.abs() < _ERF_SERIES_BELOW, x * _polynomial(series, x * x), 1.0 - _erfc(x))


def _tan(x: Tensor) -> Tensor:
    return x.sin() / x.cos()


def _cosh(x: Tensor) -> Tensor:
    return (x.exp() + (-x).exp()) / 2.0


def _sinh(x: Tensor) -> Tensor:
    """Compute sinh without a difference of exponentials, which would lose digits near zero."""
    return x.tanh() * _cosh(x)


def _sigmoid(x: Tensor) -> Tensor:
    """Compute the sigmoid from exp, since onnxruntime's own kernel loses the digits of small values."""
    return 1.0 / (1.0 + (-x).exp())


_REWRITTEN: dict[str, Callable[..., Tensor]] = {
    "atan2": _atan2,
    "asin": _asin,
    "acos": _acos,
    "atan": _atan,
    "erf": _erf,
    "erfc": _erfc,
    "tan": _tan,
    "cosh": _cosh,
    "sinh": _sinh,
    "sigmoid": _sigmoid,
}
_TAKING_NUMBERS = {"add", "sub", "rsub", "mul", "div", "rdiv", "pow", "rpow", "where", "eq", "gt", "ge", "lt", "le"}
"""The operations to which the networks and formulas pass Python numbers, apart from `clamp` and `full_like`."""


def _number(value: Any) -> Any:
    return torch.tensor(value, dtype=torch.float64) if isinstance(value, float) else value


def _clamp(x: Tensor, min: float | None = None, max: float | None = None) -> Tensor:
    x = x if min is None else torch.where(x < min, min, x)
    return x if max is None else torch.where(x > max, max, x)


class Float64Mode(TorchFunctionMode):
    """A mode that intercepts the calls to torch that have a float64 tensor among their arguments."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name, keywords = getattr(function, "__name__", "").strip("_"), keywords or {}
        if not any(isinstance(argument, Tensor) and argument.dtype == torch.float64 for argument in arguments):
            return function(*arguments, **keywords)
        if name in _REWRITTEN or name == "clamp":
            with self:  # Torch leaves the mode during this call, and the replacements have numbers of their own.
                return _REWRITTEN.get(name, _clamp)(*arguments, **keywords)
        if name == "full_like":
            return _number(float(arguments[1])).expand_as(arguments[0])
        return function(*(map(_number, arguments) if name in _TAKING_NUMBERS else arguments), **keywords)


class Float64Operators(nn.Module):
    """The same function as `network`, in operations that onnxruntime can run in float64."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, points: Tensor) -> Tensor:
        with Float64Mode():
            return self.network(points)
