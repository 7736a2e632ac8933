"""Keep down the time that a process spends on imports: make them quicker, or wait until one is needed."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would search the objects of a large import again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        # Together, these two move the new objects to the oldest generation without searching them.
        gc.freeze()
        gc.unfreeze()
        if was_enabled:
            gc.enable()


def after_import(name: str, action: Callable[[], object]) -> None:
    """Call `action` as soon as a module has been imported, by whatever code. That may be now, or never."""
    if name in sys.modules:
        action()
    else:
        sys.meta_path.insert(0, _ImportHook(name, action))


class _ImportHook:
    """A finder that has the other finders find one module, and adds a last step to its loading."""

    def __init__(self, name: str, action: Callable[[], object]) -> None:
        self._name = name
        self._action = action

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self._name:
            return None
        later_finders = sys.meta_path[sys.meta_path.index(self) + 1 :]
        for finder in later_finders:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                self._add_action_to(spec.loader)
                return spec
        return None

    def _add_action_to(self, loader: Any) -> None:
        load = loader.exec_module

        def load_and_act(module: ModuleType) -> None:
            load(module)
            if module.__name__ == self._name:  # a loader may serve other modules too
                self._action()

        loader.exec_module = load_and_act
