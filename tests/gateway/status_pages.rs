//! The gateway does not make a remote client local to Keystone's web server.

use crate::support::*;

fn from(client: &str, target: &str) -> Request {
    Request::get(target).header("X-Forwarded-For", client)
}

#[test]
fn a_remote_client_gets_403_for_a_status_page_in_any_spelling() {
    for mode in ["enforce", "audit"] {
        let (gateway, keystone) = start(&format!("{BEHIND_A_PROXY}\npolicy.mode = '{mode}'"));
        for target in [
            "/server-status",
            "/server-status?auto",
            "/server-info/",
            "/balancer-manager/x",
            "//server-status",
            "/%73erver%2Dstatus",
            "/server-status#x",
            "/./server-status",
            "/v3/users/../../server-status",
            "/v3//%2e%2e/server-status",
            "/v3%2F..%2Fserver-status",
            "http://id.example/server-status",
        ] {
            assert_rejected(&gateway.send(from("192.0.2.7", target)), 403);
        }
        assert_eq!(keystone.calls(), []);
    }
}

#[test]
fn a_proxy_on_loopback_does_not_make_its_client_local() {
    for config in ["", BEHIND_A_PROXY] {
        let (gateway, keystone) = start(config);
        for request in [
            from("192.0.2.7", "/server-status"),
            from("127.0.0.1, 192.0.2.7", "/server-status"),
            from("unknown", "/server-status"),
            from("127.0.0.1", "/server-status").header("Forwarded", "for=192.0.2.7"),
        ] {
            assert_rejected(&gateway.send(request), 403);
        }
        assert_eq!(keystone.calls(), []);
    }
}

#[test]
fn a_local_client_and_other_paths_are_forwarded() {
    let (gateway, keystone) = start(BEHIND_A_PROXY);
    for request in [
        Request::get("/server-status"),
        from("::1", "/server-status"),
        from("192.0.2.7", "/v3/regions/server-status"),
        from("192.0.2.7", "/v3/projects/x/tags/server-info"),
        from("192.0.2.7", "/server-statuses"),
        from("192.0.2.7", "/v3/users?name=/server-status"),
    ] {
        assert_forwarded(&gateway.send(request), 401);
    }
    assert_eq!(keystone.calls().len(), 6);
}
