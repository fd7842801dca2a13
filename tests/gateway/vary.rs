//! Every reply varies by the token, so that no HTTP cache gives one user's reply to another.

use crate::support::*;

#[test]
fn the_gateways_own_replies_vary_by_the_token() {
    let (gateway, _keystone) = start("");
    for (request, status) in [
        (Request::get("/v3/./OS-TRUST/trusts"), 400),
        (Request::get(LIST), 401),
        (Request::get(LIST).token("admin"), 403),
    ] {
        let reply = gateway.send(request);
        assert_rejected(&reply, status);
        assert_eq!(reply.headers.all("Vary"), ["X-Auth-Token"]);
    }
}

#[test]
fn keystones_replies_get_one_line_with_the_token_and_their_own_names() {
    let (gateway, keystone) = start("");
    for (lines, expected) in [
        (&[][..], "X-Auth-Token"),
        (&["X-Auth-Token"], "X-Auth-Token"),
        (&["Origin"], "Origin, X-Auth-Token"),
        (&["Origin", "Cookie"], "Origin, Cookie, X-Auth-Token"),
        (
            &["X-Auth-Token", "Accept-Encoding"],
            "Accept-Encoding, X-Auth-Token",
        ),
        (&["*"], "*"),
        (&["*", "Origin"], "*"),
    ] {
        for request in [Request::get(&as_trustor("alice")), Request::get("/v3")] {
            keystone.on(Route::of(&request), move |_, usual| {
                let add = |reply: Response, line| reply.header("Vary", line);
                lines.iter().fold(usual.without_header("Vary"), add)
            });
            let reply = gateway.send(request.token("alice"));
            assert_eq!(reply.headers.all("Vary"), [expected]);
        }
    }
}

#[test]
fn a_reply_to_an_allowed_origin_varies_by_the_origin_too() {
    let (gateway, _keystone) = start("cors.allowed_origins = ['https://horizon.example']");
    let denial_for = |origin| gateway.send(Request::get(LIST).header("Origin", origin));

    let headers = denial_for("https://horizon.example").headers;
    assert_eq!(headers.all("Vary"), ["X-Auth-Token,Origin"]);
    let allowed = headers.all("Access-Control-Allow-Origin");
    assert_eq!(allowed, ["https://horizon.example"]);

    let headers = denial_for("https://other.example").headers;
    assert_eq!(headers.get("Access-Control-Allow-Origin"), None);
}

#[test]
fn a_reply_also_varies_by_any_other_header_that_held_the_token() {
    let (gateway, _keystone) = start("");
    for target in [
        as_trustor("alice"),
        as_trustor("bob"),
        "/v3/users/alice".into(),
    ] {
        for (header, expected) in [
            ("X-Storage-Token", "X-Auth-Token, X-Storage-Token"),
            ("X_Auth_Token", "X-Auth-Token, x_auth_token"),
        ] {
            let reply = gateway.send(Request::get(&target).header(header, "alice"));
            assert_eq!(reply.headers.all("Vary"), [expected]);
        }
    }
}
