"""The choice of code that carries jets through tanh: the operations of tanh.py, or loops fused by torch.compile."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from lightning_pmsm.networks.jets.tanh import AnyOrder, SecondOrder, rules_of
from lightning_pmsm.symbolic.basis import Basis

_COMPILING = ContextVar("compiling", default=False)


class Activation(Protocol):
    """The tanh of a jet (C, H, n), which it may overwrite."""

    output: Tensor

    def pull_back(self, adjoint: Tensor) -> Tensor:
        """Return the adjoint of the input jet from the adjoint of `output`, which may be overwritten."""


def activation_for(basis: Basis) -> Callable[[Tensor, Basis], Activation]:
    """Return the fastest activation that can carry this basis. Values alone leave nothing to fuse."""
    if _COMPILING.get() and len(basis) > 1:
        return Fused
    return AnyOrder if any(k > 2 for _, k, _ in rules_of(basis)) else SecondOrder


@contextmanager
def compiled_activations() -> Iterator[None]:
    """Make the jets that are created within this context use `Fused`."""
    token = _COMPILING.set(True)
    try:
        yield
    finally:
        _COMPILING.reset(token)


class Fused:
    """An activation with one compiled loop each way. A basis is compiled on first use, for any points and units."""

    def __init__(self, a: Tensor, basis: Basis) -> None:
        self._loops, self._a, self._h = _loops(basis, a.dtype, a.device), a.flatten(1), a[0].tanh().view(1, -1)
        self.output = self._loops.forward(self._h, self._a).view_as(a)

    def pull_back(self, adjoint: Tensor) -> Tensor:
        return self._loops.backward(self._h, self._a, adjoint.flatten(1)).view_as(adjoint)


class _Loops(NamedTuple):
    forward: Callable[[Tensor, Tensor], Tensor]
    backward: Callable[[Tensor, Tensor, Tensor], Tensor]


def _through_tanh(h: Tensor, slopes: Sequence[Tensor], basis: Basis) -> list[Tensor]:
    """Apply Faà di Bruno's formula with nothing in place, given tanh of the value and the other channels."""
    rules, sigmas = rules_of(basis), [h, 1 - h * h]
    for m in range(1, max((k for _, k, _ in rules), default=1)):
        sigmas.append(sum((-math.comb(m, j) * sigmas[j] * sigmas[m - j] for j in range(1, m + 1)), -h * sigmas[m]))
    output = [h, *(sigmas[1] * slope for slope in slopes)]
    for c, k, products in rules:
        q = sum(weight * math.prod(slopes[f - 1] for f in factors) for weight, factors in products)
        output[c] = output[c] + sigmas[k] * q
    return output


@lru_cache(maxsize=64)
def _loops(basis: Basis, dtype: torch.dtype, device: torch.device) -> _Loops:
    """Compile a basis's loops. Tracing gives each its own code, as torch.compile keeps few variants of a function."""
    from torch.fx.experimental.proxy_tensor import make_fx

    through = partial(_through_tanh, basis=basis)

    def forward(h: Tensor, a: Tensor) -> Tensor:
        return torch.stack(through(h[0], a.unbind()[1:]))

    def backward(h: Tensor, a: Tensor, adjoint: Tensor) -> Tensor:
        of_h, of_slopes = torch.func.vjp(through, h[0], a.unbind()[1:])[1](list(adjoint.unbind()))
        return torch.stack([of_h * (1 - h[0] * h[0]), *of_slopes])

    def compiled(function: Callable[..., Tensor], *channels: int) -> Callable[..., Tensor]:
        examples = [torch.zeros(c, len(basis) + 1, dtype=dtype, device=device) for c in channels]
        return torch.compile(make_fx(function, tracing_mode="symbolic")(*examples), dynamic=True, fullgraph=True)

    return _Loops(compiled(forward, 1, len(basis)), compiled(backward, 1, len(basis), len(basis)))
