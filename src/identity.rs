//! Resolves tokens to identities, from the cache or by introspection. Concurrent requests with the
//! same token share one introspection.

pub(crate) mod cache;
mod queue;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{OnceCell, SetOnce};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{Instrument, debug};

use crate::config::Config;
use crate::keystone::{Introspect, IntrospectionError, Introspector, Origin, TokenDetails};
use crate::policy::{Identity, ServiceUser};
use crate::request::token::{Token, TokenKey};
use crate::telemetry::METRICS;
use crate::upstream::{Backend, UpstreamError};
use crate::util::lock;
use cache::Cache;
use queue::{Queue, Ticket, Turn};

/// How many times the usual timeout a token may wait that Keystone has accepted or issued. It must
/// outlast a burst of writes. A reply waits for only the start of that time.
const PATIENCE_IF_PROVEN: u32 = 6;

/// A token's identity, or the reason why it is not known.
pub type IntrospectionResult = Result<Identity, Unidentified>;

/// The reason why a token's user is not known, and the last backend that was asked.
pub struct Unidentified {
    pub error: IntrospectionError,
    pub backend: Option<Arc<Backend>>,
}

/// The introspections that some request waits for, or that Keystone works on.
type Pending = Mutex<HashMap<TokenKey, Weak<Introspection>>>;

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
pub struct IdentityResolver<I = Introspector> {
    cache: Cache,
    pending: Arc<Pending>,
    queue: Queue,
    timeout: Duration,
    introspector: I,
}

/// One introspection, which all requests with its token share.
struct Introspection {
    key: TokenKey,
    /// One request at a time waits in the queue to set this. If that request goes away or is shed,
    /// the next takes its place. If none is left, nothing is sent.
    sent: OnceCell<()>,
    result: SetOnce<Result<TokenDetails, IntrospectionError>>,
    /// The last backend that was tried, which a request needs before the result if it times out.
    backend: ArcSwapOption<Backend>,
    pending: Arc<Pending>,
}

impl<I: Introspect> IdentityResolver<I> {
    /// Creates a resolver with an empty cache.
    pub fn new(config: &Config, introspector: I) -> Self {
        Self {
            cache: Cache::new(&config.cache),
            pending: Arc::default(),
            queue: Queue::new(&config.keystone),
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
            debug!(is_valid = result.is_ok(), "the token is in the cache");
            METRICS.cache_hits.inc();
            return result;
        }
        debug!("the cache has no usable entry, so the token is introspected");
        METRICS.cache_misses.inc();
        let introspection = self.join(key);
        // Another introspection may have ended since the first look into the cache.
        if let Some(result) = self.cached(&key, requester) {
            return result;
        }
        let ticket = Ticket {
            client: requester.client,
            is_proven: false,
            arrived: Instant::now(),
            timeout: self.timeout,
        };
        // The future is boxed, because it is large and most requests do not need it.
        let details = Box::pin(self.wait_for(introspection, token, ticket)).await?;
        Ok(details.identity)
    }

    /// Introspects a token that Keystone has just accepted or issued. The result has details that the
    /// cache does not keep.
    pub async fn describe(
        self: &Arc<Self>,
        token: &Token,
        client: IpAddr,
    ) -> Result<TokenDetails, Unidentified> {
        let ticket = Ticket {
            client,
            is_proven: true,
            arrived: Instant::now(),
            timeout: PATIENCE_IF_PROVEN * self.timeout,
        };
        self.wait_for(self.join(token.key()), token, ticket).await
    }

    fn cached(&self, key: &TokenKey, requester: Requester) -> Option<IntrospectionResult> {
        match self.cache.get(key, requester.host)? {
            Ok(identity) if (requester.needs_fresh)(&identity) => None,
            Ok(identity) => Some(Ok(identity)),
            Err(error) => Some(Err(Unidentified {
                error,
                backend: None,
            })),
        }
    }

    /// Returns the token's pending introspection, or else a new one.
    fn join(&self, key: TokenKey) -> Arc<Introspection> {
        let mut pending = lock(&self.pending);
        if let Some(introspection) = pending.get(&key).and_then(Weak::upgrade) {
            return introspection;
        }
        let introspection = Arc::new(Introspection {
            key,
            sent: OnceCell::new(),
            result: SetOnce::new(),
            backend: ArcSwapOption::empty(),
            pending: self.pending.clone(),
        });
        pending.insert(key, Arc::downgrade(&introspection));
        introspection
    }

    /// Sends `introspection` unless another request does, and waits for its result.
    async fn wait_for(
        self: &Arc<Self>,
        introspection: Arc<Introspection>,
        token: &Token,
        ticket: Ticket,
    ) -> Result<TokenDetails, Unidentified> {
        let send = async || {
            let turn = self.queue.turn(ticket).await;
            let turn = turn.or(Err(IntrospectionError::Busy))?;
            // The call has its own task, so that it goes on if this request ends.
            let call = self
                .clone()
                .call(introspection.clone(), token.clone(), turn, ticket);
            tokio::spawn(call.in_current_span());
            Ok::<_, IntrospectionError>(())
        };
        let result = async {
            introspection.sent.get_or_try_init(send).await?;
            introspection.result.wait().await.clone()
        };
        let result = timeout_at(ticket.arrived + ticket.timeout, result).await;
        let result = result.unwrap_or(Err(UpstreamError::Timeout.into()));
        match &result {
            Ok(details) => debug!(caller = details.identity.user_id, "the token is valid"),
            Err(error) => debug!(
                reason = error.rejection().reason(),
                "the token has no caller"
            ),
        }
        result.map_err(|error| Unidentified {
            error,
            backend: introspection.backend.load_full(),
        })
    }

    /// Asks Keystone, and caches its answer even if no request waits for that any more.
    async fn call(
        self: Arc<Self>,
        introspection: Arc<Introspection>,
        token: Token,
        turn: Turn,
        ticket: Ticket,
    ) {
        let origin = Origin {
            client: ticket.client,
            on_attempt: &|backend| introspection.backend.store(Some(backend.clone())),
        };
        let call = self.introspector.introspect(&token, origin);
        let result = timeout(2 * self.timeout, call).await;
        let result = result.unwrap_or(Err(UpstreamError::Timeout.into()));
        drop(turn);
        let label = match &result {
            _ if ticket.arrived.elapsed() > ticket.timeout => "failed",
            Ok(_) => "valid",
            Err(error) => error.name(),
        };
        METRICS.record_introspection(label, ticket.arrived.elapsed());

        let mut pending = lock(&self.pending);
        // If the token was revoked in the meantime, `invalidate` has removed this introspection.
        if introspection.remove_from(&mut pending) {
            let identity = result.clone().map(|details| details.identity);
            self.cache.put(introspection.key, identity);
        }
        drop(pending);
        // Only one task is spawned for an introspection, so no result is there yet.
        let _ = introspection.result.set(result);
    }

    /// Removes a token from the cache, and keeps any pending introspection from putting it back.
    pub fn invalidate(&self, token: &Token) {
        let key = token.key();
        let mut pending = lock(&self.pending);
        pending.remove(&key);
        self.cache.remove(&key);
    }

    /// Returns the number of cached tokens, valid or not.
    pub fn cached_count(&self) -> u64 {
        self.cache.count()
    }
}

impl IdentityResolver {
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

    /// Caches the token from the reply to a login at `host`, which saves its introspection.
    pub fn learn(&self, token: &Token, identity: Identity, host: &[u8]) {
        // Introspection would reject this token, and a decision must not depend on the cache.
        if identity.actor().is_some() && self.introspector.account.is_none() {
            return;
        }
        self.cache.put_learned(token.key(), identity, host);
        METRICS.cache_learned.inc();
    }
}

impl Introspection {
    /// Removes this introspection, and no later one of the same token. Returns whether it was there.
    fn remove_from(&self, pending: &mut HashMap<TokenKey, Weak<Self>>) -> bool {
        let is_listed = pending
            .get(&self.key)
            .is_some_and(|listed| std::ptr::eq(listed.as_ptr(), self));
        if is_listed {
            pending.remove(&self.key);
        }
        is_listed
    }
}

impl Drop for Introspection {
    fn drop(&mut self) {
        self.remove_from(&mut lock(&self.pending));
    }
}

#[cfg(test)]
mod tests;
