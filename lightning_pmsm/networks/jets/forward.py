"""Taylor-mode differentiation of a tanh network (Griewank and Walther, 2008), with its adjoint in the parameters."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from lightning_pmsm.networks.jets.activations import Activation, activation_for
from lightning_pmsm.networks.jets.tanh import AnyOrder
from lightning_pmsm.symbolic.basis import Basis


def _affine(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Apply a layer to a jet, of which only the value takes the bias."""
    if len(x) == 1:
        return linear(x, weight, bias)
    a = linear(x, weight)
    a[0].add_(bias)
    return a


class ForwardJets:
    """Derivatives carried forward through tanh layers as channels of one matrix product per layer."""

    def __init__(self, layers: list[nn.Linear], offset: Tensor, scale: Tensor, features: Tensor, basis: Basis) -> None:
        self._layers, self._offset, self._scale, self._features, self._basis = layers, offset, scale, features, basis
        self._maps = [(layer.weight, layer.bias) for layer in self._layers]
        self._tape: list[Activation] = []
        self._activation = activation_for(basis)

    @torch.no_grad()
    def evaluate(self, record: bool = False) -> Tensor:
        x, self._tape = self._features, []
        for weight, bias in self._maps[:-1]:
            activation = self._activation(_affine(x, weight, bias), self._basis)
            x = activation.output
            if record:
                self._tape.append(activation)
        jets = _affine(x, *self._maps[-1]).mul_(self._scale)
        jets[0].add_(self._offset)
        return jets

    def _backward(self, adjoint: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each layer's output adjoint (C, n, out) and input (C, n, in), from the last layer to the first."""
        adjoint = adjoint * self._scale
        for (weight, _), activation in zip(self._maps[:0:-1], self._tape[::-1], strict=True):
            yield adjoint, activation.output
            adjoint = activation.pull_back(adjoint @ weight)
        yield adjoint, self._features

    @torch.no_grad()
    def gradient(self, adjoint: Tensor) -> Tensor:
        parts: list[Tensor] = []
        for outer, x in self._backward(adjoint):
            parts += [outer[0].sum(0), (x.flatten(0, 1).T @ outer.flatten(0, 1)).T.flatten()]
        return torch.cat(parts[::-1])

    @torch.no_grad()
    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        end = out.shape[1]
        for outer, x in self._backward(adjoint):
            rows, columns = outer.shape[2], x.shape[2]
            out[:, end - rows : end] = outer[0]
            end -= rows * (columns + 1)
            block = out[:, end : end + rows * columns].unflatten(1, (rows, columns))
            if len(x) == 1:
                torch.mul(outer[0, :, :, None], x[0, :, None, :], out=block)
            else:
                block.copy_(torch.bmm(outer.permute(1, 2, 0), x.transpose(0, 1)))

    def forget(self) -> None:
        self._tape = []


class CorrectedJets(ForwardJets):
    """The jets of frozen layers plus their first-order `changes` δ. Their slopes in δ are those of the layers in θ."""

    def __init__(
        self,
        layers: list[nn.Linear],
        changes: list[nn.Linear],
        offset: Tensor,
        scale: Tensor,
        features: Tensor,
        basis: Basis,
    ) -> None:
        super().__init__(layers, offset, scale, features, basis)
        self._changes = changes

    @torch.no_grad()
    def evaluate(self, record: bool = False) -> Tensor:
        x, x_change, self._tape = self._features, None, []
        for layer, change in zip(self._layers, self._changes, strict=True):
            a, a_change = x @ layer.weight.T, x @ change.weight.T
            a[0].add_(layer.bias)
            a_change[0].add_(change.bias)
            if x_change is not None:
                a_change.flatten(0, 1).addmm_(x_change.flatten(0, 1), layer.weight.T)
            if layer is not self._layers[-1]:
                activation = AnyOrder(a, self._basis)
                x, x_change = activation.output, activation.push_forward(a_change)
                if record:
                    self._tape.append(activation)
        jets = (a + a_change) * self._scale
        jets[0].add_(self._offset)
        return jets
