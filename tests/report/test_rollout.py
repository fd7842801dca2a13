"""From audit to enforce on a real Keystone, and what `check` says on the way."""

import json
import tomllib
import uuid

import pytest
from lab.cloud import LIST, expect
from lab.gateway import FURTHER_RULES
from lab.process import wait_until
from support.checks import trustgate

ENFORCE = {"mode": "enforce"}


def test_pasting_the_suggestion_keeps_the_same_traffic_working(start, keystone, cloud):
    auditor, swift, desk = (cloud.user(role="admin") for _ in range(3))
    owner, member = cloud.user(), cloud.user()
    trust, key = cloud.trust(owner, member), cloud.ec2_key(owner)
    ec2 = f"/v3/users/{owner.id}/credentials/OS-EC2"
    traffic = [
        (auditor, "GET", LIST, None),
        (auditor, "GET", f"{LIST}/{trust}", None),
        (auditor, "GET", "/v3/credentials", None),
        (swift, "GET", f"{ec2}/{key['access']}", None),
        (desk, "PATCH", f"/v3/users/{member.id}", {"user": {"options": {}}}),
        (owner, "GET", owner.as_trustor, None),
        (owner, "GET", ec2, None),
        (member, "GET", f"{LIST}/{trust}", None),
        (member, "GET", "/v3/credentials", None),
        (member, "GET", ec2, None),
    ]

    def run_traffic():
        replies = [
            gateway.request(m, path, user.token, body=b) for user, m, path, b in traffic
        ]
        return [
            (r.status, [v for k, v in r.json().items() if k not in ("links", "error")])
            for r in replies
        ]

    gateway = start(
        keystone, **{rule: {"mode": "audit"} for rule in ("policy", *FURTHER_RULES)}
    )
    before = run_traffic()
    assert [status for status, _ in before] == [200] * 9 + [403]
    wait_until(lambda: len(gateway.lines(message="request")) == len(traffic), "the log")
    table = trustgate("report", "rollout", gateway.log).stdout
    assert f"{swift.name}@Default" in table and member.name not in table
    suggested = tomllib.loads(table.split("\n\n")[1])["policy"]
    assert suggested["credentials"] == {
        "exempt_user_ids": [auditor.id],
        "ec2_key_readers": [swift.id],
    }

    further = {rule: suggested.pop(rule) | ENFORCE for rule in FURTHER_RULES}
    gateway.configure({"policy": suggested | ENFORCE, **further})
    gateway.reload()
    assert run_traffic() == before
    assert gateway.get(ec2, swift.token).status == 403

    gateway.logged(caller=swift.id, status=403)
    done = trustgate(
        "report", "access", gateway.log, "--caller", swift.name, "--format=json"
    )
    found = [
        (row["owner"], row["outcome"], row["count"]) for row in json.loads(done.stdout)
    ]
    assert found == [(owner.id, "shown", 2), (owner.id, "refused", 1)]


def test_names_are_looked_up_with_the_variables(gateway, keystone, cloud):
    for target in (cloud.alice.as_trustor, f"{LIST}?trustor_user_id={'0' * 32}"):
        gateway.get(target, cloud.admin.token)
    wait_until(lambda: len(gateway.lines(status=403)) == 2, "the log")

    def report(user, *flags, **variables):
        env = {f"OS_{key.upper()}": value for key, value in user.auth_config().items()}
        env["OS_AUTH_URL"] = f"{keystone.url}/v3"
        return trustgate(
            "report", "access", gateway.log, "--names", *flags, env=env | variables
        )

    assert "alice@Default" in report(cloud.admin, "--owner=alice").stdout
    assert "0" * 32 in report(cloud.admin).stdout
    for absent in ("carol", "carol@Default", cloud.carol.id):
        done = report(cloud.admin, "--owner", absent, "--format=json")
        assert (done.returncode, done.stdout) == (
            0,
            "[]\n",
        ) and "--names" not in done.stderr
    unknown = report(cloud.admin, "--owner=dave")
    assert unknown.returncode == 1 and "nor Keystone has a user dave" in unknown.stderr
    clouds = report(cloud.admin, OS_AUTH_URL="", OS_CLOUD="lab")
    assert "does not read clouds.yaml. Source an openrc" in clouds.stderr
    as_reader = cloud.user()
    expect(
        204,
        cloud.call(
            "PUT",
            f"/v3/system/users/{as_reader.id}/roles/{cloud.roles['reader']}",
            cloud.admin.token,
        ),
    )
    assert (
        "alice@Default"
        in report(as_reader, OS_PROJECT_NAME="", OS_SYSTEM_SCOPE="all").stdout
    )
    forbidden = report(cloud.bob)
    assert cloud.alice.id in forbidden.stdout and "403" in forbidden.stderr
    unset = trustgate(
        "report", "access", gateway.log, "--names", env={"OS_AUTH_URL": keystone.url}
    )
    assert unset.returncode == 1 and "OS_USERNAME" in unset.stderr


def warnings(report):
    return [line for line in report.splitlines() if line.startswith("warning: policy")]


def test_check_looks_exemptions_up_or_judges_their_form(check, cloud):
    settings = {
        "policy": {
            "exempt_user_ids": ["alice", cloud.bob.id, "0" * 32],
            "exempt_roles": ["ADMIN", "nope"],
        },
        "credentials": {"mode": "audit", "ec2_key_readers": ["swift"]},
    }
    report = check(auth=cloud.admin.auth_config(), **settings)
    assert 'ok: rule credentials: audit, ec2_key_readers = ["swift"]' in report
    assert "rule takeover" not in report
    swift, alice, zeros, role = warnings(report)
    assert "policy.credentials.ec2_key_readers" in swift and cloud.alice.id in alice
    assert "is not the id of a user" in zeros and '"nope" is not the name' in role
    for auth in ({"auth": cloud.service.auth_config()}, {}):
        report = check(**auth, **settings)
        (note,) = (
            line for line in report.splitlines() if line.startswith("note: cannot")
        )
        assert "cannot verify" in note and '"alice", "swift".' in note
        assert not any("_ids" in line or "readers" in line for line in warnings(report))


def test_check_verifies_domains_and_gives_the_id_for_a_name(check, cloud):
    domain, other = (
        cloud.create("/v3/domains", domain={"name": uuid.uuid4().hex}) for _ in range(2)
    )
    audit = {"mode": "audit"}
    takeover = {**audit, "exempt_domain_ids": [other["id"], domain["name"]]}
    report = check(auth=cloud.admin.auth_config(), credentials=audit, takeover=takeover)
    assert (
        f'ok: rule takeover: audit, exempt_domain_ids = ["{other["id"]}","{domain["name"]}"]'
        in report
    )
    (warning,) = warnings(report)
    assert (
        f'is not the id of a domain. The domain of that name has the id "{domain["id"]}"'
        in warning
    )


def test_check_finds_roles_beyond_keystones_list_limit(check, cloud, new_keystone):
    limited = new_keystone(settings="[DEFAULT]\nlist_limit = 2\n")
    assert limited.address.get("/v3/roles", cloud.admin.token).json()["truncated"]
    mixed_case = cloud.create(
        "/v3/roles", role={"name": f"Auditor-{uuid.uuid4().hex}"}
    )["name"]
    report = check(
        keystone={"urls": [limited.url]},
        auth=cloud.admin.auth_config(),
        policy={"exempt_roles": ["admin", "service", mixed_case, "nope"]},
    )
    (warning,) = warnings(report)
    assert '"nope" is not the name' in warning


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"takeover": {"exempt_user_ids": ["u"]}}, "the rule is off"),
        ({"credentials": {"ec2_key_readers": ["u"]}}, "the rule is off"),
        ({"single_trust": ENFORCE, "policy": {"unfiltered": "forward"}}, "trust show"),
        ({"single_trust": ENFORCE, "policy": {"mode": "audit"}}, "trust show"),
        (
            {"single_trust": ENFORCE, "policy": {"exempt_system_roles": ["r"]}},
            "exempts more",
        ),
        (
            {
                "single_trust": {**ENFORCE, "exempt_roles": ["r"]},
                "policy": {"exempt_system_roles": ["r"]},
            },
            None,
        ),
        ({"takeover": ENFORCE}, "[policy.credentials]"),
        ({"policy": {"exempt_roles": ["Manager"]}}, "exempts every admin"),
        ({"policy": {"exempt_system_roles": ["reader"]}}, "exempts every admin"),
        ({"takeover": {"exempt_domain_ids": ["d"]}}, "the rule is off"),
        (dict.fromkeys(FURTHER_RULES, ENFORCE), None),
    ],
)
def test_check_warns_of_rules_that_do_less_than_they_seem(check, settings, words):
    found = warnings(check("--offline", **settings))
    assert [words in line for line in found] == ([True] if words else [])
