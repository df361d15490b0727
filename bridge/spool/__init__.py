"""The disk on which records wait while Kafka does not take them."""
