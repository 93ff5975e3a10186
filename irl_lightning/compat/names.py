"""Names and calls of earlier releases, which programs written against them still use."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from inspect import Signature
from types import ModuleType
from typing import Any

from torch import Tensor

_ESTIMATORS = "irl_lightning.estimators"
_FOLDERS = {
    "neural": "behavior_cloning deep_pqr gladius iq_learn td_ccp",
    "structural": "bayesian_irl ccp logit mpec nfxp nnes npl samq sees ufxp",
    "planning": "airl max_causal_entropy max_margin",
}
MOVED = {
    f"{_ESTIMATORS}.{name}": f"{_ESTIMATORS}.{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names.split()
}


class MovedModules(MetaPathFinder, Loader):
    """Imports an estimator's module by the path that it once had."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


sys.meta_path.append(MovedModules())


# The names under which a subclass found its arguments, and the sum over the ranks.
given: Any = property(lambda estimator: estimator.arguments)


def total(estimator: Any, tensor: Tensor) -> Tensor:
    return estimator.all_reduce(tensor)


def from_locals(
    signature: Signature, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A call of `super().__init__(locals())` as one by keyword; any other call as it is."""
    if len(args) != 1 or not isinstance(args[0], dict) or "self" not in args[0]:
        return args, kwargs
    return (), {name: args[0][name] for name in list(signature.parameters)[1:] if name in args[0]}
