"""Proxies, balancers and browsers notice no gateway."""

import pytest
from lab.cloud import LIST
from lab.keystone import Keystone

TRUSTING = {"trusted_proxies": ["127.0.0.1"]}
HORIZON = "https://horizon.example"


@pytest.mark.parametrize(
    "claims",
    [
        {"X-Forwarded-Ssl": "on"},
        {"X-Forwarded-Ssl": "off"},
        {"X-Forwarded-Protocol": "ssl"},
        {"X-Forwarded-Protocol": "https"},
        {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "id.example:443"},
        {"Forwarded": "proto=https;host=localhost"},
        {"Forwarded": "for=192.0.2.1;host=a, host=b", "X-Forwarded-Host": "c"},
        {"Forwarded": "proto=https", "X-Forwarded-Prefix": "/id"},
    ],
    ids=str,
)
def test_a_proxys_claims_give_what_keystone_gives(start, keystone, cloud, claims):
    gateway = start(keystone, server=TRUSTING)
    headers = {"Host": "k:5000", **claims}
    gated, direct = (
        way.get("/v3", headers=headers) for way in (gateway, cloud.address)
    )
    assert (gated.status, gated.body) == (200, direct.body)
    gated, direct = (way.get(LIST, headers=headers) for way in (gateway, cloud.address))
    assert (gated.status, gated.header("Server")) == (401, None)
    assert gated.header("WWW-Authenticate") == direct.header("WWW-Authenticate")


@pytest.mark.parametrize(
    "claims",
    [
        {"X-Forwarded-For": "203.0.113.1, 192.0.2.7, 127.0.0.1"},
        {"Forwarded": "for=192.0.2.7"},
    ],
)
def test_keystone_is_told_just_the_client(start, upstream, claims):
    start(upstream, server=TRUSTING).get("/", headers=claims)
    assert upstream.seen("other")[0].headers.get_all("X-Forwarded-For") == ["192.0.2.7"]


@pytest.mark.parametrize("allowed", [HORIZON, "*"])
def test_a_browser_can_read_a_refusal(start, new_keystone, cloud, allowed):
    def cors(reply):
        names = ("access-control-", "vary")
        fields = [(name.lower(), value) for name, value in reply.headers]
        return sorted(field for field in fields if field[0].startswith(names))

    keystone = new_keystone(Keystone, settings=f"[cors]\nallowed_origin = {allowed}\n")
    gateway = start(keystone, cors={"allowed_origins": [allowed]})
    for headers in ({"Origin": HORIZON}, {"Origin": "https://other.example"}, {}):
        for token in ("stale", cloud.alice.token):
            gated, direct = (
                way.get(cloud.bob.as_trustor, token, headers=headers)
                for way in (gateway, keystone.address)
            )
            assert (gated.status, gated.header("Server")) == (direct.status, None)
            assert cors(gated) == cors(direct)
    refusal = gateway.get(LIST, headers={"Origin": HORIZON})
    assert refusal.header("Access-Control-Allow-Origin") == allowed


def test_haproxys_default_check_gets_the_readiness(start, upstream):
    gateway = start(upstream, keystone={"health_interval": "50ms"})
    for status in (200, 503):
        upstream.on["health"] = lambda call, status=status: call.reply(status)
        gateway.wait_ready(status)
        assert (
            gateway.admin.request("OPTIONS", "/readyz", version="1.0").status == status
        )
