"""How the ranks of a fit sum their tensors."""

import socket
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import torch
from lightning import Trainer
from torch import Tensor

from lightning_pmsm.optim.world import World

_BUFFER_BYTES = 2**23
_PATIENCE_SECONDS = 1800
"""As long as torch's process group waits."""
_RANK_BYTES = 4


def world_of(trainer: Trainer) -> World:
    """The trainer's ranks, all of which must ask at once."""
    if trainer.world_size == 1:
        return World()
    world = World(trainer.global_rank, trainer.world_size, _group_total)
    if trainer.strategy.root_device.type == "cpu" and trainer.num_nodes == 1 and hasattr(socket, "AF_UNIX"):
        return over_sockets(world, trainer.strategy.broadcast)
    return world


def _group_total(tensor: Tensor) -> Tensor:
    """Over torch's process group. Lightning's `reduce` would wait at a barrier first."""
    torch.distributed.all_reduce(tensor)
    return tensor


def over_sockets(world: World, broadcast: Callable[[str], str]) -> World:
    """The same CPU ranks with sums through Unix sockets, or unchanged if one of them cannot connect.

    A step needs some twenty sums. Gloo hands each to threads of its own, which wait a millisecond for a free core.
    """
    with tempfile.TemporaryDirectory() as folder, ExitStack() as unless_kept:
        mine, ready = unless_kept.enter_context(socket.socket(socket.AF_UNIX)), False
        mine.settimeout(_PATIENCE_SECONDS)
        address = str(Path(folder, "ranks"))
        if world.rank == 0:
            with suppress(OSError):
                mine.bind(address)
                mine.listen(world.size)
                ready = True
        address = broadcast(address)
        if world.rank:
            with suppress(OSError):
                mine.connect(address)
                mine.sendall(world.rank.to_bytes(_RANK_BYTES))
                ready = True
        if not all(world.each(ready, torch.empty(0))):
            return world
        if world.rank:
            unless_kept.pop_all()
            return replace(world, total=_SocketTotal([mine], adds=False))
        peers = [mine.accept()[0] for _ in range(world.size - 1)]
        return replace(world, total=_SocketTotal(sorted(peers, key=lambda peer: peer.recv(_RANK_BYTES)), adds=True))


class _SocketTotal:
    """The other ranks send to the first, which adds in their order and answers."""

    def __init__(self, peers: list[socket.socket], adds: bool) -> None:
        self._peers, self._adds, self._room = peers, adds, torch.empty(0, dtype=torch.uint8)
        for peer in peers:
            peer.settimeout(_PATIENCE_SECONDS)
            with suppress(OSError):  # some systems refuse what others cap
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
            weakref.finalize(self, peer.close)

    def __call__(self, tensor: Tensor) -> Tensor:
        if not tensor.numel():
            return tensor
        flat = tensor.detach().view(-1)
        try:
            if self._adds:
                self._add_others(flat)
            for peer in self._peers:
                peer.sendall(_bytes_of(flat))
            if not self._adds:
                _receive(self._peers[0], flat)
        except OSError as error:
            raise RuntimeError(f"another rank has ended or does not answer: {error}") from None
        return tensor

    def _add_others(self, flat: Tensor) -> None:
        if len(self._room) < flat.nbytes:
            self._room = self._room.new_empty(flat.nbytes)
        theirs = self._room[: flat.nbytes].view(flat.dtype)
        for peer in self._peers:
            _receive(peer, theirs)
            flat += theirs


def _bytes_of(flat: Tensor) -> memoryview:
    return flat.numpy().data.cast("B")


def _receive(peer: socket.socket, flat: Tensor) -> None:
    rest = _bytes_of(flat)
    while len(rest):
        if not (count := peer.recv_into(rest)):
            raise ConnectionError("it closed the connection")
        rest = rest[count:]
