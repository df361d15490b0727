"""Renders the chart with Helm's own library, under a few sets of values."""

import pytest
import yaml

from tests.support import needs
from tests.support.world import ROOT

CHART = ROOT / "helm" / "sbi-bridge"
LEAST = {"config": {"kafka": {"bootstrap_servers": "kafka:9092"}}}
EVERYTHING = {
    "replicas": 3,
    "schemas": {"serve": True},
    "config": {"kafka": {"bootstrap_servers": ["a:9093", "b:9093"]}, "spool": {"after": "100ms"}},
    "secret": {"existingSecret": "ours", "keys": ["new", "old"]},
    "tls": {"existingSecret": "sbi", "mutual": True},
    "kafkaTls": {"existingSecret": "kafka", "mutual": True},
    "kafkaSasl": {"existingSecret": "login"},
    "secretMounts": {"core": "core"},
    "env": [{"name": "SITE", "value": "north"}],
    "spool": {"size": "10Gi", "storageClass": "fast", "drainOrdinals": [3, 4]},
    "nodeSelector": {"zone": "a"},
    "podLabels": {"team": "core"},
    "podAnnotations": {"k8s.v1.cni.cncf.io/networks": "sbi"},
    "networkPolicy": {"enabled": True, "sbiFrom": [{"ipBlock": {"cidr": "192.0.2.0/24"}}], "egress": [{}]},
    **{
        name: {"enabled": True, "labels": {"a": "b"}}
        for name in ("serviceMonitor", "prometheusRule", "dashboard")
    },
}
PROXIED = {
    "config": LEAST["config"] | {"sbi": {"http2": False, "public_url": "http://proxy/bridge"}},
    "podDisruptionBudget": {"enabled": False},
    "unsubscribeOnUninstall": {"enabled": False},
    "networkPolicy": {"enabled": True},
}


@pytest.fixture(scope="module")
def helm():
    try:
        import helm_python
    except ImportError:
        needs.lacking("helm-python-sdk is in the `dev` extra")
    return helm_python


def render(helm, values, path=CHART):
    """The manifests, by kind and name."""
    with helm.Chart.load(path) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name="events", namespace="core")
    found = (
        doc for name, text in files.items() if name.endswith(".yaml") for doc in yaml.safe_load_all(text)
    )
    return {
        (doc["kind"], doc["metadata"]["name"].removeprefix("events-sbi-bridge")): doc for doc in found if doc
    }
