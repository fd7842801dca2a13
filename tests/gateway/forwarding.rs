//! A request that no rule guards passes unchanged, and so does its reply.

use crate::support::*;

#[test]
fn other_requests_reach_keystone_as_they_were_sent_and_cost_no_introspection() {
    let (gateway, keystone) = start("");
    for (method, target, body) in [
        ("GET", "/v3/users?name=%41;x&&=", ""),
        ("GET", "/v3/x/../users/%2e", ""),
        ("GET", "/v3/OS-TRUST/trusts/alice-to-bob", ""),
        ("GET", "/v3/credentials", ""),
        ("GET", "/v3/users/Doe,%20John%25%3F", ""),
        ("POST", LIST, "{\"trust\": NaN}"),
        ("DELETE", "/v3/OS-TRUST/trusts/alice-to-bob", ""),
        ("OPTIONS", LIST, ""),
        ("PATCH", "/v3/users/alice", "no JSON"),
    ] {
        let request = Request::new(method, target).token("admin").body(body);
        let request = request.header("X-Odd", "1").header("X-Odd", "2");
        gateway.send(request.clone());

        let sent = keystone.received(Route::Other).pop().unwrap();
        assert_eq!((&*sent.method, &*sent.target), (method, target));
        assert_eq!(sent.body, request.body);
        assert_eq!(sent.headers.0[..3], request.headers.0);
        assert_eq!(sent.headers.all("Host"), ["id.example"]);
    }
    assert_eq!(keystone.calls(), [Route::Other; 9]);
}

#[test]
fn their_replies_reach_the_client_as_they_were_sent() {
    let (gateway, keystone) = start("");
    let body = Vec::from_iter((0..=255).cycle().take(3_000_000));
    for framing in [Framing::Length, Framing::Chunked, Framing::Close] {
        let answer = Response::new(418, "").body(body.clone()).framing(framing);
        let answer = answer.header("Set-Cookie", "a").header("Set-Cookie", "b");
        always(&keystone, Route::Other, answer);

        let reply = gateway.send(Request::get("/v3"));
        assert_eq!(reply.status, 418);
        assert_eq!(reply.headers.all("Set-Cookie"), ["a", "b"]);
        assert!(reply.body == body && reply.framing != Framing::CutOff);
    }
}

#[test]
fn hop_by_hop_headers_stop_at_the_gateway() {
    let (gateway, keystone) = start("");
    let for_one_hop = [
        ("Connection", "X-Hop"),
        ("X-Hop", "1"),
        ("Keep-Alive", "timeout=1"),
    ];
    let mut request = Request::get("/v3");
    let mut answer = Response::new(200, "");
    for (name, value) in for_one_hop {
        request.headers.add(name, value);
        answer.headers.add(name, value);
    }
    always(&keystone, Route::Other, answer);

    let reply = gateway.send(request);
    let sent = keystone.received(Route::Other).remove(0);
    for headers in [sent.headers, reply.headers] {
        assert_eq!([headers.get("X-Hop"), headers.get("Keep-Alive")], [None; 2]);
    }
}

#[test]
fn only_a_trusted_proxy_can_name_the_client() {
    for (settings, client) in [("", "127.0.0.1"), (BEHIND_A_PROXY, "192.0.2.7")] {
        let (gateway, keystone) = start(settings);
        gateway.send(Request::get("/v3").header("X-Forwarded-For", "192.0.2.7"));
        let sent = keystone.received(Route::Other).remove(0);
        assert_eq!(sent.headers.all("X-Forwarded-For"), [client]);
        gateway.logged(json!({"path": "/v3", "client": client}));
    }
}

#[test]
fn a_204_does_not_announce_a_body() {
    let (gateway, keystone) = start("");
    for (body, lengths) in [("", &["0"][..]), ("left over", &[])] {
        keystone.on(Route::Other, move |_, _| Response::new(204, body));
        let reply = gateway.send(Request::new("DELETE", "/v3/users/alice"));
        assert_eq!(reply.headers.all("Content-Length"), lengths);
    }
}

#[test]
fn a_reply_that_breaks_off_does_not_look_whole() {
    let (gateway, keystone) = start("");
    keystone.on(Route::Other, |_, usual| usual.framing(Framing::CutOff));
    assert_eq!(gateway.send(Request::get("/v3")).framing, Framing::CutOff);
}

#[tokio::test]
async fn a_repeated_length_becomes_one_on_both_protocols() {
    let answer = Response::new(200, "{}").header("Content-Length", "2");
    let (plain, keystone) = start("");
    always(&keystone, Route::Other, answer.clone());
    let (tls, keystone) = http2::start("");
    always(&keystone, Route::Other, answer);

    let over_http2 = tls.connect().await.get("/v3", "alice").await;
    for reply in [plain.get("/v3", "alice"), over_http2] {
        assert_eq!(reply.headers.all("Content-Length"), ["2"]);
        assert_eq!(reply.text(), "{}");
    }
}

#[test]
fn a_tunnel_gets_405_with_the_methods_that_pass() {
    let (gateway, _keystone) = start("");
    let reply = gateway.send(Request::new("CONNECT", "id.example:443"));
    assert_rejected(&reply, 405);
    assert!(reply.headers.get("Allow").unwrap().contains("PATCH"));
}

#[test]
fn a_clients_request_id_is_logged_only_if_it_is_one() {
    let (gateway, _keystone) = start("");
    let id = "req-525565ba-6588-48bf-985e-77e030bef9c9";
    for (path, sent, logged) in [
        ("/valid", id, json!(id)),
        (
            "/capitals",
            "req-525565BA-6588-48BF-985E-77E030BEF9C9",
            Value::Null,
        ),
        ("/secret", "gAAAAAtoken", Value::Null),
    ] {
        gateway.send(Request::get(path).header("X-OpenStack-Request-Id", sent));
        assert_eq!(
            gateway.logged(json!({"path": path}))["global_request_id"],
            logged
        );
    }
}
