"""A fitted reward, asked once for every step of an environment."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from irl_lightning.data import Schema
from irl_lightning.estimators.base import Estimator
from irl_lightning.results.onnx_graph import reward_graph

_GRAPHS: WeakKeyDictionary[Estimator, bytes] = WeakKeyDictionary()  # tracing one takes seconds


def encode(schema: Schema, observations: Any, n: int) -> np.ndarray:
    """The states [n, D] of a batch of observations. Plain arrays skip a table's checks."""
    if isinstance(observations, tuple):
        observations = (
            {str(k): part for k, part in enumerate(observations)}
            if schema.parts
            else np.column_stack(observations)
        )
    if isinstance(observations, Mapping):
        return schema.encode(
            observations if schema.parts else {name: np.ravel(each) for name, each in observations.items()}
        ).numpy()
    observations = np.asarray(observations)
    shaped = len(schema.parts) == 1 and observations.shape[1:] == schema.parts[0].shape
    flat = observations.reshape(n, -1)
    if shaped or not (schema.parts or schema.categories or flat.shape[1] != len(schema.state)):
        return flat.astype(np.float64)
    return schema.encode(observations if schema.parts else flat).numpy()


def reward_function(model: Estimator) -> Callable[[np.ndarray], np.ndarray]:
    """From states [n, D] to rewards [n, A]: by ONNX Runtime, which is far quicker, or else by torch."""
    if all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        import onnxruntime
        from onnxruntime.capi.onnxruntime_pybind11_state import Fail, InvalidGraph, NotImplemented

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        with suppress(ValueError, Fail, InvalidGraph, NotImplemented):  # a module that ONNX cannot hold
            if model not in _GRAPHS:
                _GRAPHS[model] = reward_graph(model).SerializeToString()
            session = onnxruntime.InferenceSession(_GRAPHS[model], options, ["CPUExecutionProvider"])
            name = session.get_inputs()[0].name
            return lambda states: session.run(None, {name: states})[0]

    @torch.no_grad()
    def by_torch(states: np.ndarray) -> np.ndarray:
        return model.reward(torch.from_numpy(states).to(model.device)).cpu().numpy()

    return by_torch
