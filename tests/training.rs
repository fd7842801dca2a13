//! The work on which `scripts/build-release` trains the gateway: a cloud's usual mix of requests
//! against the mock, and then the reports on their log.

#![expect(
    dead_code,
    unused_imports,
    reason = "only the tests use all of the helpers"
)]

mod mock;
#[path = "gateway/support/mod.rs"]
mod support;

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use support::*;

const TIME_FOR_EACH_SETUP: Duration = Duration::from_secs(5);
const CLIENTS: u64 = 4;
const REQUESTS_ON_A_CONNECTION: usize = 30;
const RECORDING: &str = "policy.changes.mode = 'audit'\npolicy.logins.mode = 'audit'";

/// Returns a random request, and the status that it must get.
fn any_request(rng: &mut fastrand::Rng) -> (Request, u16) {
    let known_token = format!("alice.{}", rng.u8(..50));
    let list = |target: String| Request::get(&target).token(&known_token);
    let (request, status) = match rng.u8(..100) {
        0..30 => (Request::new("POST", TOKENS).body(login_body("alice")), 201),
        30..45 => {
            let validation = Request::get(TOKENS).token("service");
            (validation.header("X-Subject-Token", &known_token), 200)
        }
        45..60 => (list(as_trustor("alice")), 200),
        60..70 => (list(as_trustee("alice")), 200),
        70..75 => {
            let new_token = format!("alice.{}", rng.u64(..));
            (Request::get(&as_trustor("alice")).token(&new_token), 200)
        }
        75..85 => (list(as_trustor("bob")), 403),
        85..87 => (Request::get(LIST).token("expired"), 401),
        87..92 => {
            let write = Request::new("PATCH", "/v3/users/bob").token("admin");
            (
                write.body(json!({"user": {"email": "bob@example.org"}})),
                200,
            )
        }
        _ => (list("/v3/users/alice".into()), 200),
    };
    let request = request
        .header("User-Agent", "openstacksdk/4.8.0 keystoneauth1/5.12.0")
        .header("Accept", "application/json")
        .header("Accept-Encoding", "gzip, deflate");
    (request, status)
}

/// Gives the mock's replies the sizes of real ones. Half of them close their connection, as some of
/// Keystone's web servers do.
fn make_realistic(keystone: &Keystone) {
    let sometimes_closing = |reply: Response| {
        if fastrand::bool() {
            reply.header("Connection", "close")
        } else {
            reply
        }
    };
    let mut own = trust("alice", "alice");
    own["links"] = json!({"self": "https://identity.example/v3/OS-TRUST/trusts/alice-to-alice"});
    own["impersonation"] = false.into();
    own["expires_at"] = Value::Null;
    let lists = [0, 0, 1, 1, 2, 3, 6, 25].map(|count| list_of(vec![own.clone(); count]));
    keystone.on(Route::List, move |_, _| {
        sometimes_closing(lists[fastrand::usize(..lists.len())].clone())
    });

    let endpoint = json!({"interface": "internal", "url": "https://volume.example:8776/v3"});
    let catalog = Value::from(vec![
        json!({"type": "volumev3", "endpoints": [endpoint, endpoint]});
        5
    ]);
    let start = format!(r#"{{"token":{{"catalog":{catalog},"#);
    keystone.on(Route::Login, move |_, usual| {
        let body = usual.text().replacen(r#"{"token":{"#, &start, 1);
        sometimes_closing(usual.body(body))
    });
}

/// Lets several clients use one new connection after another.
fn load(use_connection: impl Fn(&mut fastrand::Rng) + Sync) {
    let deadline = Instant::now() + TIME_FOR_EACH_SETUP;
    thread::scope(|scope| {
        for seed in 0..CLIENTS {
            let use_connection = &use_connection;
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                while Instant::now() < deadline {
                    use_connection(&mut rng);
                }
            });
        }
    });
}

fn use_http1(stream: impl Read + Write, rng: &mut fastrand::Rng) {
    let mut stream = BufReader::new(stream);
    for _ in 0..REQUESTS_ON_A_CONNECTION {
        let (request, status) = any_request(rng);
        stream.get_mut().write_all(&request.to_bytes()).unwrap();
        assert_eq!(
            Response::read(&mut stream, &request).unwrap().status,
            status
        );
    }
}

#[tokio::main(flavor = "current_thread")]
async fn use_http2(gateway: &http2::TlsGateway, rng: &mut fastrand::Rng) {
    let connection = gateway.connect().await;
    for _ in 0..REQUESTS_ON_A_CONNECTION {
        let (request, status) = any_request(rng);
        assert_eq!(connection.clone().send(request).await.status, status);
    }
}

/// Stops the gateway, which then writes its profile, and runs the reports on its log.
fn finish(mut gateway: Gateway) {
    gateway.stop();
    for command in [
        "access",
        "rollout",
        "events --format json --owner bob",
        "events --format text --sensitive",
        "trace --caller alice --since 1h",
    ] {
        assert!(!gateway.report(command).is_empty(), "{command}");
    }
}

fn main() {
    for (rules, threads) in [("", 1), (RECORDING, 2)] {
        let settings = format!("{rules}\nserver.threads = {threads}\nserver.drain_delay = '0s'");

        let (gateway, keystone) = start(&settings);
        make_realistic(&keystone);
        load(|rng| use_http1(TcpStream::connect(gateway.address).unwrap(), rng));
        finish(gateway);

        let (tls, keystone) = http2::start(&settings);
        make_realistic(&keystone);
        load(|rng| {
            use_http1(tls.connect_with_http1(), rng);
            use_http2(&tls, rng);
        });
        finish(tls.gateway);
    }
}
