//! The queue of introspections under overload. The clock is paused, so minutes pass at once.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use futures_util::future::join_all;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::*;

type Outcome = Result<Identity, IntrospectionError>;

const A: &str = "192.0.2.1";
const B: &str = "192.0.2.2";
const SECOND: Duration = Duration::from_secs(1);

/// A Keystone with a few workers. As a real one does, it finishes a call that has been abandoned.
struct Workers {
    idle: Semaphore,
    call_time: Duration,
    /// While this is set, a token that starts with `ldap` is never answered.
    is_directory_down: AtomicBool,
    calls: AtomicUsize,
    unfinished: AtomicUsize,
    most_unfinished: AtomicUsize,
}

struct Cloud {
    resolver: Arc<IdentityResolver<Arc<Workers>>>,
    keystone: Arc<Workers>,
}

impl Introspect for Arc<Workers> {
    async fn introspect(
        &self,
        subject: &Token,
        _: Origin<'_>,
    ) -> Result<TokenDetails, IntrospectionError> {
        self.calls.fetch_add(1, Relaxed);
        if self.is_directory_down.load(Relaxed)
            && subject.header_value().as_bytes().starts_with(b"ldap")
        {
            std::future::pending().await
        }
        let unfinished = self.unfinished.fetch_add(1, Relaxed) + 1;
        self.most_unfinished.fetch_max(unfinished, Relaxed);
        tokio::spawn(self.clone().work()).await.unwrap();
        let body = br#"{"token": {"user": {"id": "me"}, "expires_at": "2999-01-01T00:00:00Z"}}"#;
        Ok(TokenDetails::parse(body).unwrap())
    }
}

impl Workers {
    async fn work(self: Arc<Self>) {
        let _worker = self.idle.acquire().await;
        sleep(self.call_time).await;
        self.unfinished.fetch_sub(1, Relaxed);
    }
}

impl Cloud {
    /// `settings` are those of `[keystone]`.
    fn new(workers: usize, call_time: Duration, settings: &str) -> Self {
        let keystone = Arc::new(Workers {
            idle: Semaphore::new(workers),
            call_time,
            is_directory_down: AtomicBool::default(),
            calls: AtomicUsize::default(),
            unfinished: AtomicUsize::default(),
            most_unfinished: AtomicUsize::default(),
        });
        let config = toml::from_str(&format!("[keystone]\n{settings}")).unwrap();
        let resolver = Arc::new(IdentityResolver::new(&config, keystone.clone()));
        Self { resolver, keystone }
    }

    fn request(&self, client: &str, token: impl ToString) -> JoinHandle<Outcome> {
        let resolver = self.resolver.clone();
        let token = Token::new(token.to_string().parse().unwrap());
        let requester = Requester {
            client: client.parse().unwrap(),
            host: b"",
            needs_fresh: &|_| false,
        };
        tokio::spawn(async move {
            let result = resolver.identify(&token, requester).await;
            result.map_err(|it| it.error)
        })
    }

    /// Sends `rate` new tokens a second from `A`, and returns once the last has been sent.
    async fn flood(&self, prefix: &str, rate: u32, seconds: u32) -> Vec<JoinHandle<Outcome>> {
        let started = Instant::now();
        let mut requests = Vec::new();
        for number in 0..rate * seconds {
            tokio::time::sleep_until(started + SECOND * number / rate).await;
            requests.push(self.request(A, format!("{prefix}-{number}")));
        }
        requests
    }
}

async fn count_served(requests: Vec<JoinHandle<Outcome>>) -> usize {
    let results = join_all(requests).await;
    results
        .iter()
        .filter(|result| matches!(result, Ok(Ok(_))))
        .count()
}

#[tokio::test(start_paused = true)]
async fn at_any_load_keystones_capacity_is_served_and_no_answer_is_wasted() {
    for rate in [20, 40, 200] {
        let cloud = Cloud::new(2, SECOND / 10, "");
        let served = count_served(cloud.flood("new", rate, 60).await).await;
        assert!(served >= 20 * 60, "{served} at {rate} a second");
        assert_eq!(cloud.keystone.calls.load(Relaxed), served);
        assert!(cloud.keystone.most_unfinished.load(Relaxed) <= 32);
        assert_eq!(cloud.keystone.unfinished.load(Relaxed), 0);
        assert!(lock(&cloud.resolver.pending).is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_cold_burst_that_keystone_can_clear_loses_nothing() {
    let cloud = Cloud::new(20, SECOND * 3 / 100, "");
    let burst = (0..2000).map(|number| cloud.request(A, number));
    assert_eq!(count_served(burst.collect()).await, 2000);
}

#[tokio::test(start_paused = true)]
async fn a_flood_from_one_address_does_not_starve_another() {
    let cloud = Cloud::new(2, SECOND / 10, "max_introspections = 100");
    let other = async {
        for number in 0..10 {
            sleep(SECOND).await;
            assert!(cloud.request(B, number).await.unwrap().is_ok());
        }
    };
    tokio::join!(cloud.flood("flood", 500, 30), other);
}

#[tokio::test(start_paused = true)]
async fn a_call_whose_turn_does_not_come_in_half_the_timeout_is_never_sent() {
    let cloud = Cloud::new(1, SECOND * 6, "max_concurrent_introspections = 1");
    let started = Instant::now();
    let (first, second) = (cloud.request(A, "first"), cloud.request(A, "second"));
    assert_eq!(second.await.unwrap(), Err(IntrospectionError::Busy));
    assert_eq!(started.elapsed(), SECOND * 5);
    assert!(first.await.unwrap().is_ok());
    assert_eq!(cloud.keystone.calls.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn a_slow_call_keeps_its_turn_and_its_answer_is_cached() {
    let cloud = Cloud::new(9, SECOND * 19, "max_concurrent_introspections = 1");
    let timed_out = Err(UpstreamError::Timeout.into());
    assert_eq!(cloud.request(A, "slow").await.unwrap(), timed_out);
    assert_eq!(
        cloud.request(B, "other").await.unwrap(),
        Err(IntrospectionError::Busy)
    );
    sleep(SECOND * 5).await;
    assert!(cloud.request(A, "slow").await.unwrap().is_ok());
    assert_eq!(cloud.keystone.calls.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_sent_for_requests_that_have_gone() {
    let cloud = Cloud::new(1, SECOND, "max_concurrent_introspections = 1");
    let requests = [0, 1, 1, 2].map(|token| cloud.request(A, token));
    sleep(SECOND / 2).await;
    requests.iter().for_each(JoinHandle::abort);
    sleep(SECOND * 60).await;
    assert_eq!(cloud.keystone.calls.load(Relaxed), 1);
    assert!(lock(&cloud.resolver.pending).is_empty());
}

#[tokio::test(start_paused = true)]
async fn if_the_first_of_two_that_share_a_call_is_shed_the_other_is_served() {
    let settings = "max_concurrent_introspections = 1\nmax_introspections = 3";
    let cloud = Cloud::new(1, SECOND, settings);
    let requests = [
        (A, "a"),
        (A, "b"),
        (A, "shared"),
        (B, "shared"),
        ("192.0.2.3", "c"),
    ];
    let results = join_all(requests.map(|(client, token)| cloud.request(client, token))).await;
    let is_served = Vec::from_iter(results.iter().map(|result| matches!(result, Ok(Ok(_)))));
    assert_eq!(is_served, [true, false, false, true, true]);
}

#[tokio::test(start_paused = true)]
async fn others_recover_within_20_seconds_after_calls_have_hung() {
    let cloud = Cloud::new(2, SECOND / 10, "");
    cloud.keystone.is_directory_down.store(true, Relaxed);
    assert_eq!(count_served(cloud.flood("ldap", 50, 47).await).await, 0);
    // The last of those calls was sent before its request gave up.
    cloud.keystone.is_directory_down.store(false, Relaxed);
    sleep(SECOND * 15).await;
    assert!(cloud.request(B, "other").await.unwrap().is_ok());
}
