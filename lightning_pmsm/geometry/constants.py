"""Small tensors of fixed numbers, made once for each device: on a GPU every new one is a copy from the host."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


def constant(values: Sequence[Any], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return `like.new_tensor(values)`, shared among all callers, who must not change it. Rows must be tuples."""
    return _cached_tensor(tuple(values), dtype or like.dtype, like.device)


@lru_cache(maxsize=1024)
def _cached_tensor(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
