"""Keeps the producers matching the configuration: a planner decides, a runner acts, a topic remembers.

These words are used throughout:

- A *slot* names one subscription at one producer, and for a fleet, one of its UEs.
- A *goal* is what the configuration asks for in a slot. `goals.py` makes them.
- An *entry* is what the producer is known to hold for a slot. `store.py` keeps them in the state topic.
- A *generation* numbers a slot's notifUris. Each POST has a new one.
- A *successor* is a new subscription that is made while the old one may still deliver.
- To *read back* a subscription is to ask its producer whether it is still there.
- A *sealed* value is encrypted with the bridge's secret, so that only a replica can have written it.
"""
