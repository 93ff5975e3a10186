"""A user's module as plain values, so that a checkpoint loads without the user's code.

The forward pass is traced with torch.fx and stored as a list of steps. Loading interprets the steps
against the allow-lists below: it imports nothing and runs no code from the file.
"""

import copy
import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, fx, nn


def _words(text: str) -> list[str]:
    return text.split()


# Each layer, with the attributes that its constructor takes.
_LAYERS = {
    "Linear": _words("in_features out_features bias"),
    "Embedding": _words("num_embeddings embedding_dim padding_idx max_norm norm_type scale_grad_by_freq"),
    "Conv1d": _words("in_channels out_channels kernel_size stride padding dilation groups bias padding_mode"),
    "Conv2d": _words("in_channels out_channels kernel_size stride padding dilation groups bias padding_mode"),
    "LayerNorm": _words("normalized_shape eps elementwise_affine bias"),
    "RMSNorm": _words("normalized_shape eps elementwise_affine"),
    "BatchNorm1d": _words("num_features eps momentum affine track_running_stats"),
    "BatchNorm2d": _words("num_features eps momentum affine track_running_stats"),
    "GroupNorm": _words("num_groups num_channels eps affine"),
    "MaxPool2d": _words("kernel_size stride padding dilation return_indices ceil_mode"),
    "AvgPool2d": _words("kernel_size stride padding ceil_mode count_include_pad divisor_override"),
    "AdaptiveAvgPool2d": ["output_size"],
    "Dropout2d": _words("p inplace"),
    "Flatten": _words("start_dim end_dim"),
    "Unflatten": _words("dim unflattened_size"),
    "Softplus": _words("beta threshold"),
    "Hardtanh": _words("min_val max_val inplace"),
    "Dropout": _words("p inplace"),
    "LeakyReLU": _words("negative_slope inplace"),
    "PReLU": ["num_parameters"],
    "GELU": ["approximate"],
    **{name: _words("alpha inplace") for name in _words("ELU CELU")},
    **{name: ["dim"] for name in _words("Softmax LogSoftmax GLU")},
    **{name: ["inplace"] for name in _words("ReLU ReLU6 SELU SiLU Mish")},
    **{name: [] for name in _words("Identity Tanh Sigmoid LogSigmoid Softsign")},
}
# Both functions of torch and methods of a tensor.
_OPERATIONS = _words(
    "abs add amax amin chunk clamp clamp_max clamp_min clip clone cos cumsum div eq exp expm1 flatten floor "
    "gather ge gt index_select le log log1p log_softmax logsumexp lt masked_fill matmul max maximum mean min "
    "minimum mm mul ne neg permute pow prod reciprocal relu reshape round rsqrt sigmoid sign sin softmax "
    "split sqrt square squeeze std sub sum t tanh transpose unbind unsqueeze var where"
)
_METHODS = {
    *_OPERATIONS,
    *_words("bool contiguous detach dim double expand expand_as float int long new_full new_ones new_zeros"),
    *_words("repeat size to type_as view"),
}
_ATTRIBUTES = {"shape", "ndim", "dtype", "device", "T", "mT", "values", "indices"}


def _attribute(value: Any, name: str) -> Any:
    if name not in _ATTRIBUTES:
        raise ValueError(f"A stored module may not read the attribute {name!r}.")
    return getattr(value, name)


def _members(prefix: str, owner: Any, names: list[str]) -> dict[str, Callable[..., Any]]:
    return {f"{prefix}.{name}": getattr(owner, name) for name in names}


_FUNCTIONS = {
    "getattr": _attribute,
    **_members(
        "operator",
        operator,
        _words(
            "abs add and_ eq floordiv ge getitem gt invert le lt matmul mod mul ne neg or_ pow sub truediv"
        ),
    ),
    **_members("torch", torch, _OPERATIONS),
    **_members(
        "torch",
        torch,
        _words("cat column_stack concat einsum full full_like hstack ones ones_like stack zeros zeros_like"),
    ),
    **_members(
        "functional",
        nn.functional,
        _words(
            "dropout elu embedding gelu layer_norm leaky_relu linear log_softmax logsigmoid mish normalize"
        )
        + _words("one_hot pad relu selu sigmoid silu softmax softplus tanh"),
    ),
}
_FUNCTION_NAMES = {function: name for name, function in _FUNCTIONS.items()} | {getattr: "getattr"}
_DTYPES = {str(d): d for d in (torch.float32, torch.float64, torch.int32, torch.int64, torch.bool)}


def module_to_plain(module: nn.Module) -> dict[str, Any]:
    """The module's steps and weights, or {"opaque": its class name} if they cannot be described."""
    try:
        plain = module.describe() if isinstance(module, StoredModule) else _describe(module)
        if list(StoredModule(plain).state_dict()) == list(module.state_dict()):
            return plain
    except Exception:
        # Tracing runs the user's code on stand-ins for tensors, which can fail in any way.
        pass
    return {"opaque": type(module).__name__}


def module_from_plain(plain: Mapping[str, Any]) -> nn.Module:
    """A module that computes what the original did, with the same `state_dict` keys."""
    if "opaque" in plain:
        raise ValueError(
            f"This model was fitted with your own module ({plain['opaque']}), whose code could not be stored "
            "in the checkpoint. Build the module again and pass it as `irl.load(path, module=...)`."
        )
    try:
        return StoredModule(plain)
    except (KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"The module in this checkpoint is damaged or comes from a newer version ({error!r})."
        ) from None


class StoredModule(nn.Module):
    """An interpreter of stored steps. Its own attributes are private, to leave the user's names free."""

    def __init__(self, plain: Mapping[str, Any]) -> None:
        super().__init__()
        self._plan = {key: plain[key] for key in ("layers", "train", "eval")}
        for step in [*plain["train"], *plain["eval"]]:
            _check(step)
        # Layers draw initial weights, which must not shift the caller's random stream.
        with torch.random.fork_rng(devices=[]):
            for path, layer in plain["layers"].items():
                owner, name = _owner(self, path)
                owner._modules[name] = self._layer(layer)
        made: dict[str, Any] = {}
        for path, entry in plain["tensors"].items():
            owner, name = _owner(self, path)
            value = made[entry["tied_to"]] if "tied_to" in entry else entry["value"].clone()
            if entry["role"] in ("parameter", "frozen"):
                if not isinstance(value, nn.Parameter):
                    value = nn.Parameter(value, requires_grad=entry["role"] == "parameter")
                owner._parameters[name] = value
            else:
                owner.register_buffer(name, value, persistent=entry["role"] == "buffer")
            made[path] = value

    def _layer(self, layer: Mapping[str, Any]) -> nn.Module:
        if "same_as" in layer:
            return _find(self, layer["same_as"])
        if layer["kind"] is None:
            return nn.Module()
        options = {name: _decode(layer["options"][name], []) for name in _LAYERS[layer["kind"]]}
        return getattr(nn, layer["kind"])(**options)

    def describe(self) -> dict[str, Any]:
        return {**self._plan, "tensors": _tensors(self)}

    def forward(self, *inputs: Any) -> Any:
        values: list[Any] = []
        for op, target, packed_args, packed_kwargs in self._plan["train" if self.training else "eval"]:
            args = [_decode(arg, values) for arg in packed_args]
            kwargs = {name: _decode(arg, values) for name, arg in packed_kwargs.items()}
            if op == "placeholder":
                # Inputs are the first steps; one that is not passed takes its default.
                values.append(inputs[len(values)] if len(values) < len(inputs) else args[0])
            elif op == "get_attr":
                values.append(_find(self, target))
            elif op == "call_module":
                values.append(_find(self, target)(*args, **kwargs))
            elif op == "call_function":
                values.append(_FUNCTIONS[target](*args, **kwargs))
            elif op == "call_method":
                values.append(getattr(args[0], target)(*args[1:], **kwargs))
            else:
                values.append(args[0])
        return values[-1]


class _Tracer(fx.Tracer):
    # Otherwise a buffer's value at the time of tracing would be baked into the steps.
    proxy_buffer_attributes = True


def _describe(original: nn.Module) -> dict[str, Any]:
    # Tracing adds the constants that it meets to the module, so it gets a copy.
    module = copy.deepcopy(original)
    layers: dict[str, Any] = {}
    first_path: dict[int, str] = {}
    for path, layer in module.named_modules(remove_duplicate=False):
        if layer._forward_hooks or layer._forward_pre_hooks:
            raise ValueError("Hooks are code.")
        if first_path.setdefault(id(layer), path) != path:
            layers[path] = {"same_as": first_path[id(layer)]}
        elif path:
            layers[path] = _describe_layer(layer)

    plain: dict[str, Any] = {"layers": layers, "tensors": _tensors(module)}
    for mode in ("train", "eval"):
        with torch.random.fork_rng(devices=[]):
            before = torch.get_rng_state()
            graph = _Tracer().trace(module.train(mode == "train"))
            if not torch.equal(before, torch.get_rng_state()):
                raise ValueError("A random draw would be stored as a constant.")
        position = {node: i for i, node in enumerate(graph.nodes)}
        plain[mode] = []
        for node in graph.nodes:
            target = _FUNCTION_NAMES[node.target] if node.op == "call_function" else node.target
            if node.op == "call_module" and layers[target]["kind"] is None:
                raise ValueError(f"{target} is not a known layer.")
            if node.op == "get_attr" and target not in plain["tensors"]:
                constant = operator.attrgetter(target)(module)
                plain["tensors"][target] = {"role": "constant", "value": constant.detach().cpu().clone()}
            args = [_encode(arg, position) for arg in node.args]
            kwargs = {name: _encode(arg, position) for name, arg in node.kwargs.items()}
            plain[mode].append([node.op, target, args, kwargs])
    return plain


def _describe_layer(layer: nn.Module) -> dict[str, Any]:
    kind = type(layer).__name__
    if kind not in _LAYERS or type(layer) is not getattr(nn, kind):
        return {"kind": None}
    options = {
        name: layer.bias is not None if name == "bias" else getattr(layer, name) for name in _LAYERS[kind]
    }
    return {"kind": kind, "options": {name: _encode(value, {}) for name, value in options.items()}}


def _tensors(module: nn.Module) -> dict[str, Any]:
    saved = module.state_dict().keys()
    tensors: dict[str, Any] = {}
    first_path: dict[int, str] = {}
    for named in (module.named_parameters, module.named_buffers):
        for path, tensor in named(remove_duplicate=False):
            if isinstance(tensor, nn.Parameter):
                role = "parameter" if tensor.requires_grad else "frozen"
            else:
                role = "buffer" if path in saved else "constant"
            if first_path.setdefault(id(tensor), path) == path:
                tensors[path] = {"role": role, "value": tensor.detach().cpu().clone()}
            else:
                tensors[path] = {"role": role, "tied_to": first_path[id(tensor)]}
    return tensors


def _check(step: list[Any]) -> None:
    op, target, _, _ = step
    allowed = {
        "call_function": target in _FUNCTIONS,
        "call_method": target in _METHODS,
        "placeholder": not target.startswith("*"),
    }
    if not allowed.get(op, op in ("get_attr", "call_module", "output")):
        raise ValueError(f"The stored module uses {target!r}, which this version does not allow.")
    if target == "getattr" and op == "call_function" and step[2][1] not in _ATTRIBUTES:
        raise ValueError(f"The stored module reads {step[2][1]!r}, which this version does not allow.")


def _owner(root: Any, path: str) -> tuple[Any, str]:
    *parents, name = path.split(".")
    for parent in parents:
        root = root._modules[parent]
    return root, name


def _find(root: nn.Module, path: str) -> Any:
    """A layer or tensor. Never by getattr, since a path from a file could then reach any object."""
    owner, name = _owner(root, path)
    return (owner._modules | owner._parameters | owner._buffers)[name]


def _encode(value: Any, position: Mapping[fx.Node, int]) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, fx.Node):
        return {"step": position[value]}
    if isinstance(value, list):
        return [_encode(item, position) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, position) for item in value]}
    if isinstance(value, slice):
        return {"slice": [_encode(item, position) for item in (value.start, value.stop, value.step)]}
    if isinstance(value, torch.dtype) and str(value) in _DTYPES:
        return {"dtype": str(value)}
    if value is Ellipsis:
        return {"ellipsis": None}
    raise ValueError(f"A {type(value).__name__} is not a plain value.")


def _decode(value: Any, steps: list[Tensor]) -> Any:
    if isinstance(value, list):
        return [_decode(item, steps) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "step":
            return steps[content]
        case "tuple":
            return tuple(_decode(content, steps))
        case "slice":
            return slice(*_decode(content, steps))
        case "dtype":
            return _DTYPES[content]
    return Ellipsis
