//! What the mock knows, and how it answers. `tests/rules/test_mock.py` compares these answers with
//! those of a real Keystone.
//!
//! The users are `admin`, `alice`, `bob`, `carol` and `service`, and their ids are their names.
//!
//! | Token | Its user |
//! |---|---|
//! | `alice`, or `alice.` and anything | Alice, on a project |
//! | `admin.system` | The admin, with the system as the scope |
//! | [`CAROL_AS_BOB`] | Bob, through a trust with impersonation |

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Value, json};

use super::wire::{Request, Response};

pub const LIST: &str = "/v3/OS-TRUST/trusts";
pub const TOKENS: &str = "/v3/auth/tokens";
pub const CAROL_AS_BOB: &str = "bob.impersonated";

/// The trustor and the trustee of each trust. Its id is `<trustor>-to-<trustee>`.
const TRUSTS: [(&str, &str); 3] = [("alice", "bob"), ("bob", "carol"), ("admin", "carol")];
/// The owner of each credential. Its id is `<owner>-seed`.
const CREDENTIALS: [&str; 2] = ["alice", "bob"];

/// The kinds of request that a test can count or script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Route {
    Health,
    Login,
    Validation,
    List,
    Other,
}

/// The state of the mock.
#[derive(Default)]
pub struct Cloud {
    logins: AtomicU64,
    revoked: Mutex<HashSet<String>>,
}

/// What a valid token stands for.
struct Grant {
    user: String,
    role: &'static str,
    is_system_scoped: bool,
    is_impersonated: bool,
}

impl Route {
    pub fn of(request: &Request) -> Self {
        match (request.method.as_str(), request.path()) {
            (_, "/healthcheck") => Self::Health,
            ("POST", TOKENS) => Self::Login,
            ("GET", TOKENS) => Self::Validation,
            ("GET" | "HEAD", LIST) => Self::List,
            _ => Self::Other,
        }
    }
}

impl Cloud {
    pub fn revoke(&self, token: &str) {
        self.revoked.lock().unwrap().insert(token.into());
    }

    /// Makes a token valid again, as enabling its project does.
    pub fn revive(&self, token: &str) {
        self.revoked.lock().unwrap().remove(token);
    }

    pub fn answer(&self, request: &Request) -> Response {
        match Route::of(request) {
            Route::Health => return Response::new(200, "OK"),
            Route::Login => return self.log_in(request),
            _ if request.path() == "/v3" => return api(200, json!({"version": {"id": "v3.14"}})),
            _ if request.path() == "/" => return api(300, json!({"versions": {"values": []}})),
            _ => {}
        }
        let headers = &request.headers;
        let token = headers
            .get("X-Auth-Token")
            .or(headers.get("X-Storage-Token"));
        let Some(caller) = token.and_then(|token| self.grant(token)) else {
            return error(401, "The request you have made requires authentication.");
        };
        let segments: Vec<_> = request.path().split('/').skip(2).collect();
        match (request.method.as_str(), &segments[..]) {
            ("GET", ["auth", "tokens"]) => self.validate(request, &caller),
            ("DELETE", ["auth", "tokens"]) => self.delete_token(request, &caller),
            ("GET" | "HEAD", ["OS-TRUST", "trusts"]) => list_trusts(request, &caller),
            ("GET", ["OS-TRUST", "trusts", id]) => show_trust(id, &caller),
            ("GET", ["credentials"]) => list_credentials(request, &caller),
            ("GET", ["credentials", id]) => show_credential(id, &caller),
            ("GET", ["users", id]) if caller.may_see(id) => show_user(id),
            ("PATCH", ["users", id]) if caller.is_admin() => show_user(id),
            (_, ["users", _]) => forbidden("get_user"),
            _ => error(404, "Could not find it."),
        }
    }

    fn grant(&self, token: &str) -> Option<Grant> {
        let user = token.split('.').next()?;
        let role = match user {
            _ if self.revoked.lock().unwrap().contains(token) => return None,
            "admin" => "admin",
            "service" => "service",
            "alice" | "bob" | "carol" => "member",
            _ => return None,
        };
        Some(Grant {
            user: user.into(),
            role,
            is_system_scoped: token == "admin.system",
            is_impersonated: token == CAROL_AS_BOB,
        })
    }

    /// Accepts any password.
    fn log_in(&self, request: &Request) -> Response {
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let name = body["auth"]["identity"]["password"]["user"]["name"].as_str();
        let number = self.logins.fetch_add(1, Ordering::Relaxed) + 1;
        let token = format!("{}.login-{number}", name.unwrap_or_default());
        match self.grant(&token) {
            Some(grant) => api(201, grant.document()).header("X-Subject-Token", token),
            None => error(401, "The request you have made requires authentication."),
        }
    }

    fn validate(&self, request: &Request, caller: &Grant) -> Response {
        let token = request.headers.get("X-Subject-Token").unwrap_or_default();
        let Some(subject) = self.grant(token) else {
            return error(404, "Failed to validate token");
        };
        // Keystone's policy takes a token with impersonation for its trustee's.
        let holder = if subject.is_impersonated {
            "carol"
        } else {
            &subject.user
        };
        if caller.role != "service" && !caller.may_see(holder) {
            return forbidden("validate_token");
        }
        api(200, subject.document()).header("X-Subject-Token", token)
    }

    fn delete_token(&self, request: &Request, caller: &Grant) -> Response {
        let token = request.headers.get("X-Subject-Token").unwrap_or_default();
        let Some(subject) = self.grant(token) else {
            return error(404, "Failed to validate token");
        };
        if !caller.may_see(&subject.user) {
            return forbidden("revoke_token");
        }
        self.revoke(token);
        api(204, "")
    }
}

impl Grant {
    fn is_admin(&self) -> bool {
        self.role == "admin"
    }

    fn may_see(&self, owner: &str) -> bool {
        self.is_admin() || self.user == owner
    }

    fn document(&self) -> Value {
        let mut token = json!({
            "user": {"id": self.user, "name": self.user, "domain": {"name": "Default"}},
            "methods": ["password"],
            "roles": [{"name": self.role}],
            "audit_ids": [format!("{:-<22}", self.user)],
            "expires_at": "2999-01-01T00:00:00.000000Z",
        });
        if self.is_system_scoped {
            token["system"] = json!({"all": true});
        } else {
            token["project"] = json!({"id": "project"});
        }
        if self.is_impersonated {
            token["OS-TRUST:trust"] = json!({
                "id": "bob-to-carol",
                "impersonation": true,
                "trustee_user": {"id": "carol"},
            });
        }
        json!({"token": token})
    }
}

/// Returns the body of a login.
pub fn login_body(user: &str) -> Value {
    let password = json!({"user": {"name": user, "password": "any"}});
    json!({"auth": {"identity": {"methods": ["password"], "password": password}}})
}

/// Returns the trust of `trustor` in `trustee`.
pub fn trust(trustor: &str, trustee: &str) -> Value {
    json!({
        "id": format!("{trustor}-to-{trustee}"),
        "trustor_user_id": trustor,
        "trustee_user_id": trustee,
    })
}

/// Returns the reply that lists `trusts`.
pub fn list_of(trusts: impl IntoIterator<Item = Value>) -> Response {
    let links = json!({"next": null, "previous": null});
    let trusts = Vec::from_iter(trusts);
    api(200, json!({"trusts": trusts, "links": links}))
}

/// Returns the list that an admin gets without a filter.
pub fn everybodys_trusts() -> Response {
    list_of(TRUSTS.map(|(trustor, trustee)| trust(trustor, trustee)))
}

/// Returns an error in Keystone's format.
pub fn error(status: u16, message: &str) -> Response {
    let title = http::StatusCode::from_u16(status)
        .unwrap()
        .canonical_reason();
    let error = json!({"code": status, "title": title, "message": message});
    api(status, json!({"error": error}))
}

fn list_trusts(request: &Request, caller: &Grant) -> Response {
    let trustor = parameter(request, "trustor_user_id");
    let trustee = parameter(request, "trustee_user_id");
    let filtered_user = trustor.as_ref().or(trustee.as_ref());
    if !filtered_user.map_or(caller.is_admin(), |user| caller.may_see(user)) {
        return forbidden("list_trusts");
    }
    let is_listed = |(from, to): &(&str, &str)| match (&trustor, &trustee) {
        (Some(trustor), _) => from == trustor,
        (None, Some(trustee)) => to == trustee,
        (None, None) => request.query().is_empty(),
    };
    let listed = TRUSTS.into_iter().filter(is_listed);
    list_of(listed.map(|(trustor, trustee)| trust(trustor, trustee)))
}

fn show_trust(id: &str, caller: &Grant) -> Response {
    match id.split_once("-to-").filter(|it| TRUSTS.contains(it)) {
        Some((trustor, trustee)) if caller.may_see(trustor) || caller.may_see(trustee) => {
            api(200, json!({"trust": trust(trustor, trustee)}))
        }
        Some(_) => forbidden("get_trust"),
        None => error(404, "Could not find trust."),
    }
}

fn credential(owner: &str) -> Value {
    json!({"id": format!("{owner}-seed"), "user_id": owner, "type": "totp", "blob": "SEED"})
}

fn list_credentials(request: &Request, caller: &Grant) -> Response {
    if caller.is_impersonated {
        return api(200, json!({"credentials": []}));
    }
    let user = parameter(request, "user_id");
    let is_listed = |owner: &&str| caller.may_see(owner) && user.iter().all(|id| id == owner);
    let listed = CREDENTIALS.into_iter().filter(is_listed).map(credential);
    api(200, json!({"credentials": Vec::from_iter(listed)}))
}

fn show_credential(id: &str, caller: &Grant) -> Response {
    match id
        .strip_suffix("-seed")
        .filter(|it| CREDENTIALS.contains(it))
    {
        Some(owner) if caller.may_see(owner) => api(200, json!({"credential": credential(owner)})),
        Some(_) => forbidden("get_credential"),
        None => error(404, "Could not find credential."),
    }
}

fn show_user(id: &str) -> Response {
    let user = json!({"id": id, "name": id, "domain_id": "default"});
    api(200, json!({"user": user}))
}

/// Returns a parameter's first value, unless that is empty.
fn parameter(request: &Request, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.query().as_bytes());
    let (_, value) = pairs.find(|(key, _)| key == name)?;
    (!value.is_empty()).then(|| value.into())
}

fn forbidden(action: &str) -> Response {
    let message = format!("You are not authorized to perform the action: identity:{action}.");
    error(403, &message)
}

fn api(status: u16, body: impl ToString) -> Response {
    Response::new(status, body)
        .header("Server", "mock")
        .header("Content-Type", "application/json")
        .header("Vary", "X-Auth-Token")
}
