"""A device that is not the CPU, for a machine that has none.

Its tensors compute on the CPU, and refuse what a GPU's do: mixing with the host's, and NumPy.
"""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_flatten, tree_map_only

DEVICE = torch.device("lazy", 0)  # a type that every build of torch knows
aten = torch.ops.aten
_TAKE_HOST_TENSORS = (aten.copy_, aten.index, aten.index_put_, aten.index_put)


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        x = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        x.values_ = values
        torch._C._set_conj(x, values.is_conj())
        torch._C._set_neg(x, values.is_neg())
        return x

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, call, types, args=(), kwargs=None):
        raise RuntimeError("this tensor is used outside of `emulating`")

    def __repr__(self):
        return f"OnDevice({self.values_})"

    def __deepcopy__(self, memo):
        return self.clone()

    def tolist(self):
        return self.values_.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a tensor on a device to numpy")
        return self.values_.numpy(force=True)


def _is_ours(device):
    return device is not None and torch.device(device).type == DEVICE.type


class Emulator(TorchDispatchMode):
    """Records the operators that run on the device, each with the types of its results."""

    def __init__(self):
        super().__init__()
        self.calls, self.most_values = [], None

    def __torch_dispatch__(self, call, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [x for x in tree_flatten((args, kwargs))[0] if isinstance(x, torch.Tensor)]
        has_ours, named = any(isinstance(x, OnDevice) for x in tensors), kwargs.get("device")
        if not (has_ours or _is_ours(named)):
            return call(*args, **kwargs)
        host = [x for x in tensors if not isinstance(x, OnDevice) and x.ndim]
        allowed = call.overloadpacket in _TAKE_HOST_TENSORS
        if (
            has_ours
            and host
            and not (allowed and (isinstance(args[0], OnDevice) or call is aten.copy_.default))
        ):
            raise RuntimeError(f"{call}: expected all tensors to be on the same device")
        plain_args, plain = tree_map_only(OnDevice, lambda x: x.values_, (args, kwargs))
        result = call(*plain_args, **plain | ({"device": "cpu"} if named else {}))
        if named and not _is_ours(named):
            return result
        if call._schema.is_mutable:
            return kwargs.get("out", args[0] if args else None)
        made = [x for x in tree_flatten(result)[0] if isinstance(x, torch.Tensor)]
        self.calls.append((call.overloadpacket.__name__, {x.dtype for x in made}))
        if self.most_values and any(x.numel() > self.most_values for x in made):
            raise torch.OutOfMemoryError("out of memory")
        result = tree_map_only(torch.Tensor, OnDevice, result)
        return return_and_correct_aliasing(call, args, kwargs, result) if call.is_view else result


class _FromLists(TorchFunctionMode):
    """These copy to a device below the dispatcher."""

    def __torch_function__(self, call, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if call is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        is_made = call in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0])
        if is_made and _is_ours(kwargs.get("device")):
            return call(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if (
            call is torch.Tensor.__setitem__
            and isinstance(args[0], OnDevice)
            and not torch.is_tensor(args[2])
        ):
            args = *args[:2], torch.tensor(args[2], dtype=args[0].dtype)
        return call(*args, **kwargs)


@contextlib.contextmanager
def emulating():
    with _FromLists(), Emulator() as emulator:
        yield emulator
