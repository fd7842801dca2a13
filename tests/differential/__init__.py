"""Holds the gateway against the servers behind it: see docs/security.md."""
