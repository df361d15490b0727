"""The steps that make requests at a producer. Each saves its outcome in the state topic."""
