"""The damped least-squares problems of one Gauss-Newton step, which share a matrix and its factor."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from lightning_pmsm.optim.jacobians import DenseGram, DenseJacobian, Gram, Jacobian, Workspace
from lightning_pmsm.optim.matrices import Solver, lower_gram
from lightning_pmsm.optim.objective import Objective

_DUAL_FROM = 1.25
"""The dual form is used above this many parameters for each row."""


class NormalEquations(ABC):
    """For any rows b and pull p, they give the x that minimises ‖b - J x‖² + λ‖x - p‖² over all processes."""

    gram: Gram
    _source: Tensor
    """That of the residuals."""

    def __init__(self, objective: Objective, residuals: Tensor, jacobian: Jacobian) -> None:
        self._world, self.residuals, self.jacobian = objective.world, residuals, jacobian
        self._assemble(objective)
        self.loss = objective.losses.sum()

    def factorise(self, damping: Tensor) -> bool:
        """Use this λ from now on, and tell whether the matrix may be positive definite. If it is not, x is NaN."""
        self._inverse: Solver = torch.zeros_like  # The last factor is freed before the next is made.
        inverse, self._damping = self.gram.solver(damping, waits=False), damping
        self._inverse = inverse or self._inverse
        return inverse is not None

    def summed(self, rows: Tensor, *others: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Return the source that stands for the rows b, and the squared norms of others. The processes meet once."""
        source, squares = self._source_of(rows), [other @ other for other in others]
        self._world.total_each([source, *squares])
        return source, tuple(squares)

    def velocity(self, pull: Tensor) -> Tensor:
        """Return x for the residuals."""
        return self.solved(self._source, pull)

    @abstractmethod
    def solved(self, source: Tensor, pull: Tensor) -> Tensor:
        """Return x for a source."""

    @abstractmethod
    def _assemble(self, objective: Objective) -> None:
        """Make the Gram matrix and the residuals' source, and sum the objective's losses over the processes."""

    @abstractmethod
    def _source_of(self, rows: Tensor) -> Tensor:
        """Return this process's part of a source."""


class _Primal(NormalEquations):
    """x = (JᵀJ + λ)⁻¹ (Jᵀb + λ p)."""

    def _assemble(self, objective: Objective) -> None:
        self._source = self._source_of(self.residuals)
        self.gram = self.jacobian.gram_for_steps(self._world, [self._source, objective.losses])

    def _source_of(self, rows: Tensor) -> Tensor:
        return self.jacobian.transposed_times(rows)

    def solved(self, source: Tensor, pull: Tensor) -> Tensor:
        return self._inverse(torch.addcmul(source, self._damping, pull))


class _Dual(NormalEquations):
    """x = p + Jᵀ (JJᵀ + λ)⁻¹ (b - J p), for one process with fewer rows than parameters."""

    def _assemble(self, objective: Objective) -> None:
        self._source, self.gram = self.residuals, DenseGram(lower_gram(self.jacobian.dense().T))

    def _source_of(self, rows: Tensor) -> Tensor:
        return rows

    def solved(self, source: Tensor, pull: Tensor) -> Tensor:
        return pull + self.jacobian.transposed_times(self._inverse(source - self.jacobian.times(pull)))


def normal_equations(objective: Objective, room: Workspace) -> NormalEquations:
    """Linearise an objective, in the form that has the smaller matrix."""
    residuals, jacobian = objective.linearise(room=room)
    is_wide = isinstance(jacobian, DenseJacobian) and _DUAL_FROM * len(residuals) < jacobian.dense().shape[1]
    return (_Dual if is_wide and objective.world.size == 1 else _Primal)(objective, residuals, jacobian)
