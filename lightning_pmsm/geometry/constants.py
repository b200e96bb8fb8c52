"""Sparing a GPU its waits and calls. Small tensors of fixed numbers are made once, as each is a copy from the host."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

_MORE_ON_A_GPU = 64


def constant(values: Sequence[Any], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return `like.new_tensor(values)`, shared among all callers, who must not change it. Rows must be tuples."""
    return _cached_tensor(tuple(values), dtype or like.dtype, like.device)


@lru_cache(maxsize=1024)
def _cached_tensor(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def sent(values: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return `values.to(like)` for values on the CPU, without waiting for a GPU to finish its earlier work."""
    return values.to(like.device, dtype or like.dtype, non_blocking=not (like.is_cpu or like.is_mps))


def at_once(count: int, like: Tensor) -> int:
    """Return how many things to take at once, if so many suit a CPU's cache. A GPU gains by fewer calls."""
    return count if like.is_cpu else _MORE_ON_A_GPU * count
