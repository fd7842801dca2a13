//! Keeps the gateway's own token fresh, and never locks its account.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::time::timeout_at;
use tokio_util::sync::CancellationToken;

use super::{Failure, HealthCheck, log_in};
use crate::config::Credentials;
use crate::lock::lock;
use crate::request::token::Token;
use crate::upstream::Fault;

/// For a reply that doesn't say. A token that ends sooner costs one refused call.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(300);
const RENEW_AT_SHARE_OF_LIFETIME: f64 = 0.8;
/// Keystone counts each refused log-in towards a lock that may never end.
const FIRST_PAUSE: Duration = Duration::from_secs(2 * 60);
const PAUSE_GROWTH: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);
/// When a new token did not help, the next one would not either.
const FUTILE_FOR: Duration = Duration::from_secs(10);
/// Once a renewal has taken this long, the old token serves beside it.
const RENEWAL_WAIT: Duration = Duration::from_secs(1);

pub struct ServiceAccount {
    health: Arc<HealthCheck>,
    credentials: Mutex<Credentials>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<Session>,
    login: Option<Login>,
    failure: Option<Failure>,
    /// Credentials that Keystone has refused, when that was, and for how long they are held back.
    hold: Option<(Credentials, Instant, Duration)>,
}

/// The start and the end of a log-in under way, whose outcome all share.
type Login = (Instant, CancellationToken);

struct Session {
    token: Token,
    credentials: Credentials,
    renewed_at: Instant,
    expires_at: Instant,
    kept_until: Instant,
}

impl State {
    fn is_held_back(&self, credentials: &Credentials, now: Instant) -> bool {
        matches!(&self.hold, Some((held, since, pause)) if held == credentials && now < *since + *pause)
    }

    fn hold_back(&mut self, credentials: Credentials, since: Instant) -> Duration {
        let pause = match &self.hold {
            Some((held, _, pause)) if *held == credentials => {
                LONGEST_PAUSE.min(*pause * PAUSE_GROWTH)
            }
            _ => FIRST_PAUSE,
        };
        self.hold = Some((credentials, since, pause));
        pause
    }

    fn token(&self) -> Result<Token, Failure> {
        match (&self.session, self.failure.clone()) {
            (Some(session), _) if Instant::now() < session.expires_at => Ok(session.token.clone()),
            (_, why) => Err(Failure::Login(why.unwrap_or(Fault::Timeout.into()).into())),
        }
    }
}

impl ServiceAccount {
    pub fn new(credentials: Credentials, health: Arc<HealthCheck>) -> Self {
        Self {
            health,
            credentials: Mutex::new(credentials),
            state: Mutex::default(),
        }
    }

    /// If they differ, the next introspection logs in with them.
    pub fn set_credentials(&self, credentials: Credentials) {
        *lock(&self.credentials) = credentials;
    }

    /// The current token, after a log-in if one is due. `rejected` is one that Keystone refused.
    pub async fn token(self: &Arc<Self>, rejected: Option<&Token>) -> Result<Token, Failure> {
        if let Some((started, end)) = self.login_if_due(rejected) {
            let _ = timeout_at((started + RENEWAL_WAIT).into(), end.cancelled()).await;
            if lock(&self.state).token().is_err() {
                end.cancelled().await;
            }
        }
        lock(&self.state).token()
    }

    fn login_if_due(self: &Arc<Self>, rejected: Option<&Token>) -> Option<Login> {
        let (mut state, mut credentials) = (lock(&self.state), lock(&self.credentials));
        let now = Instant::now();
        (state.session)
            .take_if(|session| Some(&session.token) == rejected && now >= session.kept_until);
        let is_fresh =
            |session: &Session| now < session.renewed_at && session.credentials == *credentials;
        if state.login.is_none()
            && !state.session.as_ref().is_some_and(is_fresh)
            && !state.is_held_back(credentials.read_again(), now)
        {
            state.login = Some((now, CancellationToken::new()));
            // A task of its own, so that the outcome counts even if no caller waits that long.
            tokio::spawn(self.clone().log_in(credentials.clone(), now));
        }
        state.login.clone()
    }

    async fn log_in(self: Arc<Self>, credentials: Credentials, started: Instant) {
        let outcome = log_in(&self.health, &credentials).await;
        let mut state = lock(&self.state);
        state.login.take().inspect(|(_, end)| end.cancel());
        match outcome {
            Ok((token, details)) => {
                let lifetime = details.lifetime.filter(|lifetime| !lifetime.is_zero());
                let lifetime = lifetime.unwrap_or(ASSUMED_LIFETIME);
                *state = State::default();
                state.session = Some(Session {
                    token,
                    credentials,
                    renewed_at: started + lifetime.mul_f64(RENEW_AT_SHARE_OF_LIFETIME),
                    expires_at: started + lifetime,
                    kept_until: started,
                });
            }
            Err(failure) => {
                if matches!(failure, Failure::Refused(_)) {
                    let seconds = state.hold_back(credentials, started).as_secs();
                    tracing::error!(detail = %failure, seconds, "holding back the service account's secret");
                }
                state.failure = Some(failure);
            }
        }
    }

    /// Keystone has refused a token's replacement too, so the token is not the cause.
    pub fn keep_for_now(&self) {
        let now = Instant::now();
        if let Some(session) = &mut lock(&self.state).session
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
