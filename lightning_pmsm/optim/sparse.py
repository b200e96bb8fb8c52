"""A Jacobian in blocks, for groups of parameters that each act on few rows, and its sparse Gram matrix."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_pmsm.networks.jets.interface import Block, Jets, LocalJets
from lightning_pmsm.optim.jacobians import Gram, weigh
from lightning_pmsm.optim.matrices import Solver, factorised, lower_gram
from lightning_pmsm.optim.world import World

_ITERATIONS = 10
"""More conjugate gradients make a Gauss-Newton step hardly any better."""

Pair = tuple[int, int]


class BlockJacobian:
    """For each group of parameters, it holds only the rows that the group acts on."""

    def __init__(self, rows: int, sizes: Sequence[int], template: Tensor) -> None:
        self._rows, self._sizes, self._template = rows, list(sizes), template
        self._written: list[list[Block]] = [[] for _ in sizes]

    def write(self, jets: Jets, adjoint: Tensor, first_row: int) -> None:
        for block in cast(LocalJets, jets).blocks(adjoint):
            self._written[block.group].append(block._replace(points=first_row + block.points))

    @cached_property
    def _blocks(self) -> list[Block]:
        """One block for each group, with every row at most once. Nothing is written once this has been asked for."""
        return [self._joined(group) for group in range(len(self._sizes))]

    def _joined(self, group: int) -> Block:
        parts, self._written[group] = self._written[group], []
        if len(parts) == 1:
            return parts[0]
        rows = torch.cat([self._template.new_empty(0, dtype=torch.long), *(part.points for part in parts)])
        by_columns = torch.cat([self._template.new_empty(self._sizes[group], 0), *(p.matrix.T for p in parts)], 1)
        distinct, places = rows.unique(return_inverse=True)
        if len(distinct) < len(rows):
            rows = distinct
            by_columns = by_columns.new_zeros(len(by_columns), len(rows)).index_add_(1, places, by_columns)
        return Block(group, rows, by_columns.T)

    def weigh_rows(self, weights: Tensor) -> None:
        for _, rows, matrix in self._blocks:
            weigh(matrix, weights[rows])

    def times(self, changes: Tensor) -> Tensor:
        product = changes.new_zeros(self._rows, *changes.shape[1:])
        for (_, rows, matrix), own in zip(self._blocks, changes.split(self._sizes), strict=True):
            product.index_add_(0, rows, matrix @ own)
        return product

    def transposed_times(self, sources: Tensor) -> Tensor:
        return torch.cat([matrix.T @ sources[rows] for _, rows, matrix in self._blocks])

    def gram(self, world: World) -> "BlockGram":
        places = self._template.new_full((len(self._sizes), self._rows), -1, dtype=torch.long)
        for group, rows, _ in self._blocks:
            places[group, rows] = torch.arange(len(rows), device=rows.device)
        acts = (places >= 0).to(torch.float32)
        coupled = world.total(acts @ acts.T).tril(-1).nonzero().tolist()
        matrices = [block.matrix for block in self._blocks]
        blocks = {(k, k): lower_gram(matrix) for k, matrix in enumerate(matrices)}
        for j, k in coupled:
            left, right = places[[j, k]][:, (acts[j] * acts[k]).nonzero()[:, 0]]
            blocks[j, k] = matrices[j].T.index_select(1, left) @ matrices[k].T.index_select(1, right).T
        world.total_each(list(blocks.values()))
        return BlockGram(blocks, self._sizes)

    def gram_for_steps(self, world: World, beside: Sequence[Tensor] = ()) -> Gram:
        blocks = {(group, group): lower_gram(matrix) for group, _, matrix in self._blocks}
        world.total_each([*blocks.values(), *beside])
        block_diagonal = BlockGram(blocks, self._sizes)
        return IterativeGram(lambda v: world.total(self.transposed_times(self.times(v))), block_diagonal)

    def dense(self) -> Tensor:
        whole = self._template.new_zeros(self._rows, sum(self._sizes))
        for (_, rows, matrix), columns in zip(self._blocks, whole.split(self._sizes, 1), strict=True):
            columns[rows] = matrix
        return whole


def elimination_order(count: int, coupled: Iterable[Pair]) -> dict[int, list[int]]:
    """Order the groups by least degree (Tinney and Walker, 1967), each with the later ones that it comes to touch."""
    neighbours: dict[int, set[int]] = {k: set() for k in range(count)}
    for j, k in coupled:
        neighbours[j] |= {k} - {j}
        neighbours[k] |= {j} - {k}
    order = {}
    while neighbours:
        group = min(neighbours, key=lambda k: len(neighbours[k]))
        order[group] = later = sorted(neighbours.pop(group))
        for k in later:
            neighbours[k] = (neighbours[k] | set(later)) - {k, group}
    return order


class _Column(NamedTuple):
    """A group's part of a Cholesky factor: its triangle U, and beside it the blocks of the `later` groups."""

    group: int
    triangle: Tensor
    later: list[int]
    panel: Tensor


class BlockGram:
    """The nonzero blocks (j, k), j ≥ k, of JᵀJ, for a block Cholesky factorisation. Diagonal ones are triangles."""

    iterates = False

    def __init__(self, blocks: Mapping[Pair, Tensor], sizes: list[int]) -> None:
        self._blocks, self._sizes, self._order = blocks, sizes, elimination_order(len(sizes), blocks)
        self.diagonal = torch.cat([blocks[k, k].diagonal() for k in range(len(sizes))])

    def solver(self, shift: Tensor, waits: bool = True) -> Solver | None:
        left, factor = {pair: block.clone() for pair, block in self._blocks.items()}, []
        for k, own in enumerate(shift.split(self._sizes)):
            left[k, k].diagonal().add_(own)
        for group, later in self._order.items():
            if (triangle := factorised(left.pop((group, group)), waits)) is None:
                return None
            beside = [left.pop((j, group)) if j > group else left.pop((group, j)).T for j in later]
            panel = torch.linalg.solve_triangular(triangle, torch.cat([triangle[:0], *beside]), upper=True, left=False)
            parts = dict(zip(later, panel.split([self._sizes[j] for j in later]) if later else (), strict=True))
            for k, j in itertools.combinations_with_replacement(later, 2):
                if j == k:
                    left[k, k].sub_(lower_gram(parts[k].T))
                elif (j, k) in left:
                    left[j, k].addmm_(parts[j], parts[k].T, alpha=-1)
                else:
                    left[j, k] = (parts[j] @ parts[k].T).neg_()
            factor.append(_Column(group, triangle, later, panel))
        return partial(self._solve, factor)

    def factor(self, shift: Tensor) -> None:
        """As one matrix it would be too large."""

    def _solve(self, factor: list[_Column], right: Tensor) -> Tensor:
        whole = right.reshape(len(right), -1).clone()
        parts, solve = whole.split(self._sizes), torch.linalg.solve_triangular
        for group, triangle, later, panel in factor:
            parts[group].copy_(solve(triangle.T, parts[group], upper=False))
            if later:
                updates = (panel @ parts[group]).split([self._sizes[j] for j in later])
                torch._foreach_sub_([parts[j] for j in later], updates)
        for group, triangle, later, panel in reversed(factor):
            if later:
                parts[group].addmm_(panel.T, torch.cat([parts[j] for j in later]), alpha=-1)
            parts[group].copy_(solve(triangle, parts[group], upper=True))
        return whole.reshape(right.shape)


class IterativeGram:
    """A Gram matrix that is known by its `product` with a vector, and by its `diagonal_blocks`.

    It solves (JᵀJ + λ) v = b by conjugate gradients (Hestenes and Stiefel, 1952) with a block Jacobi preconditioner.
    """

    iterates = True

    def __init__(self, product: Callable[[Tensor], Tensor], diagonal_blocks: BlockGram) -> None:
        self._product, self._blocks, self.diagonal = product, diagonal_blocks, diagonal_blocks.diagonal

    def solver(self, shift: Tensor, waits: bool = True) -> Solver | None:
        by_blocks = self._blocks.solver(shift, waits)
        return by_blocks and partial(self._solve, shift, by_blocks)

    def factor(self, shift: Tensor) -> None:
        """It is never factorised."""

    def _solve(self, shift: Tensor, by_blocks: Solver, right: Tensor) -> Tensor:
        solution, direction, last = torch.zeros_like(right), torch.zeros_like(right), right.new_ones(())
        for _ in range(_ITERATIONS):
            preconditioned = by_blocks(right)
            size = right @ preconditioned
            direction, last = preconditioned + (size / last).nan_to_num(0, 0, 0) * direction, size
            image = self._product(direction) + shift * direction
            length = (size / (direction @ image)).nan_to_num(0, 0, 0)
            solution, right = solution + length * direction, right - length * image
        return solution
