"""Importing this fills the caches that nearly every bridge fills. Each forked one then starts with them."""

import gc

from bridge.avro import catalog
from bridge.models.shapes import models_of, shape_of

catalog.headers()
for topic in ("ack-results", "acks", "dead-letter", "smf.pdu-ses-est"):
    schema = catalog.for_topic(topic)
    _ = schema.parsed, schema.write
for model in (models_of("smf").REQUEST, models_of("smf").EVENTS["PDU_SES_EST"]):
    shape_of(model)
gc.freeze()  # or each child's first collection would copy every page
