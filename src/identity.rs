//! Finds whose token it is: from the cache, else by one call that all who ask meanwhile share.

pub(crate) mod cache;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::caller::Identity;
use crate::config::Config;
use crate::keystone::{Introspector, TokenDetails, Unidentified};
use crate::lock::lock;
use crate::request::token::{Token, TokenKey};
use crate::shares::{Claim, Shares};
use crate::telemetry::METRICS;
use crate::upstream::Fault;
use cache::Cache;

pub type Answer = Result<Identity, Unidentified>;

/// An introspection under way. Its channel holds `None` until the answer is in.
type Flight = watch::Receiver<Option<Answer>>;

pub struct Identities {
    cache: Cache,
    flights: Mutex<HashMap<TokenKey, Flight>>,
    /// One for each flight, waiting or at Keystone.
    places: Arc<Shares>,
    /// Keeps a flood of unknown tokens from taking all of Keystone's workers.
    turns: Semaphore,
    timeout: Duration,
    introspector: Introspector,
}

impl Identities {
    pub fn new(config: &Config, introspector: Introspector) -> Self {
        Self {
            cache: Cache::new(&config.cache),
            flights: Mutex::default(),
            places: Shares::new("introspections", config.keystone.max_introspections),
            turns: Semaphore::new(config.keystone.max_concurrent_introspections),
            timeout: config.keystone.introspection_timeout,
            introspector,
        }
    }

    pub async fn identify(self: &Arc<Self>, token: &Token, client: IpAddr) -> Answer {
        let key = token.key();
        if let Some(answer) = self.cache.get(&key) {
            METRICS.cache_hits.inc();
            return answer;
        }
        METRICS.cache_misses.inc();
        let mut flight = self.join_flight(key, token, client)?;
        let answer = flight
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|answer| answer.clone());
        answer.unwrap_or(Err(Fault::Interrupted.into()))
    }

    fn join_flight(
        self: &Arc<Self>,
        key: TokenKey,
        token: &Token,
        client: IpAddr,
    ) -> Result<Flight, Unidentified> {
        let mut flights = lock(&self.flights);
        if let Some(flight) = flights.get(&key) {
            return Ok(flight.clone());
        }
        // A flight may have landed between the caller's look-up and this lock.
        let (sender, flight) = watch::channel(self.cache.get(&key));
        if flight.borrow().is_none() {
            let place = self.places.claim(client, 1, CancellationToken::new());
            place.check().or(Err(Unidentified::Busy))?;
            flights.insert(key, flight.clone());
            // A task of its own, so that no caller who hangs up takes the call with them.
            tokio::spawn(self.clone().fly(token.clone(), sender, place));
        }
        Ok(flight)
    }

    async fn fly(
        self: Arc<Self>,
        token: Token,
        sender: watch::Sender<Option<Answer>>,
        place: Claim,
    ) {
        let started = Instant::now();
        let call = async {
            let _turn = place.turn(&self.turns).await.or(Err(Unidentified::Busy))?;
            self.introspector.introspect(&token).await
        };
        let answer = timeout(self.timeout, call).await;
        let answer = answer.unwrap_or(Err(Fault::Timeout.into()));
        let result = answer.as_ref().map_or_else(Unidentified::name, |_| "valid");
        METRICS.record_introspection(result, started.elapsed());
        drop(place);

        let key = token.key();
        let mut flights = lock(&self.flights);
        // If the token was revoked meanwhile, `forget` took this flight off the list.
        if flights
            .get(&key)
            .is_some_and(|flight| flight.same_channel(&sender.subscribe()))
        {
            flights.remove(&key);
            self.cache.put(key, answer.clone());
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
    pub fn learn(&self, token: &Token, details: TokenDetails) {
        // Introspection would refuse this token, and an answer must not depend on the cache.
        if details.identity.impersonation().is_some() && self.introspector.account.is_none() {
            return;
        }
        self.cache.put(token.key(), Ok(details.identity));
        METRICS.cache_learned.inc();
    }

    pub fn cached_count(&self) -> u64 {
        self.cache.count()
    }
}
