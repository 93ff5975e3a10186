"""The reward as a graph of plain PyTorch operations, which runs without Lightning or this package."""

import operator
import warnings
from contextlib import redirect_stderr
from io import StringIO
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram

from irl_lightning.data import Schema
from irl_lightning.nets.modes import evaluating

# Torch 2.6 cannot trace a dimension that has no upper bound.
ROWS = torch.export.Dim("rows", max=2**62)


class Reward(nn.Module):
    """What an exporter traces: from encoded states [n, D] to rewards [n, A].

    With continuous actions, from the states and the actions side by side [n, D + K] to rewards [n, 1].
    """

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, states: Tensor) -> Tensor:
        if self.model.schema.controls:
            size = len(self.model.schema.state)
            return self.model.at_actions(states[:, :size], states[:, size:])["reward"][:, None]
        return self.model.reward(states)


def example_states(model: Any) -> Tensor:
    # An example of one row would fix the batch size at one.
    width = len(model.schema.state) + len(model.schema.controls or ())
    return torch.zeros(3, width, dtype=torch.float64, device=model.device)


def reward_module(model: Any) -> nn.Module:
    """A module from raw observations to rewards, with copies of only the tensors that the reward reads."""
    program, graph = _trace(model), fx.Graph()
    stored = {**program.state_dict, **program.constants}
    placeholders = program.graph.find_nodes(op="placeholder")
    values: dict[fx.Node, fx.Node] = {}
    tensors: dict[str, Any] = {}
    observations, controls = fx.Proxy(graph.placeholder("observations")), model.schema.controls
    actions: Any = fx.Proxy(graph.placeholder("actions"), observations.tracer) if controls else None
    masked = any(getattr(model.schema, "available", ()))
    mask = graph.placeholder("available", default_value=None) if masked else None
    cells = _flatten(observations, model.schema)
    if controls:
        torch._assert(actions.shape[1:] == (len(controls),), f"actions must have shape (n, {len(controls)}).")
        cells = torch.cat([cells, actions.double()], 1)
    states = cells.node
    for node, spec in zip(placeholders, program.graph_signature.input_specs, strict=True):
        if spec.target is None or not node.users:
            # A placeholder that is left unmapped would become an argument.
            values[node] = states
        else:
            own = stored[spec.target]
            copy = own.detach().clone()
            tensors[node.name] = (
                nn.Parameter(copy, own.requires_grad) if isinstance(own, nn.Parameter) else copy
            )
            values[node] = graph.get_attr(node.name)
    device = graph.call_function(getattr, (states, "device"))
    outputs: Any = graph.graph_copy(program.graph, values)
    reward = graph.call_method("flatten", (outputs[-1],)) if controls else outputs[-1]
    graph.output(reward if mask is None else _closed(graph, reward, mask))
    for node in graph.nodes:
        node.meta = {}  # fake tensors and stack traces, which neither pickle nor belong to the user
        if "device" in node.kwargs:
            node.update_kwarg("device", device)
    # The branches of a torch.cond, and blocks without gradients, are modules of their own.
    return fx.GraphModule(tensors | dict(program.graph_module.named_children()), graph, "Reward").eval()


def _closed(graph: fx.Graph, reward: fx.Node, mask: fx.Node) -> fx.Node:
    """Put NaN where the mask is false. A graph cannot branch, so it picks True for a mask that is None."""
    given = graph.call_function(
        operator.getitem, ((mask, True), graph.call_function(operator.is_, (mask, None)))
    )
    place: dict[str, Any] = {"dtype": torch.bool, "device": None}
    is_open = graph.call_function(torch.as_tensor, (given,), place)
    return graph.call_method(
        "masked_fill", (reward, graph.call_function(operator.invert, (is_open,)), torch.nan)
    )


def _trace(model: Any) -> ExportedProgram:
    try:
        # A trace that fails prints its whole graph.
        with evaluating(model), torch.enable_grad(), warnings.catch_warnings(), redirect_stderr(StringIO()):
            warnings.simplefilter("ignore")
            example = (example_states(model),)
            program = torch.export.export(Reward(model), example, dynamic_shapes=({0: ROWS},), strict=False)
    except Exception as error:  # torch raises many types, depending on what stops the trace
        raise ValueError(
            f"This {type(model).__name__} cannot be traced by torch.export, as happens when a module "
            "branches on the values or the number of its inputs. Rewrite the branch with torch.where, or "
            "call result.model.reward(result.model.schema.flatten(observations)), which has gradients too."
        ) from error
    for node in program.graph.nodes:
        # These would tie the module to the device on which it was traced.
        if str(node.target).startswith("aten._assert_tensor_metadata"):
            program.graph.erase_node(node)
    program.graph.eliminate_dead_code()
    return program


def _flatten(observations: Any, schema: Schema) -> Any:
    """`Schema.flatten` on a proxy, with a check of each shape."""
    cells = []
    for name, shape in [(p.name, p.shape) for p in schema.parts] or [(None, (len(schema.state),))]:
        tensor = observations if name is None else observations[name]
        wanted = ", ".join(["n", *map(str, shape)])
        torch._assert(tensor.shape[1:] == shape, f"{name or 'observations'} must have shape ({wanted}).")
        cells.append((tensor.flatten(1) if shape else tensor.unsqueeze(1)).double())
    return cells[0] if len(cells) == 1 else torch.cat(cells, 1)
