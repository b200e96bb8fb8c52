"""Bessel's functions of a real argument, by SciPy. Like tables, they come with all their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra

_HIGHEST_ORDER = 200


@dataclass(frozen=True)
class Bessel:
    """J, Y, I or K, by the `kind` j, y, i or k."""

    kind: str
    order: float
    names: ClassVar[tuple[str, ...]] = ("x",)
    is_known: ClassVar[bool] = True
    has_poles: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """Its name on paper, such as J0."""
        return f"{self.kind.upper()}{self.order:g}"

    def evaluate(self, orders: tuple[int, ...], arguments: Sequence[Tensor | float]) -> Tensor:
        """Return its derivative of this order."""
        return cast(Tensor, _Derivative.apply(arguments[0], self, orders[0]))


class _Derivative(torch.autograd.Function):
    """A derivative of a Bessel function. Its slope is the next one, so autograd can take any order."""

    @staticmethod
    def forward(context: Any, x: Tensor, function: Bessel, order: int) -> Tensor:
        from scipy import special

        context.save_for_backward(x)
        context.function, context.order = function, order
        with np.errstate(all="ignore"):
            values = getattr(special, f"{function.kind}vp")(function.order, x.detach().cpu().double().numpy(), order)
        return torch.from_numpy(np.asarray(values)).to(x)

    @staticmethod
    def backward(context: Any, adjoint: Tensor) -> tuple[Tensor, None, None]:
        return adjoint * _Derivative.apply(*context.saved_tensors, context.function, context.order + 1), None, None


def bessel(kind: str, order: Expr, argument: Expr) -> Expr:
    """Apply a Bessel function of a constant order."""
    if not order.is_Number or abs(order) > _HIGHEST_ORDER:
        raise InputError(f"the order comes first, as in bessel{kind}(0, x), and is a constant up to {_HIGHEST_ORDER}")
    return algebra.table_call(Bessel(kind, float(order)), [argument])
