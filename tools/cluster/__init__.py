"""Runs the chart on a real cluster, with events flowing, and checks each 204 against Kafka."""
