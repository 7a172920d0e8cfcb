"""A second torch device that computes on the CPU, refuses to mix with it, and notes its largest tensor.

It also refuses the memory layouts that MPS gets wrong.

Importing this changes torch for the whole process, so tests marked `standin` run in a process of their
own (see conftest.py), and import it inside their bodies.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
# Autocast may be turned on for the device, and changes nothing there.
torch.standin.get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
_AUTOCAST = torch.library.Library("_", "IMPL")
_AUTOCAST.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
_MAY_MIX = torch.ops.aten.copy_.default, torch.ops.aten.index.Tensor


class OnDevice(torch.Tensor):
    """`largest` is the most bytes that one tensor has taken since the test began.

    A test may set `tamper` to a function from an operator and its arguments to other arguments.
    """

    largest = 0
    tamper = None
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        with torch.inference_mode(values.is_inference()):
            self = cls._make_wrapper_subclass(
                cls,
                values.shape,
                strides=values.stride(),
                storage_offset=values.storage_offset(),
                dtype=values.dtype,
                device=DEVICE,
            )
        self.held, cls.largest = values, max(cls.largest, values.untyped_storage().nbytes())
        return self

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __reduce_ex__(self, protocol):
        """Saved as a CPU tensor, which is what `torch.load` can make of a real device's."""
        return self.held.__reduce_ex__(protocol)

    def __format__(self, spec):
        return format(self.held, spec)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), options=None):
        return _run(op, args, dict(options or {}))


def _bare(value):
    return value.held if isinstance(value, OnDevice) else value


def _check_layout(op, args):
    name = op.overloadpacket.__name__
    weight = {"conv1d": 1, "conv2d": 1, "convolution": 1, "convolution_backward": 2}.get(name)
    if weight and not args[weight].is_contiguous():  # pytorch issue 192212
        raise RuntimeError(f"a weight that is not contiguous in {op}")
    if name == "native_batch_norm_backward" and not args[1].is_contiguous():  # pytorch issue 175189
        raise RuntimeError(f"an input that is not contiguous in {op}")


def _run(op, args, options):
    tensors = [leaf for leaf in tree_leaves((args, options)) if isinstance(leaf, torch.Tensor)]
    there = any(isinstance(tensor, OnDevice) for tensor in tensors)
    if there and op not in _MAY_MIX and any(not isinstance(t, OnDevice) and t.dim() for t in tensors):
        raise RuntimeError(f"two devices in {op}")
    if options.get("device") is not None and (there := torch.device(options["device"]).type == "standin"):
        options["device"] = torch.device("cpu")
    given = {id(_bare(tensor)): tensor for tensor in tensors}
    if op is torch.ops.aten._conj.default:  # the wrapper has no lazy bit
        op = torch.ops.aten._conj_physical.default

    def wrap(value):
        if not isinstance(value, torch.Tensor):
            return value
        return given[id(value)] if id(value) in given else OnDevice(value) if there else value

    args = tree_map(_bare, args)
    if there:
        _check_layout(op, args)
        args = OnDevice.tamper(op, args) if OnDevice.tamper else args
    return tree_map(wrap, op(*args, **tree_map(_bare, options)))


class Mode(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), options=None):
        if op in (torch.ops.aten.to.dtype_layout, torch.ops.aten.to.device):  # whole only in inference mode
            with self:
                return op.decompose(*args, **(options or {}))
        return _run(op, args, dict(options or {}))


def move_script(model):
    """Move a loaded TorchScript module to the device. Its own `to` cannot change the class of a tensor."""
    for module in model.modules():
        for name, tensor in (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)):
            setattr(module, name, tensor.detach().to(DEVICE))
    return model


def register_accelerator():
    """Lets a Lightning trainer take "standin" as its `accelerator` and its `strategy`."""
    from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy, StrategyRegistry

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

        @staticmethod
        def get_parallel_devices(devices):
            return [DEVICE]

    AcceleratorRegistry.register("standin", Accelerator, override=True)
    StrategyRegistry.register("standin", SingleDeviceStrategy, override=True, device=DEVICE)


def _via_cpu(make):
    def on_device(*args, device=None, **options):
        made = make(*args, **options)
        return made.to(device or made.device)

    return on_device


# These two build their tensor below every dispatch mode.
torch.tensor, torch.as_tensor = _via_cpu(torch.tensor), _via_cpu(torch.as_tensor)
