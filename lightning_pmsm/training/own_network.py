"""What a user's own solution network must satisfy."""

import torch
from torch import nn

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.geometry.axes import at_random_times
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.jets.interface import trainable
from lightning_pmsm.problem.problem import Problem


@torch.no_grad()
def require_usable(network: nn.Module, problem: Problem) -> nn.Module:
    """Return the network, if it maps each row of points to the fields and is periodic where the problem is."""
    if not trainable(network):
        raise InputError("the network has no trainable parameters")
    if problem.unknowns:
        raise InputError("a problem with unknowns needs the built-in network; leave out network=")
    random = Random("own network", template=trainable(network)[0].detach())
    points = at_random_times(problem.box.sample(7, random), problem.span, random)
    contract = (
        f"the network must map points of shape (7, {len(problem.coordinates)}) to shape (7, {len(problem.real_fields)})"
    )
    try:
        values = network(points)
    except RuntimeError as error:
        raise InputError(f"{contract}, but failed: {shorten(error, 200)}") from error
    if values.shape != (7, len(problem.real_fields)):
        raise InputError(f"{contract}, but returned shape {tuple(values.shape)}")
    slack = 1e-5 * (values.max() - values.min()).item()
    if not torch.allclose(network(points[:3]), values[:3], atol=slack):
        raise InputError("the network must treat each row by itself, the same every time: no dropout or batch norm")
    for axis, periodic in enumerate(problem.box.periodic):
        shifted = points.clone()
        shifted[:, axis] += problem.box.lengths[axis]
        if periodic and not torch.allclose(network(shifted), values, atol=slack):
            name = problem.box.names[axis]
            raise InputError(
                f"the axis {name} is periodic, but the network is not; feed it the sine and cosine of {name}"
            )
    return network
