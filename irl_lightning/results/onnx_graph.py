"""The reward as an ONNX graph: the user's raw columns or observations in, one reward per action out."""

import logging
import warnings
from importlib.util import find_spec
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from irl_lightning.data import Schema
from irl_lightning.estimators.base import Estimator
from irl_lightning.nets.modes import evaluating
from irl_lightning.results.export import metadata
from irl_lightning.results.torch_module import ROWS, Reward, example_states

if TYPE_CHECKING:
    from onnx import ModelProto

# Equal compares strings from opset 19 on.
OPSET = 20
# Keeps the graph's own names apart from the user's column names.
PREFIX = "irl/"
OBSERVATIONS, ACTIONS, AVAILABLE = "observations", "actions", "available"
EXACT_IN_FLOAT32 = 2**24
# ONNX Runtime has no float64 kernel for these, or for what it expands them into.
_SINGLE_ONLY = """Acos Acosh Asin Asinh Atan Atanh AveragePool Celu Conv ConvTranspose Cosh Elu Erf Gelu
    GlobalAveragePool GlobalMaxPool HardSigmoid HardSwish InstanceNormalization LeakyRelu Mish PRelu Resize
    Selu Sinh Softplus Softsign Tan ThresholdedRelu"""


def write_onnx(model: Estimator, path: Path, *, single_input: bool = False) -> None:
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise ModuleNotFoundError(
            'Export to ONNX needs the onnx extra. Run: pip install "irl-lightning[onnx]"'
        )
    import onnx

    if single_input:
        _check_single_input(model.schema)
    graph = onnx.compose.add_prefix(reward_graph(model), PREFIX, rename_functions=False)
    _take_raw_inputs(graph, model.schema, single_input)
    for node in graph.graph.node:
        # The exporter records each node's stack trace, with the paths of this machine.
        del node.metadata_props[:]
    onnx.helper.set_model_props(graph, metadata(model))
    onnx.checker.check_model(graph)
    path.write_bytes(graph.SerializeToString())


def _check_single_input(schema: Schema) -> None:
    if schema.parts and schema.parts[0].name is not None:
        raise ValueError("single_input does not apply to a dict of observations, which has an input per key.")
    for name in schema.categories:
        if _is_text(schema, name):
            raise ValueError(
                f"single_input takes one array of numbers, and the column {name!r} holds text. Leave it out, "
                "for an input per column."
            )


def _is_text(schema: Schema, name: str) -> bool:
    return any(isinstance(label, str) for label in schema.categories.get(name, ()))


def reward_graph(model: Estimator) -> "ModelProto":
    """The graph of `Reward`."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with evaluating(model), warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            program = torch.onnx.export(
                Reward(model).eval(),
                (example_states(model),),
                dynamic_shapes=({0: ROWS},),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise ValueError(
            f"This {type(model).__name__} uses an operation that cannot be written as ONNX. "
            "Export to csv or safetensors instead."
        ) from error
    finally:
        logger.setLevel(level)
    assert program is not None
    return _narrow(program.model_proto)


def _narrow(proto: "ModelProto") -> "ModelProto":
    """Run in float32 the operations that ONNX Runtime lacks in float64."""
    from onnx import TensorProto, helper

    graph, nodes = proto.graph, []
    described = (*graph.input, *graph.value_info, *graph.output)
    wide = {each.name for each in described if each.type.tensor_type.elem_type == TensorProto.DOUBLE}
    wide |= {each.name for each in graph.initializer if each.data_type == TensorProto.DOUBLE}
    for number, node in enumerate(graph.node):
        if node.op_type not in _SINGLE_ONLY.split() or node.output[0] not in wide:
            nodes.append(node)
            continue
        for position, name in enumerate(node.input):
            if name in wide:
                node.input[position] = narrow = f"single_{number}_{position}"
                nodes.append(helper.make_node("Cast", [name], [narrow], to=TensorProto.FLOAT))
        output, node.output[0] = node.output[0], f"single_{number}"
        nodes += [node, helper.make_node("Cast", [node.output[0]], [output], to=TensorProto.DOUBLE)]
    graph.CopyFrom(helper.make_graph(nodes, graph.name, graph.input, graph.output, graph.initializer))
    return proto


def _take_raw_inputs(proto: "ModelProto", schema: Schema, single_input: bool) -> None:
    """Put `Schema.encode` in front of the traced graph, and blank the rows that it could not encode."""
    from onnx import TensorProto, helper, numpy_helper

    graph = proto.graph
    nodes: list[Any] = []

    def op(kind: str, *inputs: str, output: str | None = None, **attributes: Any) -> str:
        output = output or f"{PREFIX}encode_{len(nodes)}"
        nodes.append(helper.make_node(kind, inputs, [output], **attributes))
        return output

    def constant(array: np.ndarray) -> str:
        return op("Constant", value=numpy_helper.from_array(array))

    axis = constant(np.array([1]))
    inputs: list[Any] = []
    columns: list[str] = []  # each [n, cells]
    penalties: list[str] = []  # each [n, 1]: 0, or NaN for a row that cannot be encoded
    zero, nan = constant(np.array(0.0)), constant(np.array(np.nan))

    def take(name: str, kind: int, *shape: int) -> str:
        inputs.append(helper.make_tensor_value_info(name, kind, ["rows", *shape]))
        return name

    def add_numbers(cells: str) -> None:
        # x − x is 0 for a finite number, and NaN otherwise.
        flaw = op("Sub", cells, cells)
        columns.append(op("Where", op("Equal", flaw, zero), cells, zero))
        penalties.append(op("ReduceSum", flaw, axis))

    def add_category(column: str, name: str) -> None:
        labels, text = schema.categories[name], _is_text(schema, name)
        known = np.array([str(label) for label in labels], dtype=object) if text else np.array(labels, float)
        matches = op("Cast", op("Equal", column, constant(known)), to=TensorProto.DOUBLE)  # [n, K]
        columns.append(op("Cast", op("ArgMax", matches, axis=1), to=TensorProto.DOUBLE))
        penalties.append(op("Where", op("Greater", op("ReduceSum", matches, axis), zero), zero, nan))

    for part, largest in zip_longest(schema.parts, schema.integers):
        name = OBSERVATIONS if part.name is None else part.name
        kind = TensorProto.INT64 if (largest or 0) > EXACT_IN_FLOAT32 else TensorProto.FLOAT
        raw = take(name, TensorProto.UINT8 if part.uint8 else kind, *part.shape)
        cells = op("Cast", op("Flatten", raw, axis=1), to=TensorProto.DOUBLE)
        (columns.append if part.uint8 else add_numbers)(cells)
    if single_input and not schema.parts:
        take(OBSERVATIONS, TensorProto.DOUBLE, len(schema.state))
    for position, name in enumerate(() if schema.parts else schema.state):
        if single_input:
            column = op("Gather", OBSERVATIONS, constant(np.array([position])), axis=1)  # [n, 1]
        else:
            kind = TensorProto.STRING if _is_text(schema, name) else TensorProto.DOUBLE
            column = op("Unsqueeze", take(str(name), kind), axis)
        if name in schema.categories:
            add_category(column, name)
        else:
            add_numbers(column)
    if schema.controls and (schema.parts or single_input):
        kind = TensorProto.FLOAT if schema.parts else TensorProto.DOUBLE
        add_numbers(op("Cast", take(ACTIONS, kind, len(schema.controls)), to=TensorProto.DOUBLE))
    elif schema.controls:
        for name in schema.controls.names:
            add_numbers(op("Unsqueeze", take(name, TensorProto.DOUBLE), axis))
    op("Concat", *columns, axis=1, output=graph.input[0].name)
    initializers = list(graph.initializer)
    if any(schema.available) and all(each.name != AVAILABLE for each in inputs):
        # An input that has an initializer may be left out.
        initializers.append(numpy_helper.from_array(np.ones((1, len(schema.actions)), bool), AVAILABLE))
        inputs.append(
            helper.make_tensor_value_info(AVAILABLE, TensorProto.BOOL, ["masks", len(schema.actions)])
        )
        penalties.append(op("Where", AVAILABLE, zero, nan))

    # ONNX Runtime warns of a constant that nothing reads.
    read = {name for node in nodes for name in node.input}
    nodes = [node for node in nodes if node.op_type != "Constant" or node.output[0] in read]
    nodes.extend(graph.node)
    output = "reward"
    while any(each.name == output for each in inputs):
        output += "_predicted"
    op("Sum", graph.output[0].name, *penalties, output=output)

    shape: list[str | int] = ["rows", len(schema.actions)]
    outputs = [helper.make_tensor_value_info(output, TensorProto.DOUBLE, shape)]
    graph.CopyFrom(helper.make_graph(nodes, "reward", inputs, outputs, initializers))
