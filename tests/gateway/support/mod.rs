//! What every test needs.

mod gateway;
pub mod http2;

use std::env;
use std::process::Command;
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

pub use serde_json::{Value, json};

pub use crate::mock::cloud::{
    CAROL_AS_BOB, LIST, TOKENS, error, everybodys_trusts, list_of, login_body, trust,
};
pub use crate::mock::wire::{Framing, Request, Response};
pub use crate::mock::{Keystone, Route};
pub use gateway::Gateway;

/// A test that waits this long has failed.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// The setting that gives the gateway a service account.
pub const SERVICE_ACCOUNT: &str =
    "keystone.auth = { username = 'service', password = 'any', project_name = 'service' }";

/// The setting with which a test can name a client's address in `X-Forwarded-For`.
pub const BEHIND_A_PROXY: &str = "server.trusted_proxies = ['127.0.0.1']";

/// Returns the program under test. `TRUSTGATE` names another build than Cargo's own.
fn program() -> Command {
    Command::new(env::var_os("TRUSTGATE").unwrap_or(env!("CARGO_BIN_EXE_trustgate").into()))
}

/// Starts a mock, and a gateway in front of it. `settings` are lines of TOML with dotted keys.
pub fn start(settings: &str) -> (Gateway, Keystone) {
    let keystone = Keystone::start();
    (Gateway::start(&[keystone.url()], settings), keystone)
}

/// Runs `trustgate check` on a config with these `settings`, and returns its findings.
pub fn check(settings: &str, flags: &[&str]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, settings).unwrap();
    let mut command = program();
    command
        .args(["check", "--config"])
        .arg(file.path())
        .args(flags);
    let output = command.output().unwrap();
    let findings = String::from_utf8(output.stdout).unwrap();
    assert_eq!(
        output.status.success(),
        !findings.contains("error: "),
        "{findings}"
    );
    findings
}

/// Returns the target that lists the trusts which `user` has given.
pub fn as_trustor(user: &str) -> String {
    format!("{LIST}?trustor_user_id={user}")
}

/// Returns the target that lists the trusts which `user` has been given.
pub fn as_trustee(user: &str) -> String {
    format!("{LIST}?trustee_user_id={user}")
}

/// Returns `count` trusts of about 1 KB each.
pub fn many_trusts(trustor: &str, trustee: &str, count: usize) -> Vec<Value> {
    let mut one = trust(trustor, trustee);
    one["extra"] = "x".repeat(1000).into();
    vec![one; count]
}

/// From now on, lets the mock answer every request on `route` with `answer`.
pub fn always(keystone: &Keystone, route: Route, answer: Response) {
    keystone.on(route, move |_, _| answer.clone());
}

/// Returns the ids in a successful list of trusts.
#[track_caller]
pub fn trust_ids(reply: &Response) -> Vec<String> {
    assert_eq!(reply.status, 200, "{}", reply.text());
    let list = reply.json();
    let trusts = list["trusts"].as_array().unwrap().iter();
    trusts.map(|it| it["id"].as_str().unwrap().into()).collect()
}

/// Asserts that `reply` is an error of the gateway's own, in the format of Keystone's.
#[track_caller]
pub fn assert_rejected(reply: &Response, status: u16) {
    assert_eq!(reply.status, status, "{}", reply.text());
    assert_eq!(reply.headers.get("Server"), None, "Keystone has answered");
    assert_eq!(reply.json()["error"]["code"], status);
    assert_eq!(reply.headers.all("Content-Type"), ["application/json"]);
    assert_eq!(reply.headers.get("Retry-After").is_some(), status == 503);
    let challenge = reply.headers.get("WWW-Authenticate");
    assert_eq!(challenge.is_some(), status == 401);
}

/// Asserts that `reply` is the mock's.
#[track_caller]
pub fn assert_forwarded(reply: &Response, status: u16) {
    assert_eq!(reply.status, status, "{}", reply.text());
    assert_eq!(reply.headers.get("Server"), Some("mock"));
}

/// Polls until `probe` has a result.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(result) = probe() {
            return result;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Holds the mock's answers back until the test releases them.
#[derive(Clone, Default)]
pub struct Hold(Arc<(Mutex<bool>, Condvar)>);

impl Hold {
    /// From now on, holds back the usual answers on `route`.
    pub fn on(keystone: &Keystone, route: Route) -> Self {
        let hold = Self::default();
        let in_script = hold.clone();
        keystone.on(route, move |_, usual| {
            in_script.wait();
            usual
        });
        hold
    }

    pub fn wait(&self) {
        let (is_released, changed) = &*self.0;
        drop(changed.wait_while(is_released.lock().unwrap(), |is_released| !*is_released));
    }

    pub fn release(&self) {
        let (is_released, changed) = &*self.0;
        *is_released.lock().unwrap() = true;
        changed.notify_all();
    }
}
