//! Times each pure stage of a guarded request.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use trustgate::harness::{
    Method, Policy, PolicyInput, ServiceUser, Token, TokenDetails, cache, head,
};

const USER: &str = "0123456789abcdef0123456789abcdef";
const CACHED_TOKENS: usize = 100_000;

fn token(number: usize) -> Token {
    Token::new(format!("gAAAAA{number:0177}").parse().unwrap())
}

fn login_reply(endpoints: usize) -> Vec<u8> {
    let endpoint = serde_json::json!({"id": USER, "url": "https://cloud.example:8774/v2.1"});
    let token = serde_json::json!({
        "catalog": [{"endpoints": vec![endpoint; endpoints]}],
        "user": {"id": USER},
        "roles": [{"name": "member"}],
        "expires_at": "2999-01-01T00:00:00.000000Z",
    });
    serde_json::json!({"token": token}).to_string().into_bytes()
}

fn stages(criterion: &mut Criterion) {
    let list = format!("/v3/OS-TRUST/trusts?trustor_user_id={USER}");
    let policy = Policy::default();
    let classify = |target: &str| policy.match_route(Method::Get, black_box(target.as_bytes()));
    let request = format!(
        "GET {list} HTTP/1.1\r\nHost: k\r\nX-Auth-Token: {:0183}\r\n\r\n",
        0
    );
    let login = login_reply(300);
    criterion
        .bench_function("parse/head", |b| {
            b.iter(|| head::parse(black_box(request.as_bytes())).unwrap())
        })
        .bench_function("parse/guarded target", |b| {
            b.iter(|| classify(&list).unwrap())
        })
        .bench_function("parse/other target", |b| {
            b.iter(|| classify("/v3/auth/tokens?nocatalog"))
        })
        .bench_function("parse/login reply", |b| {
            b.iter(|| TokenDetails::parse(black_box(&login)).unwrap())
        });

    let caller = TokenDetails::parse(&login).unwrap().identity;
    let (cache, tokens) = (cache(), (0..CACHED_TOKENS).map(token).collect::<Vec<_>>());
    for token in &tokens {
        cache.put(token.key(), Ok(caller.clone()));
    }
    let mut in_turn = tokens.iter().cycle();
    criterion.bench_function("look up", |b| {
        b.iter(|| cache.get(&in_turn.next().unwrap().key(), b"").unwrap())
    });

    let matched = classify(&list).unwrap();
    let resource = matched.resource.unwrap();
    let input = PolicyInput {
        policy: &policy,
        active_rule: matched.active_rule,
        resource: &resource,
        caller: &caller,
        owners: &[],
        write: None,
        shared_domain: None,
        service_user: &ServiceUser::None,
        now: jiff::Timestamp::now(),
    };
    criterion.bench_function("decide", |b| {
        b.iter(|| black_box(&input).evaluate().of_route.result.unwrap())
    });
}

criterion_group!(benches, stages);
criterion_main!(benches);
