"""Taylor-mode differentiation of a tanh network (Griewank and Walther, 2008), with its adjoint in the parameters."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.jets.activations import Activation, activation_for
from lightning_pmsm.networks.jets.tanh import AnyOrder
from lightning_pmsm.symbolic.basis import Basis

_MOST_SUMMED_CHANNELS = 9
"""On a CPU, a layer's Jacobian is summed channel by channel up to so many. With more, a batched product is faster."""


def _affine(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Apply a layer to a jet (C, in, n), of which only the value takes the bias."""
    a = torch.bmm(weight.expand(len(x), -1, -1), x)
    a[0].add_(bias[:, None])
    return a


def _write_products(outer: Tensor, x: Tensor, out: Tensor) -> None:
    """Write the sum over the channels of outer (C, H, n) times x (C, I, n), point by point, to `out` (H, I, n)."""
    if len(x) > _MOST_SUMMED_CHANNELS or x.device.type != "cpu":
        out.copy_(torch.bmm(outer.permute(2, 1, 0), x.permute(2, 0, 1)).permute(1, 2, 0))
        return
    (left, right), *others = zip(outer[:, :, None].unbind(), x.unbind(), strict=True)
    torch.mul(left, right, out=out)
    for left, right in others:
        out.addcmul_(left, right)


class ForwardJets:
    """A layer maps every derivative α at once: a_α = W x_α, with the bias for the value, and then by tanh.py.

    Within, a jet is (C, units, n). The layers are narrow, so operations are several times faster with the points last.
    """

    def __init__(self, layers: list[nn.Linear], offset: Tensor, scale: Tensor, features: Tensor, basis: Basis) -> None:
        self._offset, self._scale, self._basis = offset, scale, basis
        self._features = features.mT.contiguous()
        self._maps = [(layer.weight, layer.bias) for layer in layers]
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
        return self._fields(_affine(x, *self._maps[-1]))

    def _fields(self, output: Tensor) -> Tensor:
        output.mul_(self._scale[:, None])[0].add_(self._offset[:, None])
        return output.mT.detach()

    def _backward(self, adjoint: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each layer's output adjoint (C, out, n) and input (C, in, n), from the last layer to the first."""
        adjoint = (adjoint * self._scale).mT.contiguous()
        for (weight, _), activation in zip(self._maps[:0:-1], self._tape[::-1], strict=True):
            yield adjoint, activation.output
            adjoint = activation.pull_back(torch.bmm(weight.T.expand(len(adjoint), -1, -1), adjoint))
        yield adjoint, self._features

    @torch.no_grad()
    def in_inputs(self, adjoint: Tensor) -> Tensor:
        """Return the gradient (C, n, I) of Σ adjoint * jets in the jets of the inputs."""
        *_, (outer, _) = self._backward(adjoint)
        return outer.mT @ self._maps[0][0]

    @torch.no_grad()
    def gradient(self, adjoint: Tensor) -> Tensor:
        parts: list[Tensor] = []
        for outer, x in self._backward(adjoint):
            parts += [outer[0].sum(1), torch.bmm(outer, x.mT).sum(0).flatten()]
        return torch.cat(parts[::-1])

    @torch.no_grad()
    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        by_parameter, end = out.T, out.shape[1]
        for outer, x in self._backward(adjoint):
            units, inputs = outer.shape[1], x.shape[1]
            by_parameter[end - units : end] = outer[0]
            end -= units * (inputs + 1)
            _write_products(outer, x, by_parameter[end : end + units * inputs].unflatten(0, (units, inputs)))

    @torch.no_grad()
    def summed_jacobian(self, adjoint: Tensor, runs: int) -> Tensor:
        """Return `gradient` (runs, P) for each of so many equal runs of the points."""
        parts: list[Tensor] = []
        for outer, x in self._backward(adjoint):
            outer, x = (jet.unflatten(2, (runs, -1)).transpose(1, 2) for jet in (outer, x))
            parts += [outer[0].sum(2), (outer @ x.mT).sum(0).flatten(1)]
        return torch.cat(parts[::-1], 1)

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
        self._changes = [(change.weight, change.bias) for change in changes]
        self._moved: Tensor | None = None

    def change_inputs(self, moved: Tensor) -> None:
        """Add a first-order change (C, n, I) of the inputs."""
        self._moved = moved.mT if moved.any() else None

    @torch.no_grad()
    def evaluate(self, record: bool = False) -> Tensor:
        if self._moved is None and not any(tensor.any() for change in reversed(self._changes) for tensor in change):
            return super().evaluate(record)
        a, a_change = _affine(self._features, *self._maps[0]), _affine(self._features, *self._changes[0])
        if self._moved is not None:
            a_change += self._maps[0][0] @ self._moved
        self._tape = []
        for (weight, bias), change in zip(self._maps[1:], self._changes[1:], strict=True):
            activation = AnyOrder(a, self._basis)
            x, x_change = activation.output, activation.push_forward(a_change)
            a = _affine(x, weight, bias)
            a_change = _affine(x, *change).baddbmm_(weight.expand(len(x), -1, -1), x_change)
            if record:
                self._tape.append(activation)
        return self._fields(a + a_change)
