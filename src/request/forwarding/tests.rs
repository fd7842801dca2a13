use super::*;

const PROXY: &str = "10.0.0.1";
const STRANGER: &str = "203.0.113.9";

fn from(peer: &str, fields: &[(&str, &str)]) -> (ClientInfo, HeaderMap) {
    let headers = fields
        .iter()
        .map(|(n, v)| (n.parse().unwrap(), v.parse().unwrap()))
        .collect();
    let proxies = ["10.0.0.0/8".parse().unwrap()];
    (
        ClientInfo::new(peer.parse().unwrap(), Scheme::Http, &headers, &proxies),
        headers,
    )
}

#[test]
fn the_client_is_the_nearest_hop_that_is_no_proxy() {
    for (peer, chain, client) in [
        (STRANGER, &["192.0.2.1"][..], STRANGER),
        (PROXY, &[], PROXY),
        (PROXY, &["192.0.2.1, 192.0.2.2, 10.0.0.2"], "192.0.2.2"),
        (PROXY, &["192.0.2.1", "192.0.2.2"], "192.0.2.2"),
        (PROXY, &["192.0.2.1, unknown"], PROXY),
        (PROXY, &["[2001:db8::1]:443"], "2001:db8::1"),
        ("::ffff:10.0.0.1", &["192.0.2.1"], "192.0.2.1"),
    ] {
        let fields: Vec<_> = chain
            .iter()
            .map(|hops| ("x-forwarded-for", *hops))
            .collect();
        assert_eq!(
            from(peer, &fields).0.client.to_string(),
            client,
            "{peer} {chain:?}"
        );
    }
}

#[test]
fn only_a_proxys_own_headers_are_believed() {
    for (name, from_proxy, from_stranger) in [
        ("forwarded", false, true),
        ("x-forwarded-prefix", false, true),
        ("script_name", false, true),
        ("x_forwarded_host", true, true),
        ("x-forwarded_for", true, true),
        ("x-forwarded", false, false),
        ("accept", false, false),
    ] {
        let name = HeaderName::from_static(name);
        let dropped = [PROXY, STRANGER].map(|peer| from(peer, &[]).0.is_untrusted_header(&name));
        assert_eq!(dropped, [from_proxy, from_stranger], "{name}");
    }
}

#[test]
fn the_public_url_holds_only_believed_and_plain_text() {
    let url = |peer, fields: &[_], host| {
        let (client_info, headers) = from(peer, fields);
        client_info.public_url(&headers, host)
    };
    let claims = [
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", "id.example"),
        ("x-forwarded-prefix", "/id/"),
    ];
    assert_eq!(url(PROXY, &claims, "gate:5001"), "https://id.example/id");
    assert_eq!(url(STRANGER, &claims, "gate:5001"), "http://gate:5001");
    assert_eq!(
        url(PROXY, &[("x-forwarded-prefix", "/\"")], "a\", b=\""),
        "http://localhost"
    );
}

#[test]
fn each_way_that_a_proxy_states_the_url_is_read_as_keystone_reads_it() {
    let host = ("x-forwarded-host", "b");
    for (fields, expected) in [
        (&[("forwarded", "proto=https;host=a")][..], "https://a"),
        (
            &[("forwarded", "Host=\"a:443\"; PROTO=https, host=c"), host],
            "https://a",
        ),
        (&[("forwarded", "for=192.0.2.1"), host], "http://gate"),
        (&[("x-forwarded-ssl", "on"), host], "https://b"),
        (&[("x-forwarded-protocol", "ssl")], "https://gate:80"),
        (&[("x-forwarded-proto", "http, https")], "https://gate:80"),
    ] {
        let url = |peer| {
            let (client_info, headers) = from(peer, fields);
            client_info.public_url(&headers, "gate:80")
        };
        assert_eq!([url(PROXY), url(STRANGER)], [expected, "http://gate"]);
    }
}

#[test]
fn without_x_forwarded_for_the_client_comes_from_forwarded() {
    let chain = (
        "forwarded",
        "for=192.0.2.1, for=\"[2001:db8::1]\";proto=https, for=10.0.0.2",
    );
    for (peer, fields, client) in [
        (PROXY, &[chain][..], "2001:db8::1"),
        (
            PROXY,
            &[chain, ("x-forwarded-for", "192.0.2.3")],
            "192.0.2.3",
        ),
        (PROXY, &[("forwarded", "for=192.0.2.1, proto=https")], PROXY),
        (STRANGER, &[chain], STRANGER),
    ] {
        assert_eq!(from(peer, fields).0.client.to_string(), client);
    }
}
