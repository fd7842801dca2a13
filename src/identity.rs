//! Finds out whose token it is. The answer comes from the cache, or else from one call to Keystone,
//! which all who ask about that token meanwhile share.

pub(crate) mod cache;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::keystone::{Introspector, TokenDetails, Unidentified};
use crate::limiter::{Allocation, FairLimiter};
use crate::policy::Identity;
use crate::request::token::{Token, TokenKey};
use crate::telemetry::METRICS;
use crate::upstream::UpstreamError;
use crate::util::lock;
use cache::Cache;

pub type Answer = Result<Identity, Unidentified>;

/// An introspection under way. Its channel holds `None` until the answer is in.
type Pending = watch::Receiver<Option<Answer>>;

pub struct Identities {
    cache: Cache,
    pending: Mutex<HashMap<TokenKey, Pending>>,
    /// One for each introspection, whether it waits or is at Keystone.
    slots: Arc<FairLimiter>,
    /// Keeps a flood of unknown tokens from taking all of Keystone's workers.
    permits: Semaphore,
    timeout: Duration,
    introspector: Introspector,
}

impl Identities {
    pub fn new(config: &Config, introspector: Introspector) -> Self {
        Self {
            cache: Cache::new(&config.cache),
            pending: Mutex::default(),
            slots: FairLimiter::new("introspections", config.keystone.max_introspections),
            permits: Semaphore::new(config.keystone.max_concurrent_introspections),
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
        let mut pending = self.join_or_start(key, token, client)?;
        let answer = pending.wait_for(Option::is_some).await;
        match answer.as_deref() {
            Ok(Some(answer)) => answer.clone(),
            _ => Err(UpstreamError::Interrupted.into()),
        }
    }

    fn join_or_start(
        self: &Arc<Self>,
        key: TokenKey,
        token: &Token,
        client: IpAddr,
    ) -> Result<Pending, Unidentified> {
        let mut all_pending = lock(&self.pending);
        if let Some(pending) = all_pending.get(&key) {
            return Ok(pending.clone());
        }
        // An introspection may have ended between the first look into the cache and this lock.
        let (sender, pending) = watch::channel(self.cache.get(&key));
        if pending.borrow().is_none() {
            let slot = self.slots.allocate(client, 1, CancellationToken::new());
            slot.check().or(Err(Unidentified::Busy))?;
            all_pending.insert(key, pending.clone());
            // A task of its own, so that no caller who hangs up takes the call with them.
            tokio::spawn(self.clone().introspect(token.clone(), sender, slot));
        }
        Ok(pending)
    }

    async fn introspect(
        self: Arc<Self>,
        token: Token,
        sender: watch::Sender<Option<Answer>>,
        slot: Allocation,
    ) {
        let started = Instant::now();
        let call = async {
            let _permit = slot
                .acquire_permit(&self.permits)
                .await
                .or(Err(Unidentified::Busy))?;
            self.introspector.introspect(&token).await
        };
        let answer = timeout(self.timeout, call).await;
        let answer = answer.unwrap_or(Err(UpstreamError::Timeout.into()));
        let result = match &answer {
            Ok(_) => "valid",
            Err(unidentified) => unidentified.name(),
        };
        METRICS.record_introspection(result, started.elapsed());
        drop(slot);

        let key = token.key();
        let mut all_pending = lock(&self.pending);
        // If the token was revoked meanwhile, `forget` has taken this call off the list.
        let is_this_call = |pending: &Pending| pending.same_channel(&sender.subscribe());
        if all_pending.get(&key).is_some_and(is_this_call) {
            all_pending.remove(&key);
            self.cache.put(key, answer.clone());
        }
        sender.send_replace(Some(answer));
    }

    /// Drops all that is known, or about to be known, of a token that is no longer valid.
    pub fn forget(&self, token: &Token) {
        let key = token.key();
        let mut all_pending = lock(&self.pending);
        all_pending.remove(&key);
        self.cache.remove(&key);
    }

    /// Caches the token of a complete log-in reply, which saves its introspection.
    pub fn learn(&self, token: &Token, details: TokenDetails) {
        // Introspection would refuse this token, and an answer must not depend on the cache.
        if details.identity.actor().is_some() && self.introspector.account.is_none() {
            return;
        }
        self.cache.put(token.key(), Ok(details.identity));
        METRICS.cache_learned.inc();
    }

    pub fn cached_count(&self) -> u64 {
        self.cache.count()
    }
}
