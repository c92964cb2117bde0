"""A second torch device for tests. It computes on the CPU, and keeps CUDA's rules.

Importing this registers a backend, which cannot be undone, so only a worker process does.

The rules: an operation takes tensors of one device, apart from CPU scalars in elementwise
operations and CPU indices. NumPy cannot read the device. A generator serves its own device.
Matrices of integers cannot be multiplied, and float32 ones are rounded to TF32 if that is allowed.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import torch
from pytorch_lightning.accelerators import AcceleratorRegistry, CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy, StrategyRegistry
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "testgpu"
_setup_privateuseone_for_python_backend(NAME)
# In the device's own thread, an error would end the process. inference_mode(False) turns that
# thread back on, so each pass turns it off.
_in_this_thread = torch.autograd.set_multithreading_enabled(False)
torch.autograd._engine_run_backward = _in_this_thread(torch.autograd._engine_run_backward)
DEVICE, CPU = torch.device(NAME, 0), torch.device("cpu")
TRAINER = {"accelerator": NAME, "strategy": NAME}  #: the arguments that put a fit on it

_MARK = 2**63  # in the seed of the device's generators; torch drops their class on the way here
_FACTORIES = (
    *("empty", "empty_strided", "zeros", "ones", "full", "scalar_tensor", "eye", "arange"),
    *("linspace", "rand", "randn", "randint", "randperm", "triu_indices", "tril_indices"),
)
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmm_", "baddbmm", "baddbmm_", "addmv"}
_TAKE_SCALARS = {"fill", "fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_"}
_TAKE_SCALARS |= {"where", "linspace", "floor_divide", "rsub"}
#: The host waits for these, as it needs their value, their result's shape or their error code.
_WAITS = {
    *("_local_scalar_dense", "equal", "allclose", "is_nonzero", "item", "nonzero", "bincount"),
    *("masked_select", "_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"),
}


@dataclass
class Usage:
    """What ran since `watched` began. Waits and uploads are counted by the package's line."""

    operations: int = 0  #: on the device, views apart
    values: int = 0  #: that those gave
    host_values: int = 0  #: the same on the CPU, if asked for
    waits: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)

    @property
    def share(self):
        """Of all values, those that the device computed."""
        return self.values / (self.values + self.host_values)


_usages = []


def _count(kind):
    frame = sys._getframe() if _usages else None
    while frame and "dml_lightning" not in frame.f_globals.get("__name__", ""):
        frame = frame.f_back
    for usage in _usages:
        getattr(usage, kind)[frame and f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1


class DeviceTensor(Tensor):
    """It says that it is on `DEVICE`, and keeps its numbers in `memory`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, memory):
        layout = {"strides": memory.stride(), "storage_offset": memory.storage_offset()}
        with torch.inference_mode(memory.is_inference()):
            made = cls._make_wrapper_subclass(
                cls, memory.shape, dtype=memory.dtype, device=DEVICE, **layout
            )
        made.memory = memory
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **kwargs or {})

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy.")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"DeviceTensor({self.memory})"

    def __format__(self, spec):
        return format(self.memory, spec)

    def __reduce_ex__(self, protocol):
        """A file holds it as it holds a CUDA tensor that is read with map_location="cpu"."""
        return self.memory.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)


def _run(operation, *args, **kwargs):
    name, given = operation.overloadpacket.__name__, _tensors([*args, *kwargs.values()])
    leaves = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    _check(operation, name, args, kwargs, [each for each in given if each.is_cpu])
    if leaves or name in _WAITS or (name in _INDEXING and _has_mask(args[1])):
        _count("waits")
    inner, options = _mapped(_memory, args), {k: _mapped(_memory, v) for k, v in kwargs.items()}
    options |= {"device": CPU} if options.get("device") is not None else {}
    if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        inner = (*inner[:-2], *map(_as_tf32, inner[-2:]))
    with torch._C._DisableTorchDispatch():
        result = operation(*inner, **options)
    if leaves:
        return result
    for usage in _usages if not operation.is_view else ():
        usage.operations += 1
        usage.values += sum(each.numel() for each in _tensors(result))
    written = {id(_memory(each)): each for each in given}
    written = written if operation._schema.is_mutable else {}
    return _mapped(lambda each: _result(each, written.get(id(each))), result)


def _result(memory, written):
    if written is None:
        return DeviceTensor(memory)
    if (written.shape, written.stride()) != (memory.shape, memory.stride()):  # as by squeeze_
        written.data = DeviceTensor(memory)
    return written


def _check(operation, name, args, kwargs, on_host):
    def refuse(cause):
        raise RuntimeError(f"Expected all tensors to be on the same device: {operation} {cause}.")

    if (generator := kwargs.get("generator")) is not None and generator.initial_seed() < _MARK:
        refuse("got a generator of the CPU")
    if name in _PRODUCTS and not args[-1].is_floating_point():
        raise NotImplementedError(f"{name} is not implemented for {args[-1].dtype} on the device.")
    if name in ("copy_", "_to_copy"):
        if on_host:
            _count("waits" if name == "copy_" and args[0].is_cpu else "uploads")
    elif name in _INDEXING:
        if args[0].is_cpu or (len(args) > 2 and args[2].is_cpu and args[2].numel() > 1):
            refuse("got device indices into a CPU tensor, or CPU values")
        if any(each.ndim for each in on_host):
            _count("uploads")
    elif on_host:
        elementwise = torch.Tag.pointwise in operation.tags or name in _TAKE_SCALARS
        elementwise |= name.endswith("_") and hasattr(torch, name[:-1]) and name not in _PRODUCTS
        writes = operation._schema.is_mutable and on_host[0] is args[0]
        if writes or not elementwise or any(each.ndim for each in on_host):
            refuse(f"got a CPU tensor of shape {tuple(on_host[0].shape)}")


def _memory(tensor):
    return tensor.memory if isinstance(tensor, DeviceTensor) else tensor


def _mapped(change, value):
    """Torch's own trees would take most of a test's time."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(change, each) for each in value])
    return change(value) if isinstance(value, Tensor) else value


def _tensors(value):
    found = []
    _mapped(found.append, value)
    return found


def _has_mask(indices):
    return any(each is not None and each.dtype == torch.bool for each in indices)


def _as_tf32(tensor):
    """Keep 11 significant bits."""
    if tensor.dtype != torch.float32:
        return tensor
    mantissa, exponent = torch.frexp(tensor)
    return torch.ldexp((mantissa * 2**11).round(), exponent - 11)


def _copy(source, target, non_blocking=False):
    return _run(torch.ops.aten.copy_.default, target, source)


# Operations that have no tensor to dispatch on, and the copy that torch.tensor(device=) makes.
_kernels = torch.library.Library("aten", "IMPL")
_kernels.impl("_copy_from", _copy, "PrivateUse1")
_kernels.impl("_efficientzerotensor", partial(_run, torch.ops.aten.zeros.default), "PrivateUse1")
for _name in _FACTORIES:
    _packet = getattr(torch.ops.aten, _name)
    for _overload in (getattr(_packet, each) for each in _packet.overloads()):
        if any(argument.name == "device" for argument in _overload._schema.arguments):
            _kernels.impl(_overload, partial(_run, _overload), "PrivateUse1")

_CpuGenerator = torch.Generator


class _Generator(_CpuGenerator):
    """The device's own. As CUDA's does, it gives other numbers than the CPU's for one seed."""

    def manual_seed(self, seed):
        super().manual_seed(seed ^ _MARK ^ 0xDE71CE)
        return self


class _Generators(type):
    def __call__(cls, device="cpu"):
        return _Generator() if torch.device(device).type == NAME else _CpuGenerator()

    def __instancecheck__(cls, instance):
        return isinstance(instance, _CpuGenerator)


torch.Generator = _Generators("Generator", (), {})


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == DEVICE


AcceleratorRegistry.register(NAME, _Accelerator)
StrategyRegistry.register(NAME, SingleDeviceStrategy, device=DEVICE)


class _HostCounter(TorchDispatchMode):
    def __init__(self, usage):
        super().__init__()
        self.usage = usage

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if not operation.is_view:
            self.usage.host_values += sum(each.numel() for each in _tensors(result) if each.is_cpu)
        return result


@contextmanager
def watched(host=False):
    """Count what runs in the block. With `host`, the CPU's work is counted too."""
    _usages.append(usage := Usage())
    try:
        if host:
            with _HostCounter(usage):
                yield usage
        else:
            yield usage
    finally:
        _usages.pop()
