"""Each module spells the tables for one engine. It has `NEEDS`, `tables` and `views`."""
