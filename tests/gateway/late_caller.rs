//! A write or a login gets its caller, even if its first introspection had no turn.

use crate::mock::Route::{Login, Other, Validation};
use crate::support::*;

const RECORDING: &str = "policy.changes.mode = 'audit'\npolicy.logins.mode = 'audit'";

/// A gateway whose queue is full of invalid tokens from the test's own address.
struct Flooded {
    gateway: Gateway,
    keystone: Keystone,
    validations: Hold,
}

impl Flooded {
    fn start() -> Self {
        let (gateway, keystone) = start(&format!(
            "{RECORDING}\n\
             keystone.max_introspections = 4\n\
             keystone.max_concurrent_introspections = 1\n\
             keystone.introspection_timeout = '1h'"
        ));
        let validations = Hold::on(&keystone, Validation);
        for number in 0..5 {
            gateway.begin(Request::get(LIST).token(&format!("invalid-{number}")));
        }
        gateway.logged(json!({"reason": "introspection_busy"}));
        Self {
            gateway,
            keystone,
            validations,
        }
    }

    /// Returns the tokens that Keystone was asked about, once the queue is empty.
    fn introspected_tokens(&self) -> Vec<String> {
        self.validations.release();
        wait_until("the flood to end", || {
            self.gateway.lines(json!({"path": LIST})).len() == 5
        });
        let calls = self.keystone.received(Validation);
        let token = |call: &Request| call.headers.get("X-Subject-Token").unwrap().into();
        calls.iter().map(token).collect()
    }
}

#[test]
fn a_write_that_keystone_accepts_takes_its_turn_before_the_flood() {
    let flooded = Flooded::start();
    let write = Request::new("PATCH", "/v3/users/alice").token("admin");
    let pending = flooded
        .gateway
        .begin(write.body(json!({"user": {"enabled": false}})));
    // The write's first introspection is shed, and its second sheds one of the flood.
    wait_until("its second introspection", || {
        flooded.gateway.lines(json!({"path": LIST})).len() == 2
    });
    assert!(flooded.introspected_tokens()[..3].contains(&"admin".into()));
    assert_forwarded(&pending.reply(), 200);
    flooded
        .gateway
        .logged(json!({"outcome": "changed", "caller": "admin", "enabled": false}));
}

#[test]
fn a_client_without_credentials_cannot_get_that_turn() {
    let flooded = Flooded::start();
    let write = |path| Request::new("POST", path).token("invalid-write");
    assert_forwarded(&flooded.gateway.send(write("/v3/users")), 401);
    always(&flooded.keystone, Other, Response::new(200, "OK"));
    for path in [
        "/healthcheck",
        "/healthcheck/v3/users",
        "/v3/../healthcheck/v3/users",
    ] {
        assert_eq!(flooded.gateway.send(write(path)).status, 200);
    }
    assert!(
        !flooded
            .introspected_tokens()
            .contains(&"invalid-write".into())
    );
}

#[test]
fn a_login_that_is_too_large_to_read_gets_its_reply_first_and_then_its_event() {
    let flooded = Flooded::start();
    flooded.keystone.on(Login, |_, usual| {
        let padded = usual.text() + &" ".repeat(1024 * 1024);
        usual.body(padded)
    });
    // The reply arrives although Keystone holds every introspection back.
    flooded.gateway.log_in("alice");
    flooded.validations.release();
    flooded
        .gateway
        .logged(json!({"outcome": "login", "caller": "alice", "status": 201}));
}
