"""How much memory there is, and how much has been used."""

import os
import sys
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor


def available_memory() -> int:
    """Return the bytes of free memory, within the container's limit if there is one."""
    available = int(psutil.virtual_memory().available)
    for limit in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdecimal():
            available = min(available, int(text))
    return available


def peak_memory() -> int:
    """Return the most bytes that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def keep_freed_memory() -> None:
    """Make glibc keep freed memory, which it returns to the system until a block this large has come and gone.

    Faulting those pages in again for every chunk of points costs up to a third of an Adam step.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")


def large_empty(size: int, like: Tensor) -> Tensor:
    """Return `like.new_empty(size)`. NumPy asks Linux for huge pages, whose first use is ten times as fast."""
    if not like.is_cpu:
        return like.new_empty(size)
    return torch.from_numpy(np.empty(size, like.new_empty(0).numpy().dtype))
