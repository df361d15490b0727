"""Probes of a set-up. Each knows the cause of its own failure, and so which setting to name."""
