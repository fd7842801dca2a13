//! Overload, a frozen Keystone and loops. `src/identity/tests.rs` has the queue's timing.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use futures_util::future::join_all;

use crate::mock::Route::{Health, List, Other, Validation};
use crate::support::*;

fn list_with(token: &str) -> Request {
    Request::get(&as_trustor("alice")).token(token)
}

#[test]
fn a_burst_of_new_tokens_waits_for_its_turns() {
    let (gateway, keystone) = start("keystone.introspection_timeout = '1m'");
    let hold = Hold::on(&keystone, Validation);
    let burst = Vec::from_iter((0..400).map(|n| gateway.begin(list_with(&format!("alice.{n}")))));
    wait_until("the burst", || gateway.metric("cache_misses_total") == 400);
    wait_until("the first turns", || keystone.calls().len() >= 32);
    assert_forwarded(&gateway.send(Request::get("/v3")), 200);
    assert_eq!(keystone.received(Validation).len(), 32);
    hold.release();
    assert!(burst.into_iter().all(|list| list.reply().status == 200));
}

#[test]
fn a_request_whose_turn_does_not_come_gets_503_and_is_counted() {
    let (gateway, keystone) =
        start("keystone.max_concurrent_introspections = 1\nkeystone.introspection_timeout = '2s'");
    let hold = Hold::on(&keystone, Validation);
    let _first = gateway.begin(list_with("alice.1"));
    wait_until("the first turn", || !keystone.calls().is_empty());
    assert_rejected(&gateway.send(list_with("alice.2")), 503);
    gateway.logged(json!({"reason": "introspection_busy"}));
    assert_eq!(gateway.metric("shed_total resource=\"introspections\""), 1);
    hold.release();
    assert_eq!(keystone.received(Validation).len(), 1);
}

#[test]
fn nothing_more_is_sent_for_a_client_that_has_reset_its_connection() {
    let (gateway, keystone) =
        start("keystone.max_concurrent_introspections = 1\nkeystone.introspection_timeout = '1m'");
    let hold = Hold::on(&keystone, Validation);
    let waiting = Vec::from_iter((0..20).map(|n| gateway.begin(list_with(&format!("alice.{n}")))));
    wait_until("the requests", || {
        gateway.metric("cache_misses_total") == 20
    });
    waiting.into_iter().for_each(|request| request.reset());
    wait_until("their lines", || {
        gateway.lines(json!({"status": 499})).len() == 20
    });
    hold.release();
    assert_forwarded(&gateway.send(list_with("alice")), 200);
    assert_eq!(keystone.calls(), [Validation, Validation, List]);
}

#[test]
fn a_client_that_has_closed_only_its_sending_side_is_served() {
    let (gateway, keystone) = start("");
    let hold = Hold::on(&keystone, Validation);
    let request = gateway.begin(list_with("alice"));
    request.half_close();
    wait_until("the introspection", || !keystone.calls().is_empty());
    hold.release();
    assert_forwarded(&request.reply(), 200);
}

#[test]
fn a_recorded_write_that_was_sent_runs_to_its_end_after_a_reset() {
    let (gateway, keystone) = start("policy.changes.mode = 'audit'");
    let hold = Hold::on(&keystone, Other);
    let write = gateway.begin(
        Request::new("PATCH", "/v3/users/bob")
            .token("admin")
            .body("{}"),
    );
    wait_until("the write", || !keystone.received(Other).is_empty());
    write.reset();
    gateway.log_in("alice");
    hold.release();
    gateway.logged(json!({"outcome": "changed", "owner": "bob", "status": 200}));
}

#[tokio::test]
async fn many_fast_readers_of_large_replies_are_not_shed_for_reading_ahead() {
    // A tenth of the default, for a tenth of the streams that it is meant to serve.
    let (gateway, keystone) = http2::start("server.max_buffered_bytes = 16777216");
    let answer = list_of(many_trusts("alice", "bob", 1200));
    always(&keystone, List, answer.clone());
    always(&keystone, Other, answer.clone());
    let connection = gateway.connect().await;
    for target in [as_trustor("alice"), "/v3/users".into()] {
        let replies = join_all((0..40).map(|_| connection.clone().get(&target, "alice"))).await;
        assert!(replies.iter().all(|reply| reply.body == answer.body));
    }
    assert_eq!(gateway.gateway.metric("shed_total"), 0);
}

#[test]
fn a_429_is_not_tried_elsewhere_and_its_delay_reaches_the_client() {
    for (settings, route) in [("", Validation), (SERVICE_ACCOUNT, Route::Login)] {
        let backends = [Keystone::start(), Keystone::start()];
        for backend in &backends {
            always(
                backend,
                route,
                error(429, "Slow down.").header("Retry-After", 60),
            );
        }
        let gateway = Gateway::start(&backends.each_ref().map(Keystone::url), settings);
        let reply = gateway.send(list_with("alice"));
        assert_rejected(&reply, 503);
        assert_eq!(reply.headers.all("Retry-After"), ["60"]);
        assert_eq!(backends.map(|backend| backend.calls()).concat(), [route]);
    }
}

#[test]
fn a_frozen_keystone_makes_the_gateway_unready_until_it_answers_again() {
    let (gateway, keystone) = start("");
    let holds = [Health, Other].map(|route| Hold::on(&keystone, route));
    let waiting = gateway.begin(Request::get("/v3"));
    wait_until("/readyz to fail", || gateway.admin("/readyz").status == 503);
    gateway.log_in("alice");
    holds.iter().for_each(Hold::release);
    assert_forwarded(&waiting.reply(), 200);
    assert_eq!(gateway.admin("/readyz").status, 200);
}

/// Passes each request that arrives on `listener` to the gateway, as its load balancer would.
fn balance(listener: TcpListener, gateway: &Gateway) {
    let address = gateway.address;
    let pass = move |mut client: TcpStream| {
        let request = Request::read(&mut BufReader::new(&client))?;
        let mut backend = TcpStream::connect(address).ok()?;
        backend.write_all(&request.to_bytes()).ok()?;
        let mut reply = Response::read(&mut BufReader::new(backend), &request)?;
        reply.headers.remove("Content-Length");
        reply.headers.remove("Transfer-Encoding");
        client
            .write_all(&reply.framing(Framing::Close).to_bytes(&request))
            .ok()
    };
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            thread::spawn(move || pass(client));
        }
    });
}

#[test]
fn a_url_that_leads_back_to_the_gateway_gets_508_at_the_first_repeat() {
    const CAUSE: &str = "keystone.urls leads back to the gateway";
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let urls = [format!("http://{}", listener.local_addr().unwrap())];
    let gateway = Gateway::start_unchecked(&urls, "keystone.health_interval = '1h'");
    balance(listener, &gateway);
    let unhealthy = gateway.logged(json!({"message": "backend is unhealthy"}));
    assert!(unhealthy["detail"].as_str().unwrap().contains(CAUSE));

    let reply = gateway.send(Request::get("/v3/users"));
    assert_rejected(&reply, 508);
    assert!(reply.text().contains(CAUSE));
    let lines = || gateway.lines(json!({"path": "/v3/users"}));
    wait_until("both lines", || lines().len() == 2);
    assert!(lines().iter().any(|line| line["error"] == "loop"));
    let findings = check(&format!("keystone.urls = {urls:?}"), &[]);
    assert!(findings.contains(CAUSE), "{findings}");
}

#[test]
fn one_gateway_may_stand_in_front_of_another() {
    let (inner, keystone) = start("");
    let outer = Gateway::start(&[format!("http://{}", inner.address)], "");
    assert_forwarded(
        &outer.send(list_with("alice").header("CDN-Loop", "cdn")),
        200,
    );
    assert_eq!(keystone.received(List)[0].headers.all("CDN-Loop").len(), 3);
}

#[test]
fn check_refuses_a_url_that_is_the_listening_address() {
    for (listen, url, is_loop) in [
        ("127.0.0.1:5001", "127.0.0.1:5001", true),
        ("0.0.0.0:5000", "localhost:5000/v3", true),
        ("192.0.2.1:5000", "127.0.0.1:5000", false),
        ("0.0.0.0:5000", "192.0.2.1:5000", false),
    ] {
        let settings = format!("server.listen = '{listen}'\nkeystone.urls = ['http://{url}']");
        assert_eq!(
            check(&settings, &["--offline"]).contains("error: "),
            is_loop,
            "{url}"
        );
    }
}

#[test]
fn check_compares_its_clock_with_keystones() {
    let keystone = Keystone::start();
    let settings = format!("keystone.urls = ['{}']", keystone.url());
    for (hours, is_warned) in [(0, false), (-2, true)] {
        let time = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(hours);
        let date = time.strftime("%a, %d %b %Y %T GMT").to_string();
        keystone.on(Other, move |_, usual| usual.header("Date", &date));
        assert_eq!(
            check(&settings, &[]).contains("seconds ahead of"),
            is_warned
        );
    }
}
