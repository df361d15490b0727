"""All that differs between the 3GPP APIs. A module that is named for a network function describes its API."""

from bridge.services import af, amf, nef, pcf, smf, upf
from bridge.services.api import Api

APIS: dict[str, Api] = {module.API.name: module.API for module in (af, amf, nef, pcf, smf, upf)}
