//! Finds whose token it is: from the cache, else by one call that all who ask meanwhile share.

pub(crate) mod cache;
mod login;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

pub use login::LoginReply;

use crate::config::Config;
use crate::keystone::{Fault, Introspector};
use crate::lock;
use crate::policy::Role;
use crate::refusal::Refusal;
use crate::request::token::{Token, TokenKey};
use crate::telemetry::METRICS;
use cache::Cache;

/// Who a token is. It holds no decision, so a new policy applies to cached tokens at once.
#[derive(Debug, Default, PartialEq)]
pub struct Identity {
    pub user_id: String,
    pub roles: Box<[Role]>,
    pub is_system_scoped: bool,
    /// Names the token in logs, here and in Keystone, without giving it away.
    pub audit_id: Option<Box<str>>,
    pub expires_at: Option<SystemTime>,
}

impl Identity {
    pub fn has_any_role(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.roles.contains(role))
    }
}

/// Why a token's user is not known.
#[derive(Clone, Debug, PartialEq)]
pub enum Unidentified {
    Invalid,
    CannotSelfValidate,
    Busy,
    Failed(Fault),
}

impl Unidentified {
    pub fn refusal(&self) -> Refusal {
        match self {
            Self::Invalid => Refusal::TokenInvalid,
            Self::CannotSelfValidate => Refusal::CannotSelfValidate,
            Self::Busy => Refusal::IntrospectionBusy,
            Self::Failed(_) => Refusal::IntrospectionFailed,
        }
    }
}

pub type Answer = Result<Arc<Identity>, Unidentified>;

/// An introspection under way. Its channel holds `None` until the answer is in.
type Flight = watch::Receiver<Option<Answer>>;

pub struct Identities {
    cache: Cache,
    flights: Mutex<HashMap<TokenKey, Flight>>,
    flight_slots: Arc<Semaphore>,
    introspector: Introspector,
}

impl Identities {
    pub fn new(config: &Config, introspector: Introspector) -> Self {
        Self {
            cache: Cache::new(&config.cache),
            flights: Mutex::default(),
            flight_slots: Arc::new(Semaphore::new(config.keystone.max_introspections)),
            introspector,
        }
    }

    pub async fn identify(self: &Arc<Self>, token: &Token) -> Answer {
        let key = token.key();
        if let Some(answer) = self.cache.get(&key) {
            METRICS.cache_hits.inc();
            return answer;
        }
        METRICS.cache_misses.inc();
        let mut flight = self.join_flight(key, token)?;
        let answer = flight
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|answer| answer.clone());
        answer.unwrap_or(Err(Unidentified::Failed(Fault::Interrupted)))
    }

    fn join_flight(self: &Arc<Self>, key: TokenKey, token: &Token) -> Result<Flight, Unidentified> {
        let mut flights = lock(&self.flights);
        if let Some(flight) = flights.get(&key) {
            return Ok(flight.clone());
        }
        // A flight may have landed between the caller's look-up and this lock.
        let (sender, flight) = watch::channel(self.cache.get(&key));
        if flight.borrow().is_none() {
            let slot = self
                .flight_slots
                .clone()
                .try_acquire_owned()
                .or(Err(Unidentified::Busy))?;
            flights.insert(key, flight.clone());
            // A task of its own, so that no caller who hangs up takes the call with them.
            tokio::spawn(self.clone().fly(token.clone(), sender, slot));
        }
        Ok(flight)
    }

    async fn fly(
        self: Arc<Self>,
        token: Token,
        sender: watch::Sender<Option<Answer>>,
        slot: OwnedSemaphorePermit,
    ) {
        let started = Instant::now();
        let answer = self.introspector.introspect(&token).await.map(Arc::new);
        METRICS.record_introspection(&answer, started.elapsed());
        drop(slot);

        let key = token.key();
        let mut flights = lock(&self.flights);
        // If the token was revoked meanwhile, `forget` took this flight off the list.
        if flights
            .get(&key)
            .is_some_and(|flight| flight.same_channel(&sender.subscribe()))
        {
            flights.remove(&key);
            self.cache.put(key, &answer);
        }
        sender.send_replace(Some(answer));
    }

    /// Drops all that is known, or about to be known, of a token that Keystone has disowned.
    pub fn forget(&self, token: &Token) {
        let key = token.key();
        let mut flights = lock(&self.flights);
        flights.remove(&key);
        self.cache.remove(&key);
    }

    /// Caches the token of a complete log-in reply, which saves its introspection.
    pub fn learn(&self, login: LoginReply) {
        let Some((token, details)) = login.finish() else {
            return;
        };
        // Introspection would refuse this token, and an answer must not depend on the cache.
        if details.impersonates && !self.introspector.has_service_account() {
            return;
        }
        self.cache.put(token.key(), &Ok(Arc::new(details.identity)));
        METRICS.cache_learned.inc();
    }

    pub fn cached_count(&self) -> u64 {
        self.cache.count()
    }
}
