"""Holds the gateway against the servers behind it: see docs/performance.md."""
