"""A method's settings as JSON, so that a fit without its rows can be fitted again."""

from dataclasses import fields
from typing import Any

import numpy as np

from proxcausal._catalogue import METHODS
from proxcausal.features import kernel_settings
from proxcausal.methods.base import Method
from proxcausal.methods.registry import as_method
from proxcausal.storage.codecs import Store

_KERNELS = {
    name: each
    for name, each in vars(kernel_settings).items()
    if isinstance(each, type) and issubclass(each, kernel_settings.Kernel)
}


class _Settings:
    """An object is {"method" or "kernel": its name, "settings": its arguments}."""

    def write(self, value: Any, store: Store) -> Any:
        if isinstance(value, Method | kernel_settings.Kernel):
            own: Any = value
            settings = {k.name: self.write(getattr(own, k.name), store) for k in fields(own)}
            if isinstance(value, Method):
                return {"method": value.name, "settings": settings}
            return {"kernel": type(value).__name__, "settings": settings}
        if isinstance(value, list | tuple | np.ndarray):
            return [self.write(each, store) for each in value]
        return value.item() if isinstance(value, np.generic) else value

    def read(self, node: Any, store: Store) -> Any:
        if isinstance(node, list):
            return tuple(self.read(each, store) for each in node)
        if not isinstance(node, dict):
            return node
        if "method" in node and node["method"] not in METHODS:
            return None
        kind = type(as_method(node["method"])) if "method" in node else _KERNELS[node["kernel"]]
        return kind(**{name: self.read(each, store) for name, each in node["settings"].items()})


SETTINGS = _Settings()
