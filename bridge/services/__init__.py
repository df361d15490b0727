"""All that differs between the 3GPP APIs. Each module but `api` and `subscribing` describes one, as `API`."""

import importlib
import pkgutil

from bridge.services.api import Api

APIS: dict[str, Api] = {
    module.name: importlib.import_module(f"{__name__}.{module.name}").API
    for module in pkgutil.iter_modules(__path__)
    if module.name not in ("api", "subscribing")
}
