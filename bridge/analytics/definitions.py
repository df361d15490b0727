"""The views' SQL. Each is a file in views/, written for DuckDB. `make generate` translates them."""

from importlib.resources import files

from bridge.avro import catalog

# Each comes after those that it reads.
VIEWS = (
    *("_subscribers", "_deregistrations", "_session_reports", "_session_events", "_unbroken_traffic"),
    *("_session_lives", "sessions", "_holdings", "_usage_lines", "_usage_once", "usage_deltas"),
    *("usage_by_ue", "ue_locations", "slice_load", "nf_load"),
)
VIEW_INPUTS = (
    *("smf.pdu-ses-est", "smf.pdu-ses-rel", "smf.ue-ip-ch", "smf.up-path-ch"),
    *("amf.location-report", "amf.registration-state-report", "amf.loss-of-connectivity"),
    "upf.user-data-usage-measures",
    *catalog.DERIVED,
)


def text(name: str) -> str:
    return (files("bridge.analytics") / "views" / f"{name}.sql").read_text("utf-8")


def translated(engine: str) -> str:
    return (files("bridge.analytics") / "generated" / f"{engine}.sql").read_text("utf-8")
