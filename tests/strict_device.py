"""An imitation of a GPU for machines without one.

Its tensors keep their numbers in CPU memory, but report a device of their own and raise where CUDA would: when they
meet a CPU tensor, when NumPy asks for them, and in the operations that have no deterministic CUDA kernel. Torch cannot
unregister a device, so `install` belongs in a process of its own. Neither CUDA's rounding nor NCCL is imitated.

`counts` has the `operations` that a GPU would launch, which views are not, and the times that the host `waits` for it.
"""

from collections import Counter

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._mode_utils import no_dispatch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
NAME = "strict"
CPU = torch.device("cpu")

TRANSFERS = {aten.copy_.default, aten._to_copy.default, aten._foreach_copy_.default}
INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}
NEVER_DETERMINISTIC = {aten.median.dim, aten.nanmedian.dim, aten.histc.default, aten.put_.default}
FACTORIES = ["empty.memory_format", "empty_strided", "eye", "eye.m", "linspace"]
FACTORIES += ["arange", "arange.start", "arange.start_step"]
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_dim", "unique_consecutive"}
WAITING |= {"_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "linalg_lstsq", "linalg_pinv", "bincount"}
counts = Counter()
_kept_alive = []


class DeviceTensor(torch.Tensor):
    """A tensor on the strict device, whose numbers are those of the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = cls._make_wrapper_subclass(cls, host.shape, device=torch.device(NAME, 0), **layout)
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    def __format__(self, specification):
        return format(self.host, specification)

    def tolist(self):
        counts["waits"] += 1
        return self.host.tolist()

    def __reduce_ex__(self, protocol):
        """A checkpoint holds plain tensors, as one from a GPU does once it is mapped to the CPU."""
        return self.host.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = memo[id(self)] = DeviceTensor(self.host.clone()).requires_grad_(self.requires_grad)
        copy._is_param = getattr(self, "_is_param", False)
        return copy

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        keywords = keywords or {}
        tensors = list(_tensors_in([arguments, list(keywords.values())]))
        _require_one_device(operation, arguments, tensors)
        _require_determinism(operation, arguments)
        _count(operation, arguments, keywords, tensors)
        destination = keywords.get("device")
        keywords = {key: CPU if key == "device" and value else _on_host(value) for key, value in keywords.items()}
        result = operation(*_on_host(arguments), **keywords)
        if destination is not None and destination.type != NAME:
            return result
        if operation is aten.copy_.default:
            return arguments[0]
        written = [t for t in tensors if isinstance(t, DeviceTensor)] if operation._schema.is_mutable else []
        return _on_device(result, written)


def _count(operation, arguments, keywords, tensors):
    """The host waits for a result of unknown size, for any copy to it, and for a blocking one from it."""
    name, on_host = operation.overloadpacket.__name__, [t for t in tensors if not isinstance(t, DeviceTensor)]
    masked = operation in INDEXING and any(t.dtype == torch.bool for t in _tensors_in(arguments[1]))
    blocks = not (keywords.get("non_blocking") or (operation is aten.copy_.default and arguments[2:] == (True,)))
    to_host = operation is aten._to_copy.default and keywords.get("device") == CPU
    from_host = any(t.dim() for t in on_host) and blocks
    counts["operations"] += not (operation.is_view or "empty" in name or name == "_unsafe_view")
    counts["waits"] += name in WAITING or masked or to_host or from_host


def _tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _on_host(value):
    if isinstance(value, list | tuple):
        return [_on_host(item) for item in value]
    return value.host if isinstance(value, DeviceTensor) else value


def _on_device(value, written):
    """An operation's result. One that wrote into an argument gives that argument, which may have been resized."""
    if isinstance(value, list | tuple):
        return type(value)(_on_device(item, written) for item in value)
    if not isinstance(value, torch.Tensor):
        return value
    for tensor in written:
        if tensor.host is value:
            if (tensor.shape, tensor.stride()) != (value.shape, value.stride()):
                with no_dispatch():
                    tensor.data = DeviceTensor(value)
            return tensor
    return DeviceTensor(value)


def _require_one_device(operation, arguments, tensors):
    """CUDA takes a CPU tensor only in a copy, as an index, or as a scalar that is read."""
    if operation in TRANSFERS:
        return
    indices = arguments[1] if operation in INDEXING and isinstance(arguments[0], DeviceTensor) else []
    strangers = [t for t in tensors if not isinstance(t, DeviceTensor) and not any(t is index for index in indices)]
    overwritten = operation._schema.is_mutable and strangers and strangers[0] is arguments[0]
    if any(t.dim() for t in strangers) or (overwritten and operation is not aten.fill_.Tensor):
        raise RuntimeError(f"{operation} was given tensors on both {NAME}:0 and cpu")


def _require_determinism(operation, arguments):
    """These are the refusals that the documentation of torch.use_deterministic_algorithms lists for CUDA."""
    sums_floats = operation is aten.cumsum.default and arguments[0].is_floating_point()
    if torch.are_deterministic_algorithms_enabled() and (sums_floats or operation in NEVER_DETERMINISTIC):
        raise RuntimeError(f"{operation} has no deterministic implementation")


def _factory(name):
    packet, _, overload = name.partition(".")
    operation = getattr(getattr(aten, packet), overload or "default")

    def made(*arguments, **keywords):
        counts["operations"] += "empty" not in name
        return DeviceTensor(operation(*arguments, **keywords | {"device": CPU}))

    return made


def _copy_from(source, target, non_blocking=False):
    counts.update(operations=1, waits=not non_blocking)
    _on_host(target).copy_(_on_host(source))
    return target


def install():
    """Register the device, and make every Trainer with a single device train on it."""
    _setup_privateuseone_for_python_backend(NAME)
    kernels = torch.library.Library("aten", "IMPL")
    for name in FACTORIES:
        kernels.impl(name, _factory(name), "PrivateUse1")
    kernels.impl("_copy_from", _copy_from, "PrivateUse1")
    _kept_alive.append(kernels)
    SingleDeviceStrategy.root_device = property(lambda self: torch.device(NAME, 0), lambda self, device: None)
    CPUAccelerator.setup_device = lambda self, device: None
