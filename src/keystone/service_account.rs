//! Keeps the gateway's own token fresh, and never locks its account.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::{Client, Fault, log_in};
use crate::config::Credentials;
use crate::lock;
use crate::request::token::Token;

/// For a reply that doesn't say. A token that ends sooner costs one refused call.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(300);
const RENEW_AT_SHARE_OF_LIFETIME: f64 = 0.8;
/// Keystone counts each refused log-in towards a lock that may never end.
const FIRST_PAUSE: Duration = Duration::from_secs(2 * 60);
const PAUSE_GROWTH: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);
/// When a new token did not help, the next one would not either.
const FUTILE_FOR: Duration = Duration::from_secs(10);

pub struct ServiceAccount {
    client: Arc<Client>,
    credentials: Mutex<Credentials>,
    /// Held during a log-in, so that there is one at a time.
    state: Arc<tokio::sync::Mutex<State>>,
    finished_logins: AtomicU64,
}

#[derive(Default)]
struct State {
    session: Option<Session>,
    failure: Option<Fault>,
    hold: Option<Hold>,
}

struct Session {
    token: Token,
    credentials: Credentials,
    started: Instant,
    lifetime: Duration,
    kept_until: Instant,
}

/// Credentials that Keystone has refused.
struct Hold {
    credentials: Credentials,
    since: Instant,
    pause: Duration,
}

impl Session {
    fn is_within(&self, share_of_lifetime: f64) -> bool {
        self.started.elapsed() < self.lifetime.mul_f64(share_of_lifetime)
    }
}

impl State {
    fn is_held_back(&self, credentials: &Credentials, now: Instant) -> bool {
        (self.hold.as_ref())
            .is_some_and(|hold| hold.credentials == *credentials && now < hold.since + hold.pause)
    }

    fn hold_back(&mut self, credentials: Credentials, since: Instant) -> Duration {
        let earlier = (self.hold.take()).filter(|hold| hold.credentials == credentials);
        let pause = earlier.map_or(FIRST_PAUSE, |hold| {
            LONGEST_PAUSE.min(hold.pause * PAUSE_GROWTH)
        });
        self.hold = Some(Hold {
            credentials,
            since,
            pause,
        });
        pause
    }

    async fn log_in(&mut self, client: &Client, credentials: Credentials) {
        let started = Instant::now();
        match log_in(client, &credentials).await {
            Ok((token, details)) => {
                let lifetime = details.lifetime.filter(|lifetime| !lifetime.is_zero());
                *self = Self::default();
                self.session = Some(Session {
                    token,
                    credentials,
                    started,
                    lifetime: lifetime.unwrap_or(ASSUMED_LIFETIME),
                    kept_until: started,
                });
            }
            Err(fault) => {
                if matches!(fault, Fault::Refused(_)) {
                    let seconds = self.hold_back(credentials, started).as_secs();
                    tracing::error!(detail = %fault, seconds, "holding back the service account's secret");
                }
                self.failure = Some(fault);
            }
        }
    }
}

impl ServiceAccount {
    pub fn new(credentials: Credentials, client: Arc<Client>) -> Self {
        Self {
            client,
            credentials: Mutex::new(credentials),
            state: Arc::default(),
            finished_logins: AtomicU64::new(0),
        }
    }

    /// If they differ, the next introspection logs in with them.
    pub fn set_credentials(&self, credentials: Credentials) {
        *lock(&self.credentials) = credentials;
    }

    /// The current token, after a log-in if one is due. `rejected` is one that Keystone refused.
    pub async fn token(self: &Arc<Self>, rejected: Option<&Token>) -> Result<Token, Fault> {
        let logins_before = self.finished_logins.load(Ordering::Relaxed);
        let mut state = self.state.clone().lock_owned().await;
        // Those who waited for a log-in share its outcome.
        let has_waited = self.finished_logins.load(Ordering::Relaxed) != logins_before;
        let shares_failure = has_waited && state.failure.is_some();

        let now = Instant::now();
        (state.session)
            .take_if(|session| Some(&session.token) == rejected && now >= session.kept_until);
        let is_fresh = state.session.as_ref().is_some_and(|session| {
            session.is_within(RENEW_AT_SHARE_OF_LIFETIME)
                && session.credentials == *lock(&self.credentials)
        });
        if !is_fresh && !shares_failure {
            let credentials = lock(&self.credentials).read_again().clone();
            if !state.is_held_back(&credentials, now) {
                let this = self.clone();
                // A task of its own, so that the outcome counts even if no caller waits that long.
                let login = tokio::spawn(async move {
                    state.log_in(&this.client, credentials).await;
                    this.finished_logins.fetch_add(1, Ordering::Relaxed);
                    state
                });
                state = login.await.or(Err(Fault::Interrupted))?;
            }
        }

        // After a failed renewal the old token serves until it expires.
        match (&state.session, &state.failure) {
            (Some(session), _) if session.is_within(1.0) => Ok(session.token.clone()),
            (_, failure) => Err(Fault::Login(Box::new(
                failure.clone().unwrap_or(Fault::Timeout),
            ))),
        }
    }

    /// Keystone has refused a token's replacement too, so the token is not the cause.
    pub async fn keep_for_now(&self) {
        let now = Instant::now();
        if let Some(session) = &mut self.state.lock().await.session
            && now >= session.kept_until
        {
            session.kept_until = now + FUTILE_FOR;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_secret_waits_longer_each_time_and_a_changed_one_not_at_all() {
        let (old, new) = (Credentials::example("old"), Credentials::example("new"));
        let (mut state, mut now) = (State::default(), Instant::now());
        for minutes in [2, 8, 32, 128, 512, 1440, 1440] {
            let pause = Duration::from_secs(60 * minutes);
            assert_eq!(state.hold_back(old.clone(), now), pause);
            assert!(state.is_held_back(&old, now + pause - Duration::from_secs(1)));
            assert!(!state.is_held_back(&new, now));
            now += pause;
            assert!(!state.is_held_back(&old, now));
        }
        assert_eq!(state.hold_back(new, now), FIRST_PAUSE);
    }
}
