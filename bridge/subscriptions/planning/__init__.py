"""The pure part: what is wanted, what exists, and the next step. Nothing here does I/O or reads a clock."""
