"""A random intruder among ordinary work, and what is left after the commands of `report trace`."""

import base64
import hashlib
import json
import os
import random
import signal
import uuid
from dataclasses import replace

from lab.cloud import LIST, TOKENS, Cloud, User
from lab.gateway import FURTHER_RULES, RECORDING
from lab.keystone import Keystone
from lab.takeover import METHODS, ec2_login, totp_login
from support.checks import run
from support.client import Client

OFFICE = "192.0.2.0/24"
SEED = 1


class Scene:
    """What everyone shares: the cloud, its replicas and the dice."""

    def __init__(self, cloud, replicas, seed):
        self.cloud, self.replicas, self.rng = cloud, replicas, random.Random(seed)
        self.project = cloud.projects["demo"]
        self.group = cloud.create("/v3/groups", group={"name": "staff"})["id"]
        self.role = cloud.create("/v3/roles", role={"name": "auditor"})["id"]
        self.ops = cloud.user("ops", role="admin")
        self.colleague = cloud.user("colleague", role="admin")
        self.victims = [cloud.user("v1", role="admin"), cloud.user("v2")]
        self.members = [cloud.alice, cloud.bob, cloud.carol]
        self.sleeper = cloud.user("sleeper")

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
        user = User(f"u{self.rng.getrandbits(32)}", uuid.uuid4().hex, "demo")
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
        self.users = [*scene.members, scene.colleague, scene.sleeper]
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


class Intruder:
    def __init__(self, scene):
        self.scene, self.rng = scene, scene.rng
        self.logins, self.tokens, self.admins = [], [], []
        self.grants, self.seen, self.accounts = [], set(), [scene.ops]
        self.victims = list(scene.victims)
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

    def keep(self, user, login):
        """Remembers a way in, and uses it once."""
        self.logins.append((user, login))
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
        self.logins.append((user, user.login_body))

    def step_plant_seed_and_use_it(self):
        user, seed = self.rng.choice(self.scene.members), os.urandom(20)
        blob = base64.b32encode(seed).decode()
        fields = {"type": "totp", "user_id": user.id, "blob": blob}
        self.send("POST", "/v3/credentials", {"credential": fields})
        first = self.keep(user, lambda: totp_login(user, seed))
        identity = {"methods": ["token"], "token": {"id": first}}
        scope = {"project": {"id": self.scene.project}}
        rescope = {"auth": {"identity": identity, "scope": scope}}
        self.user, self.token = user, self.keep(user, lambda: rescope)
        self.step_application_credential()
        key = self.scene.new_key(self.address, self.token, user)
        self.logins.append((None, lambda: ec2_login(key)))

    def step_plant_key(self):
        user = self.rng.choice(self.scene.members)
        key = {"access": f"-{self.rng.getrandbits(32)}'; id", "secret": "s"}
        fields = {"type": "ec2", "user_id": user.id, "blob": json.dumps(key)}
        fields["project_id"] = self.scene.project
        self.send("POST", "/v3/credentials", {"credential": fields})
        self.keep(user, lambda: ec2_login(key))

    def step_plant_key_and_delete_it(self):
        user = self.rng.choice(self.scene.members)
        key = self.scene.new_key(self.address, self.token, user)
        self.send("DELETE", f"/v3/credentials/{key['id']}")

    def step_read_keys(self):
        user = self.rng.choice(self.scene.members)
        listed = self.send("GET", f"/v3/users/{user.id}/credentials/OS-EC2").json()
        for key in listed["credentials"]:
            self.seen.add(hashlib.sha256(key["access"].encode()).hexdigest())
            self.logins.append((None, lambda key=key: ec2_login(key)))

    def step_read_seeds(self):
        user = self.rng.choice(self.scene.members[:2])
        listed = self.send("GET", f"/v3/credentials?user_id={user.id}&type=totp").json()
        for credential in listed["credentials"]:
            self.seen.add(credential["id"])
            blob = credential["blob"]
            seed = base64.b32decode(blob + "=" * (-len(blob) % 8))
            self.logins.append((None, lambda seed=seed: totp_login(user, seed)))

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
        self.logins.append((self.scene.sleeper, self.scene.sleeper.login_body))

    def step_implied_role(self):
        member = self.scene.cloud.roles["member"]
        path = f"/v3/roles/{self.scene.role}/implies/{member}"
        if path not in self.grants:
            self.grant(path)


def test_the_commands_leave_the_intruder_nothing_and_harm_no_bystander(
    start, blank_site, tmp_path, cleanup
):
    site = blank_site.copy_to(tmp_path / "site")
    keystone = cleanup.enter_context(
        Keystone(site, tmp_path / "server", settings=METHODS)
    )
    cloud = Cloud(keystone.address)
    cloud.identity_endpoint(f"{keystone.url}/v3", "public")
    settings = {rule: {"mode": "audit"} for rule in FURTHER_RULES} | RECORDING
    settings["server"] = {"trusted_proxies": ["127.0.0.1"]}
    settings["auth"] = cloud.service.auth_config()
    replicas = [start(keystone, **settings) for _ in range(2)]
    since = replicas[1].logged(message="rules in force")["time"]

    scene = Scene(cloud, replicas, SEED)
    bystanders, intruder = Bystanders(scene), Intruder(scene)
    for step in intruder.steps():
        intruder.act(step)
        bystanders.work()
    for replica in replicas:
        replica.signal(signal.SIGTERM)
    for replica in replicas:
        replica.process.child.wait(60)

    flags = ["--caller=ops", f"--since={since}", f"--not-client={OFFICE}"]
    flags += ["--replicas=2", "--strict", "--format=json"]
    logs = [replica.log for replica in replicas]
    done = run(os.environ["TRUSTGATE"], "report", "trace", *flags, *logs)
    assert done.returncode == 0, done.stderr
    trace = json.loads(done.stdout)
    accounts = [account["user_id"] for account in trace["accounts"]]
    assert accounts == [user.id for user in intruder.accounts] and len(accounts) >= 4

    commands = [step["command"] for step in trace["undo"] if step["command"]]
    script = "\n".join(command.removeprefix("openstack ") for command in commands)
    undone = Client(keystone, cloud.admin, tmp_path).run_all(script)
    assert undone.returncode == 0, undone.stderr

    def get(path, **options):
        return cloud.call("GET", path, cloud.admin.token, **options)

    # A lead can excuse only a token, and a password that the log does not show.
    scene.replicas = [keystone.address]
    in_leads = {lead["user_id"] for lead in trace["leads"]}
    for user, login in intruder.logins:
        body = login()
        if scene.log_in("203.0.113.7", body):
            is_rescope = "token" in body.get("auth", {}).get("identity", {})
            assert (
                user and user.id in in_leads and (is_rescope or user == scene.sleeper)
            )
    for user, token in intruder.tokens:
        is_valid = get(TOKENS, headers={"X-Subject-Token": token}).status == 200
        assert not is_valid or user.id in in_leads
    for path in intruder.grants:
        assert cloud.call("HEAD", path, cloud.admin.token).status == 404, path

    for user in bystanders.users:
        assert get(f"/v3/users/{user.id}").json()["user"]["enabled"]
        assert get(f"/v3/role_assignments?user.id={user.id}").json()["role_assignments"]
    left = {
        credential["id"] for credential in get("/v3/credentials").json()["credentials"]
    }
    theirs = {secret["id"] for secret in (*bystanders.keys, *bystanders.seeds)}
    assert left == theirs - intruder.seen and left
