"""Memory under a million tokens, and service under 5,000 idle or slow connections."""

import contextlib
import os
import resource
import sys
import time

import rig
from lab.process import say
from lab.wire import Address, head

TOKENS, KNOWN_TOKENS, CONNECTIONS, LIMIT_MB = 1_000_000, 10_000, 5_000, 150
INVALID = rig.Work("invalid", rig.ALLOWED.target, 401)


def flood_with_tokens(upstream: rig.Server) -> bool:
    with rig.running(rig.trustgate, upstream.port, launcher=()) as gateway:
        say("A million invalid tokens")
        rig.wrk(gateway.port, rig.REFUSED, KNOWN_TOKENS, 60, 2 * KNOWN_TOKENS)
        rig.wrk(gateway.port, INVALID, 2 * TOKENS, 280, TOKENS)
        time.sleep(1)
        before = upstream.introspections()
        rig.wrk(gateway.port, rig.REFUSED, KNOWN_TOKENS, 60, 2 * KNOWN_TOKENS)
        lost = upstream.introspections() - before
        print(
            f"valid tokens pushed out by {TOKENS:,} invalid ones: {lost} of {KNOWN_TOKENS:,}"
        )

        say("A million valid tokens")
        rig.wrk(gateway.port, rig.REFUSED, 2 * TOKENS, 600, TOKENS)
        peak = gateway.process.memory_mb("VmHWM")
        print(
            f"peak resident memory after {TOKENS:,} valid ones as well: {peak:.0f} MB"
        )
    return lost == 0 and peak < LIMIT_MB


def hold_connections(upstream: rig.Server) -> bool:
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    slow_body = head(
        "POST", "/v3/auth/tokens", [("Host", "k"), ("Content-Length", "99")]
    )
    openings = [b"", b"GET /v3 HTTP/1.1\r\n", slow_body]
    with contextlib.ExitStack() as stack:
        gateway = stack.enter_context(rig.running(rig.trustgate, upstream.port, ()))
        address = Address(gateway.port)
        for number in range(CONNECTIONS):
            stack.enter_context(address.connect()).sendall(openings[number % 3])
        time.sleep(1)
        started = time.perf_counter()
        status = address.get(rig.ALLOWED.target, "token").status
        took = (time.perf_counter() - started) * 1000
        held = len(os.listdir(f"/proc/{gateway.process.child.pid}/fd"))
        memory = gateway.process.memory_mb()
    print(f"with {held:,} descriptors open: {status} in {took:.1f} ms, {memory:.0f} MB")
    return status == 200 and held > CONNECTIONS


def main() -> int:
    with rig.running_upstream() as upstream:
        return int(not all([hold_connections(upstream), flood_with_tokens(upstream)]))


if __name__ == "__main__":
    sys.exit(main())
