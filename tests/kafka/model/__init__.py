"""The real writer against a model of a broker, on a virtual clock. `python -m tests.kafka.model` runs it."""
