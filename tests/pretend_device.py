"""A pretend accelerator: it computes on the CPU, keeps an accelerator's rules and counts what would be slow.

`install()` makes it the accelerator of the whole process for good, so only the tests in on_device/ call it.
"""

import functools
import math
import threading
import weakref
from dataclasses import dataclass
from types import SimpleNamespace

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
NAME = "pretend"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

# Python needs their answer, or the shape of it, so they wait for the device.
_WAITING = {
    aten._local_scalar_dense,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten._unique2,
}
_TAKING_HOST_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_FACTORIES = [
    "empty.memory_format",
    "empty_strided",
    "arange",
    "arange.start",
    "arange.start_step",
    "eye",
    "eye.m",
    "linspace",
    "randperm",
]


@dataclass
class Meter:
    """What the device has been asked to do since `reset()`, and whether it has float64, which MPS lacks."""

    operations: int = 0
    synchronisations: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    off_main_thread: int = 0
    has_float64: bool = True
    can_pin: bool = True
    capacity: float = math.inf  # in bytes
    peak: int = 0  # followed only while there is a capacity, as that is slow

    def reset(self):
        vars(self).update(vars(Meter(has_float64=self.has_float64)))


meter = Meter()
_generator = torch.Generator()
_alive = weakref.WeakValueDictionary()
_under_way = []  # copies into pinned memory that no event follows yet


def bytes_in_use(*also):
    """Views of one tensor count once."""
    storages = [values.untyped_storage() for values in (*also, *_alive.values())]
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


class PretendTensor(torch.Tensor):
    """Says that it is on the device, and keeps its numbers on the host."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not meter.has_float64:
            raise TypeError("This device has no float64.")
        if meter.capacity < math.inf:
            if (needed := bytes_in_use(values)) > meter.capacity:
                raise torch.OutOfMemoryError(f"{NAME}:0 is out of memory.")
            meter.peak = max(meter.peak, needed)
        _alive[id(values)] = values
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=f"{NAME}:0", **layout
        )
        tensor._values_on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _compute(operator, *args, **kwargs or {})

    def __repr__(self):
        return f"PretendTensor({self._values_on_host})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def tolist(self):
        return self.cpu().tolist()


def _is_host_tensor(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, PretendTensor)


def _check_devices(operator, args, kwargs):
    """Only a copy, a single number or an index may come from the host."""
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} on {NAME}:0 was given a generator of the CPU.")
    if operator is aten.copy_.default:
        return
    if operator.overloadpacket in _TAKING_HOST_INDICES and isinstance(args[0], PretendTensor):
        args = (args[0], *args[2:])
    written = tree_leaves(args[0]) if operator._schema.is_mutable else []
    operands = filter(_is_host_tensor, tree_leaves((args, kwargs)))
    if any(map(_is_host_tensor, written)) or any(operand.ndim for operand in operands):
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {operator} got {NAME}:0 and cpu."
        )


def _with_own_generator(call):
    with torch.random.fork_rng([]):
        torch.set_rng_state(_generator.get_state())
        result = call()
        _generator.set_state(torch.get_rng_state())
    return result


def _pin_memory(tensor):
    if not meter.can_pin:
        raise RuntimeError("There is no more pinned memory.")
    (pinned := tensor.clone()).is_pinned = lambda: True
    return pinned


class _Event:
    """What was copied without blocking has arrived only once this has been waited for. Until then it is NaN."""

    def __init__(self):
        self._copies, _under_way[:] = list(_under_way), []

    def synchronize(self):
        meter.synchronisations += threading.current_thread() is threading.main_thread()
        while self._copies:
            torch.Tensor.copy_(*self._copies.pop())


def _copy_without_blocking(target, source):
    assert (target.dtype, target.stride()) == (source.dtype, source.stride()), "it would need a temporary"
    meter.bytes_to_host += source.nbytes
    _under_way.append((target, source._values_on_host.clone()))
    return target.fill_(math.nan)


def _compute(operator, *args, **kwargs):
    _check_devices(operator, args, kwargs)
    inputs = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, PretendTensor)]
    copies = operator is aten.copy_.default
    to_host = _is_host_tensor(args[0]) if copies else torch.device(kwargs.get("device") or NAME).type == "cpu"
    fetches = to_host and (copies or operator is aten._to_copy.default)
    meter.operations += 1
    meter.off_main_thread += threading.current_thread() is not threading.main_thread()
    if fetches and copies and "is_pinned" in vars(args[0]) and any(args[2:]):
        return _copy_without_blocking(*args[:2])
    meter.synchronisations += fetches or operator.overloadpacket in _WAITING
    meter.bytes_to_host += inputs[0].nbytes if fetches else 0
    meter.bytes_to_device += args[1].nbytes if copies and _is_host_tensor(args[1]) else 0

    args, kwargs = tree_map_only(PretendTensor, lambda tensor: tensor._values_on_host, (args, kwargs))
    call = functools.partial(operator, *args, **kwargs | ({"device": "cpu"} if "device" in kwargs else {}))
    with torch._C.DisableTorchFunction():  # or a default device would apply in here too
        result = _with_own_generator(call) if torch.Tag.nondeterministic_seeded in operator.tags else call()
    if to_host:
        return result
    changed = {id(tensor._values_on_host): tensor for tensor in inputs if operator._schema.is_mutable}
    return tree_map_only(
        torch.Tensor, lambda t: changed[id(t)] if id(t) in changed else PretendTensor(t), result
    )


class _Module:
    """What `torch.pretend` offers, after the pattern of `torch.cuda`."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    device_count = staticmethod(lambda: 1)
    current_device = staticmethod(lambda: 0)
    manual_seed = manual_seed_all = staticmethod(_generator.manual_seed)
    get_rng_state = staticmethod(lambda device=None: _generator.get_state())
    set_rng_state = staticmethod(lambda state, device=None: _generator.set_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    set_device = staticmethod(lambda device: None)
    current_stream = staticmethod(lambda device=None: SimpleNamespace(record_event=_Event))
    max_memory_allocated = max_memory_reserved = staticmethod(
        lambda device=None: max(meter.peak, bytes_in_use())
    )


@functools.cache
def _register():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    torch.autograd.set_multithreading_enabled(
        False
    )  # a backward pass must not count as another thread's work
    torch.accelerator.empty_cache = lambda: None  # accelerate calls it, and it needs a real allocator
    torch.Tensor.pin_memory = _pin_memory
    kernels = torch.library.Library("aten", "IMPL")
    for name in _FACTORIES:
        packet, _, overload = name.partition(".")
        operator = getattr(getattr(aten, packet), overload or "default")
        kernels.impl(name, functools.partial(_compute, operator), "PrivateUse1")
    kernels.impl(
        "_copy_from", lambda source, to, _=False: _compute(aten.copy_.default, to, source), "PrivateUse1"
    )
    return kernels  # they last as long as this object, which the cache holds


def install():
    _register()
    return torch.device(NAME, 0)
