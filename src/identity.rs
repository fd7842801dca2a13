//! Resolves tokens to identities, from the cache or by introspection. Concurrent requests with the
//! same token share one introspection.

pub(crate) mod cache;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::keystone::{IntrospectionError, Introspector, TokenDetails};
use crate::limiter::{Allocation, FairLimiter};
use crate::policy::{Identity, ServiceUser};
use crate::request::token::{Token, TokenKey};
use crate::telemetry::METRICS;
use crate::upstream::UpstreamError;
use crate::util::lock;
use cache::Cache;

/// A token's identity, or the reason why it is not known.
pub type IntrospectionResult = Result<Identity, IntrospectionError>;

/// An introspection in progress. The channel holds `None` until the result is available.
type Pending = watch::Receiver<Option<IntrospectionResult>>;

/// The request on whose behalf a token is identified.
#[derive(Clone, Copy)]
pub struct Requester<'a> {
    /// The address to which an introspection is charged.
    pub client: IpAddr,
    pub host: &'a [u8],
    /// Returns whether a cached identity is too old for the decision that rests on it.
    pub needs_fresh: &'a (dyn Fn(&Identity) -> bool + Sync),
}

/// The token cache, together with the introspections that fill it.
pub struct IdentityResolver {
    cache: Cache,
    pending: Mutex<HashMap<TokenKey, Pending>>,
    /// One slot for each introspection, whether it is queued or in flight.
    slots: Arc<FairLimiter>,
    /// Limits the introspections in flight, so that a flood of unknown tokens cannot occupy all of
    /// Keystone's workers.
    permits: Semaphore,
    timeout: Duration,
    introspector: Introspector,
}

impl IdentityResolver {
    /// Creates a resolver with an empty cache.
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

    /// Returns the identity of `token`.
    pub async fn identify(
        self: &Arc<Self>,
        token: &Token,
        requester: Requester<'_>,
    ) -> IntrospectionResult {
        let key = token.key();
        if let Some(result) = self.cached(&key, requester) {
            METRICS.cache_hits.inc();
            return result;
        }
        METRICS.cache_misses.inc();
        let mut pending = self.join_or_start(key, token, requester)?;
        let result = pending.wait_for(Option::is_some).await;
        match result.as_deref() {
            Ok(Some(result)) => result.clone(),
            _ => Err(UpstreamError::Interrupted.into()),
        }
    }

    fn cached(&self, key: &TokenKey, requester: Requester) -> Option<IntrospectionResult> {
        match self.cache.get(key, requester.host)? {
            Ok(identity) if (requester.needs_fresh)(&identity) => None,
            result => Some(result),
        }
    }

    fn join_or_start(
        self: &Arc<Self>,
        key: TokenKey,
        token: &Token,
        requester: Requester,
    ) -> Result<Pending, IntrospectionError> {
        let mut all_pending = lock(&self.pending);
        if let Some(pending) = all_pending.get(&key) {
            return Ok(pending.clone());
        }
        // An introspection may have finished between the first cache lookup and this lock.
        let (sender, pending) = watch::channel(self.cached(&key, requester));
        if pending.borrow().is_none() {
            let slot = self.take_slot(requester.client)?;
            all_pending.insert(key, pending.clone());
            // The introspection has its own task, so that it survives if this caller disconnects.
            tokio::spawn(self.clone().introspect(token.clone(), sender, slot));
        }
        Ok(pending)
    }

    async fn introspect(
        self: Arc<Self>,
        token: Token,
        sender: watch::Sender<Option<IntrospectionResult>>,
        slot: Allocation,
    ) {
        let result = self.ask_keystone(&token, slot).await;
        let result = result.map(|details| details.identity);

        let key = token.key();
        let mut all_pending = lock(&self.pending);
        // If the token was revoked in the meantime, `invalidate` has removed this introspection.
        let is_this_call = |pending: &Pending| pending.same_channel(&sender.subscribe());
        if all_pending.get(&key).is_some_and(is_this_call) {
            all_pending.remove(&key);
            self.cache.put(key, result.clone());
        }
        sender.send_replace(Some(result));
    }

    /// Introspects a token for the details that the cache does not keep.
    pub async fn describe(
        &self,
        token: &Token,
        client: IpAddr,
    ) -> Result<TokenDetails, IntrospectionError> {
        self.ask_keystone(token, self.take_slot(client)?).await
    }

    /// Returns the service account's user id, logging in first if necessary.
    pub async fn service_user(&self) -> ServiceUser {
        let Some(account) = &self.introspector.account else {
            return ServiceUser::None;
        };
        match timeout(self.timeout, account.user_id()).await {
            Ok(Some(id)) => ServiceUser::Id(id),
            Ok(None) | Err(_) => ServiceUser::Unknown,
        }
    }

    fn take_slot(&self, client: IpAddr) -> Result<Allocation, IntrospectionError> {
        let slot = self.slots.allocate(client, 1, CancellationToken::new());
        slot.check().or(Err(IntrospectionError::Busy))?;
        Ok(slot)
    }

    async fn ask_keystone(
        &self,
        token: &Token,
        slot: Allocation,
    ) -> Result<TokenDetails, IntrospectionError> {
        let started = Instant::now();
        let call = async {
            let _permit = slot
                .acquire_permit(&self.permits)
                .await
                .or(Err(IntrospectionError::Busy))?;
            self.introspector.introspect(token).await
        };
        let result = timeout(self.timeout, call).await;
        let result = result.unwrap_or(Err(UpstreamError::Timeout.into()));
        let label = match &result {
            Ok(_) => "valid",
            Err(error) => error.name(),
        };
        METRICS.record_introspection(label, started.elapsed());
        result
    }

    /// Removes a token from the cache, and discards the result of any introspection in progress.
    pub fn invalidate(&self, token: &Token) {
        let key = token.key();
        let mut all_pending = lock(&self.pending);
        all_pending.remove(&key);
        self.cache.remove(&key);
    }

    /// Caches the token from the reply to a login at `host`, which saves its introspection.
    pub fn learn(&self, token: &Token, identity: Identity, host: &[u8]) {
        // Introspection would reject this token, and a decision must not depend on the cache.
        if identity.actor().is_some() && self.introspector.account.is_none() {
            return;
        }
        self.cache.put_learned(token.key(), identity, host);
        METRICS.cache_learned.inc();
    }

    /// Returns the number of cached tokens, valid or not.
    pub fn cached_count(&self) -> u64 {
        self.cache.count()
    }
}
