"""A second device for a machine without a GPU. It computes with CPU tensors, and refuses to mix with them as CUDA does.

Installing it changes torch for the whole process, so tests do that in a process of their own.
"""

from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

NAME = "standin"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
aten = torch.ops.aten
COPIES = {"copy_.default", "_to_copy.default"}
# These take their indices from the CPU on any device.
INDEXING = {"index.Tensor", "index_put_.default", "index_put.default", "_index_put_impl_.default"}
# These bring a number to the host.
WAITING = {"_local_scalar_dense.default", "nonzero.default"}
FACTORIES = (
    *("empty.memory_format", "empty_strided", "zeros", "ones", "full", "eye", "eye.m", "scalar_tensor"),
    *("arange", "arange.start", "arange.start_step", "linspace", "triu_indices"),
)

# Of "operations" other than views, of "reads" to the host, for which a GPU would have to wait, and of "uploads".
counts = Counter()
_libraries, _known, _device = [], {}, None


class OnDevice(torch.Tensor):
    """A tensor on the stand-in, whose numbers are in the CPU tensor ``numbers``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"can't convert a {NAME} tensor to numpy; use Tensor.cpu() first")

    def __repr__(self):
        return f"OnDevice({self.numbers})"


def _run(operation, args, kwargs):
    name = operation.__name__
    if name not in _known:
        _known[name] = operation._op, operation.is_view, operation._schema.is_mutable
    compute, is_view, writes = _known[name]
    counts["operations"] += not is_view
    if name in COPIES:
        counts["uploads"] += type(args[1 if writes else 0]) is not OnDevice
    else:
        _check_devices(operation, [args[0], *args[2:]] if name in INDEXING else args, writes)
    result = compute(*map(_on_the_cpu, args), **{key: _on_the_cpu(value) for key, value in kwargs.items()})
    if writes:
        reshapes = torch.Tag.inplace_view in operation.tags
        return return_and_correct_aliasing(operation, args, kwargs, args[0]) if reshapes else kwargs.get("out", args[0])
    leaves = kwargs.get("device") is not None and kwargs["device"].type != NAME
    if leaves or name in WAITING:
        counts["reads"] += 1
    return result if leaves else _on_the_device(result)


def _on_the_cpu(value):
    if (kind := type(value)) is OnDevice:
        return value.numbers
    if kind is list or kind is tuple:
        return list(map(_on_the_cpu, value))
    return torch.device("cpu") if kind is torch.device and value.type == NAME else value


def _on_the_device(value):
    if isinstance(value, torch.Tensor):
        return _wrapped(value)
    return type(value)(map(_on_the_device, value)) if isinstance(value, list | tuple) else value


def _wrapped(numbers):
    # Torch cannot make a view of a subclass into an inference tensor. Its public switch is slow.
    with torch._C._InferenceMode(False):
        layout = numbers.shape, numbers.stride(), numbers.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(OnDevice, *layout, dtype=numbers.dtype, device=_device)
    tensor.numbers = numbers
    return tensor


def _check_devices(operation, operands, writes=False):
    for place, operand in enumerate(operands):
        if type(operand) is list:
            _check_devices(operation, operand)
        # A CPU tensor without dimensions counts as a number, unless it is written to.
        elif type(operand) in (torch.Tensor, torch.nn.Parameter) and (operand.ndim or (writes and not place)):
            raise RuntimeError(f"{operation} expected all tensors on one device, but found {NAME} and {operand.device}")


def install():
    """Register the device, and return it."""
    global _device
    if _device is not None:
        return _device
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    library = torch.library.Library("aten", "IMPL")
    _libraries.append(library)
    for name in FACTORIES:
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        library.impl(name, lambda *args, _operation=operation, **kwargs: _run(_operation, args, kwargs), "PrivateUse1")

    # torch.tensor(..., device=...) copies without asking a subclass.
    def copy(source, target, non_blocking=False):
        counts["uploads"] += type(source) is not OnDevice
        _on_the_cpu(target).copy_(_on_the_cpu(source))
        return target

    library.impl("_copy_from", copy, "PrivateUse1")
    _device = torch.device(NAME, 0)
    return _device
