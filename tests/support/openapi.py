"""Judges JSON by 3GPP's OpenAPI files, with a validator that we did not write."""

import json
from functools import cache
from urllib.parse import parse_qsl

import yaml
from openapi_schema_validator import OAS30Validator, oas30_format_checker
from referencing import Registry
from referencing.jsonschema import DRAFT4

from bridge.services import APIS
from tests.support.needs import lacking
from tools.generate.openapi import directory

SMF, AF, UPF = (
    "TS29508_Nsmf_EventExposure.yaml",
    "TS29517_Naf_EventExposure.yaml",
    "TS29564_Nupf_EventExposure.yaml",
)
COMMON = "TS29571_CommonData.yaml"


def available():
    return (directory() / "rel18" / SMF).exists()


def require():
    if not available():
        lacking("3GPP's OpenAPI files are not at SBI_OPENAPI_DIR")


@cache
def document(release, file):
    path = directory() / release / file
    return yaml.load(path.read_text().replace("\t", " "), yaml.CSafeLoader) if path.exists() else None


def _without_discriminators(node):
    """This validator would follow one for ever: each shape refers back to the type that names it."""
    if isinstance(node, dict) and [part.get("type") for part in node.get("oneOf", ())] == ["string"] * 2:
        return {"anyOf": node["oneOf"]}  # a slip in an open enumeration, which would refuse its listed values
    if isinstance(node, dict):
        return {key: _without_discriminators(value) for key, value in node.items() if key != "discriminator"}
    return [_without_discriminators(item) for item in node] if isinstance(node, list) else node


@cache
def _registry(release):
    require()

    @cache
    def retrieve(name):
        return DRAFT4.create_resource(
            {"components": _without_discriminators(document(release, name)["components"])}
        )

    return Registry(retrieve=retrieve)


@cache
def _validator(release, file, name):
    reference = {"$ref": f"{file}#/components/schemas/{name}"}
    return OAS30Validator(reference, registry=_registry(release), format_checker=oas30_format_checker)


def errors(value, file, name, release="rel18"):
    return list(_validator(release, file, name).iter_errors(value))


def check(value, file, name, release="rel18"):
    found = errors(value, file, name, release)
    assert not found, f"not a valid {name}: " + "; ".join(
        f"{e.json_path}: {e.message[:200]}" for e in found[:3]
    )


def check_call(call):
    """A request that a simulated function received."""
    if call.path == "/oauth2/token":
        check(dict(parse_qsl(call.body.decode())), "TS29510_Nnrf_AccessToken.yaml", "AccessTokenReq")
    elif call.path.startswith("/nnrf-disc"):
        parameters = document("rel18", "TS29510_Nnrf_NFDiscovery.yaml")["paths"]["/nf-instances"]["get"][
            "parameters"
        ]
        names = dict(parse_qsl(call.query)).keys()
        assert (
            {p["name"] for p in parameters if p.get("required")} <= names <= {p["name"] for p in parameters}
        )
    elif call.method == "PATCH" and call.path.startswith("/namf"):
        for item in json.loads(call.body):
            check(item, "TS29518_Namf_EventExposure.yaml", "AmfUpdateEventOptionItem")
    elif call.method == "PATCH":
        for item in json.loads(call.body):
            check(item, COMMON, "PatchItem")
    elif call.body:
        kinds = {
            "/nnrf-nfm/v1/sub": ("TS29510_Nnrf_NFManagement.yaml", "SubscriptionData"),
            "/nnrf-nfm/v1/nf": ("TS29510_Nnrf_NFManagement.yaml", "NFProfile"),
            **{f"/n{name}": (api.openapi_file, api.subscribing.request_type) for name, api in APIS.items()},
            "/acks": (SMF, "AckOfNotify"),
        }
        (kind,) = (kind for start, kind in kinds.items() if start in call.path)
        # The NRF fills in this required, read-only attribute.
        check(json.loads(call.body) | ({"subscriptionId": "1"} if "SubscriptionData" in kind else {}), *kind)
