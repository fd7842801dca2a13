//! The cache of introspection results.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use moka::policy::EvictionPolicy;

use crate::config;
use crate::keystone::IntrospectionError;
use crate::policy::Identity;
use crate::request::Rejection;
use crate::request::token::TokenKey;

/// A token's identity, or the reason why it is not known.
type CachedResult = Result<Identity, IntrospectionError>;

/// The length of every audit id that Keystone makes.
const AUDIT_ID_BYTES: usize = 22;
const MAX_SHARED_USERS: usize = 10_000;

type Table<T> = moka::sync::Cache<TokenKey, T>;

/// A bounded cache of valid and rejected tokens.
pub struct Cache {
    valid: Table<Entry>,
    /// The negative cache. It is separate, because anyone can invent tokens and those must not
    /// evict valid ones.
    refused: Table<Rejection>,
    /// Interns the part of an `Entry` that tokens with the same user, scope and roles share.
    users: moka::sync::Cache<Arc<Identity>, Arc<Identity>>,
    host_hasher: RandomState,
}

/// A valid token, in a compact form.
#[derive(Clone)]
struct Entry {
    user: Arc<Identity>,
    audit_id: Option<[u8; AUDIT_ID_BYTES]>,
    /// The expiry time, in seconds since the Unix epoch.
    expires_at: u64,
    /// For a token that was learned from a login, the hash of that login's `Host`. Another virtual
    /// host on Keystone's port may have made the reply up, so it counts for that host alone.
    host: Option<u64>,
}

impl Cache {
    /// Creates an empty cache.
    pub fn new(config: &config::CacheSettings) -> Self {
        Self {
            valid: table(config.max_entries, config.ttl),
            refused: table(config.max_entries.div_ceil(10), config.negative_ttl),
            users: moka::sync::Cache::builder()
                .eviction_policy(EvictionPolicy::lru())
                .max_capacity(config.max_entries.min(MAX_SHARED_USERS) as u64)
                .time_to_idle(config.ttl)
                .build(),
            host_hasher: RandomState::new(),
        }
    }

    /// Returns the cached result for a token in a request to `host`, unless the token has expired.
    pub fn get(&self, key: &TokenKey, host: &[u8]) -> Option<CachedResult> {
        if let Some(entry) = self.valid.get(key)
            && entry
                .host
                .is_none_or(|hash| hash == self.host_hasher.hash_one(host))
        {
            return Some(entry.unpack()).filter(is_current).map(Ok);
        }
        let rejection = self.refused.get(key)?;
        Some(Err(IntrospectionError::Refused(rejection.into())))
    }

    /// Caches the result of an introspection, unless it is a temporary failure.
    pub fn put(&self, key: TokenKey, result: CachedResult) {
        match result {
            Ok(identity) => self.put_valid(key, identity, None),
            Err(IntrospectionError::Refused(refusal)) => {
                self.valid.invalidate(&key);
                self.refused.insert(key, refusal.rejection);
            }
            Err(IntrospectionError::Busy | IntrospectionError::Failed(_)) => {}
        }
    }

    /// Caches the token that a login to `host` has issued.
    pub fn put_learned(&self, key: TokenKey, identity: Identity, host: &[u8]) {
        self.put_valid(key, identity, Some(self.host_hasher.hash_one(host)));
    }

    fn put_valid(&self, key: TokenKey, identity: Identity, host: Option<u64>) {
        if is_current(&identity) {
            self.valid.insert(key, self.pack(identity, host));
        }
    }

    fn pack(&self, mut identity: Identity, host: Option<u64>) -> Entry {
        let audit_id = identity.audit_id.take_if(|id| id.len() == AUDIT_ID_BYTES);
        let expiry = identity
            .expires_at
            .take()
            .and_then(|at| at.duration_since(UNIX_EPOCH).ok());
        let user = Arc::new(identity);
        let user = self.users.get(&user).unwrap_or_else(|| {
            self.users.insert(user.clone(), user.clone());
            user
        });
        Entry {
            user,
            audit_id: audit_id.and_then(|id| id.as_bytes().try_into().ok()),
            expires_at: expiry.unwrap_or_default().as_secs(),
            host,
        }
    }

    /// Removes a token.
    pub fn remove(&self, key: &TokenKey) {
        self.valid.invalidate(key);
        self.refused.invalidate(key);
    }

    /// Returns the number of cached tokens, valid or not.
    pub fn count(&self) -> u64 {
        self.valid.run_pending_tasks();
        self.refused.run_pending_tasks();
        self.users.run_pending_tasks();
        self.valid.entry_count() + self.refused.entry_count()
    }
}

impl Entry {
    fn unpack(self) -> Identity {
        let mut identity = Identity::clone(&self.user);
        if let Some(id) = self.audit_id {
            identity.audit_id = str::from_utf8(&id).ok().map(Into::into);
        }
        identity.expires_at = UNIX_EPOCH.checked_add(Duration::from_secs(self.expires_at));
        identity
    }
}

fn table<T: Clone + Send + Sync + 'static>(capacity: usize, ttl: Duration) -> Table<T> {
    // moka's default policy would refuse new entries when the cache is full, but new tokens are the
    // ones in use.
    Table::builder()
        .eviction_policy(EvictionPolicy::lru())
        .max_capacity(capacity as u64)
        .time_to_live(ttl)
        .build()
}

fn is_current(identity: &Identity) -> bool {
    identity
        .expires_at
        .is_some_and(|expiry| SystemTime::now() < expiry)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::request::token::Token;
    use crate::upstream::UpstreamError;

    #[test]
    fn only_keystones_answers_about_live_tokens_are_kept() {
        let in_year =
            |year: u64| Some(UNIX_EPOCH + Duration::from_secs((year - 1970) * 31_557_600));
        let expiring = |expires_at| {
            Ok(Identity {
                expires_at,
                ..Identity::default()
            })
        };
        for (result, is_kept) in [
            (expiring(in_year(2999)), true),
            (expiring(in_year(2000)), false),
            (expiring(None), false),
            (
                Err(IntrospectionError::Refused(Rejection::TokenInvalid.into())),
                true,
            ),
            (
                Err(IntrospectionError::Refused(
                    Rejection::CannotSelfValidate.into(),
                )),
                true,
            ),
            (Err(IntrospectionError::Busy), false),
            (Err(UpstreamError::Timeout.into()), false),
        ] {
            let cache = Cache::new(&config::CacheSettings {
                negative_ttl: Duration::from_secs(10),
                ..Default::default()
            });
            let key = Token::from_static("token").key();
            cache.put(key, result.clone());
            assert_eq!(cache.get(&key, b""), is_kept.then_some(result));
            assert_eq!(cache.get(&Token::from_static("token=").key(), b""), None);
            cache.remove(&key);
            assert_eq!(cache.get(&key, b""), None);
        }
    }

    #[test]
    fn shared_identities_follow_both_of_the_caches_limits() {
        for (ttl, expected) in [(Duration::from_secs(300), 100), (Duration::ZERO, 0)] {
            let cache = Cache::new(&config::CacheSettings {
                max_entries: 100,
                ttl,
                ..Default::default()
            });
            for number in 0..600 {
                let identity = Identity {
                    user_id: number.to_string(),
                    expires_at: Some(UNIX_EPOCH + Duration::from_secs(1 << 40)),
                    ..Identity::default()
                };
                cache.put(Token::new(number.into()).key(), Ok(identity));
            }
            assert_eq!([cache.count(), cache.users.entry_count()], [expected; 2]);
        }
    }

    #[test]
    fn tokens_that_share_a_user_each_keep_their_own_identity() {
        let cache = Cache::new(&config::CacheSettings::default());
        let tokens = [
            ("a", "member", false, Some("a".repeat(22))),
            ("b", "member", false, Some("b".repeat(22))),
            ("c", "admin", false, Some("c".repeat(23))),
            ("d", "admin", true, None),
        ];
        let known = tokens.map(|(token, role, is_system_scoped, audit_id)| {
            let identity = Identity {
                user_id: "me".into(),
                roles: [role.to_owned().into()].into(),
                is_system_scoped,
                audit_id: audit_id.map(Into::into),
                expires_at: Some(UNIX_EPOCH + Duration::from_secs(1 << 40)),
                ..Identity::default()
            };
            let key = Token::from_static(token).key();
            cache.put(key, Ok(identity.clone()));
            (key, identity)
        });
        let user = |index: usize| cache.valid.get(&known[index].0).unwrap().user;
        assert!(Arc::ptr_eq(&user(0), &user(1)));
        for (key, identity) in known {
            assert_eq!(cache.get(&key, b""), Some(Ok(identity)));
        }
    }
}
