"""Put off two imports of Lightning's, which take longer than a short run's training.

Lightning loads torchmetrics and torch's compiler to ask whether an object is one of theirs, and
torch's optimisers load the compiler to switch it off. A command makes no metric and compiles
nothing with torch, so a stand-in can answer both. Any other use of it loads the real module.
"""

import importlib
import sys
from collections.abc import Callable
from importlib import metadata
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class StandIn(ModuleType):
    """A package that has only the `known` names, until another or a submodule is asked for."""

    def __init__(self, name: str, **known: Any) -> None:
        super().__init__(name)
        vars(self).update(known, __path__=[])

    def __getattr__(self, name: str) -> Any:
        # Tools that look through every module for a file must not set the import off.
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.replaced(), name)

    def replaced(self) -> ModuleType:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return importlib.import_module(self.__name__)


class _Submodules(MetaPathFinder, Loader):
    """Imports a stand-in's submodule by way of the real package, which may import it first."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not isinstance(parent := sys.modules.get(name.rpartition(".")[0]), StandIn):
            return None
        parent.replaced()
        importlib.import_module(name)
        # Python would run a module again that it found here after this call.
        return ModuleSpec(name, self, loader_state=sys.modules.pop(name))

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = module.__spec__.loader_state


def stand_in(name: str, **known: Any) -> None:
    if not any(isinstance(finder, _Submodules) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Submodules())
    sys.modules.setdefault(name, StandIn(name, **known))


def _not_compiled(function: Callable[..., Any] | None = None, *_: Any, **__: Any) -> Any:
    return function or _not_compiled


def postpone_imports() -> None:
    """For a process that runs one command, after torch's import and before Lightning's."""
    import torch

    def kind(name: str) -> type:
        return type(name, (torch.nn.Module,), {})

    metrics = {name: kind(name) for name in ("Metric", "MetricCollection")}
    stand_in("torchmetrics", __version__=metadata.version("torchmetrics"), **metrics)
    stand_in("torch._dynamo", OptimizedModule=kind("OptimizedModule"), disable=_not_compiled)
