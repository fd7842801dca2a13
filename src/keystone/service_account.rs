//! The service account's token, which is renewed on demand with a backoff that avoids a lockout.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;
use tokio::time::timeout_at;
use tokio_util::sync::CancellationToken;

use super::login::Login;
use super::{KeystoneClient, KeystoneError, log_in};
use crate::config::Credentials;
use crate::request::token::Token;
use crate::upstream::UpstreamError;
use crate::util::lock;

/// The lifetime of a token whose reply states none. If it expires sooner, one request is retried.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(300);
const RENEW_AT_SHARE_OF_LIFETIME: f64 = 0.8;
/// Keystone counts each failed login towards a lockout, which can be permanent.
const INITIAL_BACKOFF: Duration = Duration::from_secs(2 * 60);
const BACKOFF_FACTOR: u32 = 4;
const MAX_BACKOFF: Duration = Duration::from_secs(24 * 3600);
/// How long a request waits for a renewal before it uses the old token.
const RENEWAL_WAIT: Duration = Duration::from_secs(1);

/// The account with which the gateway validates other users' tokens.
pub struct ServiceAccount {
    client: Arc<KeystoneClient>,
    state: Mutex<State>,
}

struct State {
    credentials: Credentials,
    session: Option<Session>,
    pending_login: Option<PendingLogin>,
    /// Why the last login failed, if it did.
    failure: Option<KeystoneError>,
    backoff: Option<Backoff>,
}

struct Session {
    token: Token,
    user_id: String,
    credentials: Credentials,
    renew_at: Instant,
    expires_at: Instant,
    /// The token is not discarded before this time, even if Keystone rejects it.
    keep_until: Instant,
}

/// A login in progress, whose result all callers share.
#[derive(Clone)]
struct PendingLogin {
    started: Instant,
    ended: CancellationToken,
}

/// Credentials that Keystone has rejected, and the time for which they are not tried again.
struct Backoff {
    credentials: Credentials,
    refused_at: Instant,
    pause: Duration,
}

impl ServiceAccount {
    /// Creates the account. It logs in when its token is first needed.
    pub fn new(credentials: Credentials, client: Arc<KeystoneClient>) -> Self {
        Self {
            client,
            state: Mutex::new(State::new(credentials)),
        }
    }

    /// Replaces the credentials. If they differ, the next introspection logs in with them.
    pub fn set_credentials(&self, credentials: Credentials) {
        lock(&self.state).credentials = credentials;
    }

    /// Returns the current token, logging in first if necessary.
    pub async fn token(self: &Arc<Self>) -> Result<Token, KeystoneError> {
        if let Some(login) = self.start_login_if_due() {
            let _ = timeout_at(
                (login.started + RENEWAL_WAIT).into(),
                login.ended.cancelled(),
            )
            .await;
            let has_token = lock(&self.state).token().is_ok();
            if !has_token {
                login.ended.cancelled().await;
            }
        }
        lock(&self.state).token()
    }

    /// Returns the account's user id, or `None` if it cannot log in.
    pub async fn user_id(self: &Arc<Self>) -> Option<String> {
        self.token().await.ok()?;
        Some(lock(&self.state).session.as_ref()?.user_id.clone())
    }

    /// Discards a token that Keystone has rejected, unless it has already been replaced.
    pub fn discard(&self, refused: &Token) {
        let mut state = lock(&self.state);
        if let Some(session) = &state.session
            && session.token == *refused
            && Instant::now() >= session.keep_until
        {
            state.session = None;
        }
    }

    /// Keeps the current token for `pause`. It is used when a new token was rejected too, so
    /// another login would not help.
    pub fn suspend_renewal(&self, pause: Duration) {
        let now = Instant::now();
        if let Some(session) = &mut lock(&self.state).session
            && now >= session.keep_until
        {
            session.keep_until = now + pause;
        }
    }

    /// Starts a login if the token needs renewal, and returns the login in progress, if any.
    fn start_login_if_due(self: &Arc<Self>) -> Option<PendingLogin> {
        let mut state = lock(&self.state);
        let now = Instant::now();
        if state.pending_login.is_none() && !state.has_fresh_token(now) {
            state.pending_login = Some(PendingLogin {
                started: now,
                ended: CancellationToken::new(),
            });
            // The login has its own task, so that it completes even if every caller times out.
            tokio::spawn(self.clone().renew());
        }
        state.pending_login.clone()
    }

    async fn renew(self: Arc<Self>) {
        let credentials = self.reload_credentials().await;
        let is_backing_off = lock(&self.state).is_backing_off(&credentials, Instant::now());
        if !is_backing_off {
            self.log_in(credentials).await;
        }
        if let Some(login) = lock(&self.state).pending_login.take() {
            login.ended.cancel();
        }
    }

    /// Reads the secret's file again. That happens on another thread and without the lock, because
    /// the file may be on a mount that hangs.
    async fn reload_credentials(&self) -> Credentials {
        let before = lock(&self.state).credentials.clone();
        let to_read = before.clone();
        let read = spawn_blocking(move || to_read.reload_secret()).await;

        let mut state = lock(&self.state);
        // Credentials that a reload has set in the meantime take precedence.
        if let Ok(read) = read
            && state.credentials == before
        {
            state.credentials = read;
        }
        state.credentials.clone()
    }

    async fn log_in(&self, credentials: Credentials) {
        let started = Instant::now();
        let outcome = log_in(&self.client, &credentials).await;
        let mut state = lock(&self.state);
        match outcome {
            Ok(login) => {
                state.session = Some(Session::new(login, credentials, started));
                state.failure = None;
                state.backoff = None;
            }
            Err(failure) => {
                if matches!(failure, KeystoneError::Refused(_)) {
                    let pause = state.back_off(credentials, started);
                    tracing::error!(
                        detail = %failure,
                        seconds = pause.as_secs(),
                        "holding back the service account's secret"
                    );
                }
                state.failure = Some(failure);
            }
        }
    }
}

impl State {
    fn new(credentials: Credentials) -> Self {
        Self {
            credentials,
            session: None,
            pending_login: None,
            failure: None,
            backoff: None,
        }
    }

    fn token(&self) -> Result<Token, KeystoneError> {
        if let Some(session) = &self.session
            && Instant::now() < session.expires_at
        {
            return Ok(session.token.clone());
        }
        let cause = self
            .failure
            .clone()
            .unwrap_or(UpstreamError::Timeout.into());
        Err(KeystoneError::Login(cause.into()))
    }

    fn has_fresh_token(&self, now: Instant) -> bool {
        let Some(session) = &self.session else {
            return false;
        };
        now < session.renew_at && session.credentials == self.credentials
    }

    fn is_backing_off(&self, credentials: &Credentials, now: Instant) -> bool {
        let Some(backoff) = &self.backoff else {
            return false;
        };
        backoff.credentials == *credentials && now < backoff.refused_at + backoff.pause
    }

    /// Starts a backoff and returns its length, which grows each time the same credentials are
    /// rejected.
    fn back_off(&mut self, credentials: Credentials, refused_at: Instant) -> Duration {
        let pause = match &self.backoff {
            Some(last) if last.credentials == credentials => {
                MAX_BACKOFF.min(last.pause * BACKOFF_FACTOR)
            }
            _ => INITIAL_BACKOFF,
        };
        self.backoff = Some(Backoff {
            credentials,
            refused_at,
            pause,
        });
        pause
    }
}

impl Session {
    fn new(login: Login, credentials: Credentials, started: Instant) -> Self {
        let stated = login
            .details
            .lifetime
            .filter(|lifetime| !lifetime.is_zero());
        let lifetime = stated.unwrap_or(ASSUMED_LIFETIME);
        Self {
            token: login.token,
            user_id: login.details.identity.user_id,
            credentials,
            renew_at: started + lifetime.mul_f64(RENEW_AT_SHARE_OF_LIFETIME),
            expires_at: started + lifetime,
            keep_until: started,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_secret_waits_longer_each_time_and_a_changed_one_not_at_all() {
        let old = Credentials::example("old");
        let new = Credentials::example("new");
        let mut state = State::new(old.clone());
        let mut now = Instant::now();
        for minutes in [2, 8, 32, 128, 512, 1440, 1440] {
            let pause = Duration::from_secs(60 * minutes);
            assert_eq!(state.back_off(old.clone(), now), pause);
            assert!(state.is_backing_off(&old, now + pause - Duration::from_secs(1)));
            assert!(!state.is_backing_off(&new, now));
            now += pause;
            assert!(!state.is_backing_off(&old, now));
        }
        assert_eq!(state.back_off(new, now), INITIAL_BACKOFF);
    }
}
