"""A random intruder among ordinary work, and what is left after the script of `report trace`.

BREACH_SEEDS=20 runs twenty breaches.
"""

import base64
import hashlib
import json
import os
import random
import re
import shutil
import signal
import uuid
from dataclasses import replace

import pytest
from lab.cloud import LIST, TOKENS, Cloud, User
from lab.gateway import FURTHER_RULES, RECORDING
from lab.keystone import Keystone
from lab.mariadb import mariadb_site
from lab.takeover import METHODS, ec2_login, totp_login
from support.checks import run, trustgate
from support.client import Client

OFFICE, HEAT = "192.0.2.0/24", "192.0.2.33"
SEEDS = range(1, int(os.environ.get("BREACH_SEEDS", "1")) + 1)


class Scene:
    """What everyone shares: the cloud, its replicas and the dice."""

    def __init__(self, cloud, replicas, seed):
        self.cloud, self.replicas, self.rng = cloud, replicas, random.Random(seed)
        self.project = cloud.projects["demo"]
        self.group, self.role, self.domain = (
            cloud.create(f"/v3/{kind}s", **{kind: {"name": uuid.uuid4().hex}})["id"]
            for kind in ("group", "role", "domain")
        )
        self.ops, self.colleague = cloud.user(role="admin"), cloud.user(role="admin")
        self.victims = [cloud.user(role="admin"), cloud.user()]
        self.members = [cloud.user() for _ in range(3)]
        self.sleeper, self.dormant = cloud.user(), cloud.user()
        self.login_of_old_domain = self._make_disabled_domain()

    def _make_disabled_domain(self):
        cloud = self.cloud
        fields = {"name": "old", "password": "old", "domain_id": self.domain}
        user = {"id": cloud.create("/v3/users", user=fields)["id"], "password": "old"}
        disabled = {"domain": {"enabled": False}}
        cloud.call(
            "PATCH", f"/v3/domains/{self.domain}", cloud.admin.token, body=disabled
        )
        return {
            "auth": {"identity": {"methods": ["password"], "password": {"user": user}}}
        }

    def send(self, client, method, path, token=None, body=None):
        replica = self.rng.choice(self.replicas)
        headers = {"X-Forwarded-For": client}
        return replica.request(method, path, token, body=body, headers=headers)

    def log_in(self, client, body):
        is_ec2 = "credentials" in body
        path = "/v3/ec2tokens" if is_ec2 else TOKENS
        service = self.cloud.service.token if is_ec2 else None
        reply = self.send(client, "POST", path, service, body)
        return reply.header("x-subject-token") if reply.status < 300 else None

    def new_user(self, client, token):
        user = User(uuid.uuid4().hex, uuid.uuid4().hex, "demo")
        fields = {"name": user.name, "password": user.password}
        reply = self.send(client, "POST", "/v3/users", token, {"user": fields})
        user.id = reply.json()["user"]["id"]
        roles = f"/v3/projects/{self.project}/users/{user.id}/roles"
        self.send(client, "PUT", f"{roles}/{self.cloud.roles['admin']}", token)
        return user

    def new_key(self, client, token, user):
        path = f"/v3/users/{user.id}/credentials/OS-EC2"
        reply = self.send(client, "POST", path, token, {"tenant_id": self.project})
        key = reply.json()["credential"]
        return key | {"id": hashlib.sha256(key["access"].encode()).hexdigest()}


class Bystanders:
    def __init__(self, scene):
        self.scene = scene
        self.users = [*scene.members, scene.colleague, scene.sleeper, scene.dormant]
        self.keys = [scene.cloud.ec2_key(user) for user in scene.members]
        self.seeds = [scene.cloud.totp_seed(user) for user in scene.members[:2]]

    def work(self):
        scene = self.scene
        member, home = scene.rng.choice(scene.members), "198.51.100.9"
        match scene.rng.randrange(5):
            case 0:
                self.keys.append(scene.new_key(home, member.token, member))
            case 1:
                assert scene.log_in(home, ec2_login(scene.rng.choice(self.keys)))
            case 2:
                self.users.append(scene.new_user(home, scene.colleague.token))
            case 3:
                self.users.append(scene.new_user("192.0.2.40", scene.ops.token))
            case 4:
                self.keys.append(scene.new_key("192.0.2.40", scene.ops.token, member))

    def belongings(self):
        """Everything of theirs that a command could take away."""
        cloud = self.scene.cloud

        def get(path):
            return cloud.call("GET", path, cloud.admin.token)

        users = [get(f"/v3/users/{user.id}").json() for user in self.users]
        roles = [
            get(f"/v3/role_assignments?user.id={it.id}").json() for it in self.users
        ]
        secrets = [
            get(f"/v3/credentials/{it['id']}").status for it in self.keys + self.seeds
        ]
        assert set(secrets) == {200}
        return users, roles


class Intruder:
    """`logins` has each way in, with the id that a lead or a marked step must name if it works."""

    def __init__(self, scene):
        self.scene, self.rng = scene, scene.rng
        self.logins, self.tokens, self.admins = [], [], []
        self.grants, self.accounts = [], [scene.ops]
        self.victims, self.has_used_dormant = list(scene.victims), False
        self.keep_password(scene.ops)

    def steps(self):
        """Each kind of step, in a random order, and some of them twice."""
        kinds = [getattr(self, name) for name in dir(self) if name.startswith("step_")]
        steps = [*kinds, *self.rng.sample(kinds, 4), self.step_create_user]
        return self.rng.sample(steps, len(steps))

    def act(self, step):
        self.address = self.rng.choice(["203.0.113.7", "2001:db8::7"])
        self.user, self.token = self.rng.choice(self.admins[-2:])
        step()

    def send(self, method, path, body=None):
        reply = self.scene.send(self.address, method, path, self.token, body)
        assert reply.status < 300, reply.body
        return reply

    def keep(self, user, login, excuse=None):
        """Remembers a way in, and uses it once."""
        self.logins.append((excuse, login))
        token = self.scene.log_in("203.0.113.7", login())
        assert token
        self.tokens.append((user, token))
        return token

    def keep_password(self, user, is_admin=True):
        token = self.keep(user, user.login_body)
        if is_admin:
            self.admins.append((user, token))

    def grant(self, path):
        self.send("PUT", path)
        self.grants.append(path)

    def step_create_user(self):
        user = self.scene.new_user(self.address, self.token)
        self.accounts.append(user)
        self.keep_password(user)

    def step_set_password(self):
        if not self.victims:
            return
        user = replace(self.victims.pop(0), password=uuid.uuid4().hex)
        self.send(
            "PATCH", f"/v3/users/{user.id}", {"user": {"password": user.password}}
        )
        self.accounts.append(user)
        # Tokens of the second in which the password changed are revoked, so it is not used yet.
        self.logins.append((None, user.login_body))

    def step_act_through_a_service(self):
        self.token = self.keep(self.user, self.user.login_body)
        user = self.scene.new_user(HEAT, self.token)
        self.accounts.append(user)
        # This login is his only because he has made the account.
        token = self.scene.log_in(HEAT, user.login_body())
        self.tokens.append((user, token))
        another = self.scene.new_user(HEAT, token)
        self.accounts.append(another)
        self.keep_password(another)

    def step_disable_and_enable_a_user(self):
        user, admins_token = self.scene.dormant, self.token
        if self.has_used_dormant:
            return
        self.has_used_dormant = True
        self.step_plant_seed_and_use_it(user)
        self.token = admins_token
        for enabled in (False, True):
            self.send("PATCH", f"/v3/users/{user.id}", {"user": {"enabled": enabled}})

    def step_enable_a_domain(self):
        scene = self.scene
        self.send("PATCH", f"/v3/domains/{scene.domain}", {"domain": {"enabled": True}})
        self.logins.append((scene.domain, lambda: scene.login_of_old_domain))

    def step_make_a_key_again_for_a_victim(self):
        own = self.scene.new_user(self.address, self.token)
        self.accounts.append(own)
        key = {"access": uuid.uuid4().hex * 3, "secret": "s"}
        self.send("DELETE", f"/v3/credentials/{self.plant_key(own, key)}")
        victim = self.rng.choice(self.scene.members)
        self.plant_key(victim, key)
        self.send("DELETE", f"/v3/users/{own.id}")
        self.keep(victim, lambda: ec2_login(key))

    def plant_key(self, user, key):
        fields = {"type": "ec2", "user_id": user.id, "blob": json.dumps(key)}
        fields["project_id"] = self.scene.project
        made = self.send("POST", "/v3/credentials", {"credential": fields})
        return made.json()["credential"]["id"]

    def step_plant_seed_and_use_it(self, user=None):
        user, seed = user or self.rng.choice(self.scene.members), os.urandom(20)
        blob = base64.b32encode(seed).decode()
        fields = {"type": "totp", "user_id": user.id, "blob": blob}
        self.send("POST", "/v3/credentials", {"credential": fields})
        first = self.keep(user, lambda: totp_login(user, seed))
        identity = {"methods": ["token"], "token": {"id": first}}
        scope = {"project": {"id": self.scene.project}}
        rescope = {"auth": {"identity": identity, "scope": scope}}
        self.user, self.token = user, self.keep(user, lambda: rescope, user.id)
        self.step_application_credential()
        key = self.scene.new_key(self.address, self.token, user)
        self.logins.append((None, lambda: ec2_login(key)))

    def step_plant_key(self):
        user = self.rng.choice(self.scene.members)
        key = {"access": f"-{self.rng.getrandbits(32)}'; id", "secret": "s"}
        self.plant_key(user, key)
        self.keep(user, lambda: ec2_login(key))

    def step_plant_key_and_delete_it(self):
        user = self.rng.choice(self.scene.members)
        key = self.scene.new_key(self.address, self.token, user)
        self.send("DELETE", f"/v3/credentials/{key['id']}")

    def step_read_keys(self):
        user = self.rng.choice(self.scene.members)
        listed = self.send("GET", f"/v3/users/{user.id}/credentials/OS-EC2").json()
        for key in listed["credentials"]:
            key_id = hashlib.sha256(key["access"].encode()).hexdigest()
            self.logins.append((key_id, lambda key=key: ec2_login(key)))

    def step_read_seeds(self):
        user = self.rng.choice(self.scene.members[:2])
        listed = self.send("GET", f"/v3/credentials?user_id={user.id}&type=totp").json()
        for credential in listed["credentials"]:
            blob = credential["blob"]
            seed = base64.b32decode(blob + "=" * (-len(blob) % 8))
            self.logins.append(
                (credential["id"], lambda seed=seed: totp_login(user, seed))
            )

    def step_application_credential(self):
        method, path = "application_credential", f"/v3/users/{self.user.id}"
        body = {method: {"name": uuid.uuid4().hex}}
        made = self.send("POST", f"{path}/{method}s", body).json()[method]
        secret = {"id": made["id"], "secret": made["secret"]}
        login = {"auth": {"identity": {"methods": [method], method: secret}}}
        self.logins.append((None, lambda: login))

    def step_trust(self):
        trustee = self.scene.sleeper
        fields = {"trustor_user_id": self.user.id, "trustee_user_id": trustee.id}
        fields |= {"impersonation": True, "project_id": self.scene.project}
        made = self.send(
            "POST", LIST, {"trust": fields | {"roles": [{"name": "admin"}]}}
        )
        scope = {"OS-TRUST:trust": {"id": made.json()["trust"]["id"]}}
        self.logins.append((None, lambda: trustee.login_body(scope)))

    def step_grants(self):
        scene, admin = self.scene, self.scene.cloud.roles["admin"]
        assignees = [f"users/{scene.sleeper.id}", f"groups/{scene.group}"]
        for target in ("system", "domains/default", f"projects/{scene.project}"):
            self.grant(f"/v3/{target}/{self.rng.choice(assignees)}/roles/{admin}")
        below = f"/v3/OS-INHERIT/domains/default/{self.rng.choice(assignees)}"
        self.grant(f"{below}/roles/{admin}/inherited_to_projects")

    def step_membership(self):
        self.grant(f"/v3/groups/{self.scene.group}/users/{self.scene.sleeper.id}")
        # The intruder has known this password all along, which no event shows.
        self.logins.append((self.scene.sleeper.id, self.scene.sleeper.login_body))

    def step_implied_role(self):
        member = self.scene.cloud.roles["member"]
        path = f"/v3/roles/{self.scene.role}/implies/{member}"
        if path not in self.grants:
            self.grant(path)


@pytest.fixture(scope="module")
def keystone(blank_mariadb, tmp_path_factory):
    folder = tmp_path_factory.mktemp("breach")
    with (
        mariadb_site(shutil.copytree(blank_mariadb, folder / "site")) as site,
        Keystone(site, folder / "server", settings=METHODS) as server,
    ):
        yield server


@pytest.fixture(scope="module")
def cloud(keystone):
    cloud = Cloud(keystone.address)
    cloud.identity_endpoint(f"{keystone.url}/v3", "public")
    return cloud


def commands_that_run(script):
    """Lets a shell run the script. The real client takes seconds to start for each command."""
    done = run("bash", "-c", f'openstack() {{ echo "${{*@Q}}"; }}\n{script}')
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("seed", SEEDS)
def test_the_script_leaves_the_intruder_nothing_and_harms_no_bystander(
    seed, start, keystone, cloud, tmp_path
):
    settings = {rule: {"mode": "audit"} for rule in FURTHER_RULES} | RECORDING
    settings["server"] = {"trusted_proxies": ["127.0.0.1"], "drain_delay": "0s"}
    settings["auth"] = cloud.service.auth_config()
    replicas = [start(keystone, **settings) for _ in range(2)]
    since = replicas[1].logged(message="rules in force")["time"]

    scene = Scene(cloud, replicas, seed)
    bystanders, intruder = Bystanders(scene), Intruder(scene)
    for step in intruder.steps():
        intruder.act(step)
        bystanders.work()
    for replica in replicas:
        replica.signal(signal.SIGTERM)
    for replica in replicas:
        replica.process.child.wait(60)

    def traced(output):
        flags = [f"--caller={scene.ops.name}", f"--since={since}", "--strict"]
        flags += [f"--not-client={OFFICE}", "--replicas=2", f"--format={output}"]
        done = trustgate("report", "trace", *flags, *(it.log for it in replicas))
        assert done.returncode == 0, done.stderr
        return done.stdout

    trace = json.loads(traced("json"))
    accounts = [account["user_id"] for account in trace["accounts"]]
    assert accounts == [user.id for user in intruder.accounts]
    assert "service_acted" in [lead["kind"] for lead in trace["leads"]]

    client, before = Client(keystone, cloud.admin, tmp_path), bystanders.belongings()
    undone = client.run_all(commands_that_run(traced("script")))
    assert undone.returncode == 0, undone.stderr
    assert bystanders.belongings() == before

    for user_id in accounts:
        recovered = {"user": {"enabled": True, "password": uuid.uuid4().hex}}
        cloud.call("PATCH", f"/v3/users/{user_id}", cloud.admin.token, body=recovered)
    marked = [step["command"] or "" for step in trace["undo"] if step["check_first"]]
    in_leads = {lead["user_id"] for lead in trace["leads"]} - {None}
    scene.replicas = [keystone.address]
    for excuse, login in intruder.logins:
        if scene.log_in("203.0.113.7", login()):
            assert excuse and (excuse in in_leads or excuse in "".join(marked)), login()
    for user, token in intruder.tokens:
        subject = {"X-Subject-Token": token}
        validation = cloud.call("GET", TOKENS, cloud.admin.token, headers=subject)
        assert validation.status != 200 or user.id in in_leads

    # A grant to a user whom he has deleted is gone with that user, and its command fails.
    removals = [it for it in marked if re.search(r" (remove|implied role delete) ", it)]
    deleted = [it for it in accounts if f"user delete -- '{it}'" not in "".join(marked)]
    removals = [it for it in removals if not any(user in it for user in deleted)]
    undone = client.run_all(commands_that_run("\n".join(removals)))
    assert undone.returncode == 0, undone.stderr
    for path in intruder.grants:
        assert cloud.call("HEAD", path, cloud.admin.token).status == 404, path
