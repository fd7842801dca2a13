"""Lines of the gateway's log, made by hand."""

import json
from datetime import UTC, datetime, timedelta

from lab.gateway import FURTHER_RULES, RECORD_ONLY

ADMIN, ALICE, BOB, CAROL = (letter * 32 for letter in "dabc")
KEY = f"/v3/users/{ALICE}/credentials/OS-EC2/k"


def event(message, day=20, **fields):
    line = {"time": f"2026-12-{day}T10:00:00.000Z", "level": "INFO", "message": message}
    return json.dumps(line | fields, separators=(",", ":"), ensure_ascii=False)


def request(message="request", **fields):
    """Without `outcome`, it is a line of an older release."""
    usual = {
        "method": "GET",
        "path": "/v3/credentials",
        "status": 200,
        "request_id": "r",
    }
    usual |= {
        "rule": "credentials",
        "caller": ADMIN,
        "decision": "exempt",
        "reason": "exempt_user",
    }
    return event(
        message, **{k: v for k, v in (usual | fields).items() if v is not None}
    )


def shown(*users, **fields):
    return request(**{"shown": users, "shown_count": len(users), **fields})


def at(minute):
    time = datetime(2026, 12, 20, 10, tzinfo=UTC) + timedelta(minutes=minute)
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Run:
    """One process. Each method adds numbered lines at a minute after 10:00, and gives the run back."""

    def __init__(self, name="a", start=0, host="", version="0.6.0", **modes):
        """Each run is a replica of its own unless `host` is given. `None` leaves the host out."""
        self.name, self.lines = name, []
        self.replica = {"listen": "192.0.2.1:5002", "version": version}
        if host is not None:
            self.replica["host"] = host or f"host-{name}"
        self.add(event, start, message="listening", **self.replica)
        self.reload(start, **modes)

    def add(self, make, minute, **fields):
        number = {"run": self.name, "seq": len(self.lines) + 1}
        self.lines.append(make(**fields, **number, time=at(minute)))
        self.minute = minute
        return self

    def reload(self, minute, exempt=(), **modes):
        self.since = at(minute)
        self.rules = {
            rule: {"mode": modes.get(rule, "audit"), "exempt_user_ids": list(exempt)}
            for rule in ("trust_list", *FURTHER_RULES)
        }
        self.rules |= {r: {"mode": modes[r]} for r in RECORD_ONLY if r in modes}
        return self.repeat(minute)

    def repeat(self, minute):
        return self.add(
            event,
            minute,
            message="rules in force",
            rules=self.rules,
            since=self.since,
            **self.replica,
        )

    def idle(self, until):
        for minute in range(int(self.minute) + 10, until + 1, 10):
            self.repeat(minute)
        return self

    def request(self, minute, **fields):
        return self.add(request, minute, **fields)

    def starts_write(self, minute, **fields):
        fields |= {
            "rule": "takeover",
            "method": "PATCH",
            "status": None,
            "request_id": None,
        }
        return self.add(request, minute, message="write started", **fields)

    def changes(self, minute, method, path, **fields):
        usual = {"rule": "changes", "decision": "allow", "reason": "recorded"}
        usual |= {"method": method, "path": path, "outcome": "changed"}
        return self.request(minute, **usual | fields)

    def logs_in(self, minute, user, **fields):
        fields = {"methods": ["password"], "caller": user} | fields
        return self.changes(
            minute, "POST", "/v3/auth/tokens", rule="logins", outcome="login", **fields
        )

    def shows(self, minute, *users, **fields):
        return self.request(
            minute, outcome="shown", shown=users, shown_count=len(users), **fields
        )

    def stop(self, minute):
        return self.idle(minute).add(event, minute, message="stopped")

    def without(self, *numbers):
        return [line for seq, line in enumerate(self.lines, 1) if seq not in numbers]
