"""Runs Keystone and the gateway on loopback, for the demo, tests and benchmarks."""
