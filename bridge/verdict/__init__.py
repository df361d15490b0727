"""Decides whether the bridge is healthy, and why not. Every display shows this verdict and adds none."""
