"""Finding a kind of asset's class in each layer: in the file of its name, or through an entry point."""

import importlib
import importlib.util
import pkgutil
from importlib.metadata import entry_points
from typing import Any, ClassVar, Self

PLUGIN_GROUP = "coopgrid.assets"
_CLASSES: dict[tuple[str, str], Any] = {}  # by layer and kind


class PerKind:
    """A layer's base class sets `layer`. Then `class Tank(Base, kind="tank")` is that layer's tank."""

    layer: ClassVar[str]  # the package of the built-in kinds
    kind: ClassVar[str] = ""

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__()
        if kind:
            cls.kind, _CLASSES[cls.layer, kind] = kind, cls

    @classmethod
    def of_kind(cls, kind: str) -> type[Self] | None:
        key, module = (cls.layer, kind), f"{cls.layer}.{kind}"
        if key not in _CLASSES and kind.isidentifier():
            if importlib.util.find_spec(module):
                importlib.import_module(module)
            else:
                for plugin in entry_points(group=PLUGIN_GROUP, name=kind):
                    plugin.load()
        found: type[Self] | None = _CLASSES.get(key)
        return found

    @classmethod
    def kinds(cls) -> list[type[Self]]:
        """The built-in kinds, and those of other packages that have been asked for."""
        for module in pkgutil.iter_modules(importlib.import_module(cls.layer).__path__):
            cls.of_kind(module.name)
        return [found for (layer, _), found in _CLASSES.items() if layer == cls.layer]
