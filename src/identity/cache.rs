//! Remembers Keystone's answers about tokens.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use moka::policy::EvictionPolicy;

use super::Answer;
use crate::config;
use crate::keystone::Unidentified;
use crate::policy::Identity;
use crate::request::Rejection;
use crate::request::token::TokenKey;

/// The length of every audit id that Keystone makes.
const AUDIT_ID_BYTES: usize = 22;
const MAX_SHARED_USERS: u64 = 10_000;

type Table<T> = moka::sync::Cache<TokenKey, T>;

pub struct Cache {
    valid: Table<Entry>,
    /// Apart and smaller: anyone can make up tokens, and they must not push real ones out.
    refused: Table<Rejection>,
    /// The part of an `Entry` that tokens with the same user, scope and roles share.
    users: moka::sync::Cache<Arc<Identity>, Arc<Identity>>,
}

/// A valid token. A user has many, so they share all that is the same for each.
#[derive(Clone)]
struct Entry {
    user: Arc<Identity>,
    audit_id: Option<[u8; AUDIT_ID_BYTES]>,
    /// In seconds since 1970.
    expires_at: u64,
}

impl Cache {
    pub fn new(config: &config::Caching) -> Self {
        Self {
            valid: table(config.max_entries, config.ttl),
            refused: table(config.max_entries.div_ceil(10), config.negative_ttl),
            users: moka::sync::Cache::builder()
                .eviction_policy(EvictionPolicy::lru())
                .max_capacity(MAX_SHARED_USERS)
                .build(),
        }
    }

    pub fn get(&self, key: &TokenKey) -> Option<Answer> {
        if let Some(identity) = self.valid.get(key).map(Entry::unpack)
            && is_current(&identity)
        {
            return Some(Ok(identity));
        }
        let rejection = self.refused.get(key)?;
        Some(Err(Unidentified::Refused(rejection)))
    }

    pub fn put(&self, key: TokenKey, answer: Answer) {
        match answer {
            Ok(identity) if is_current(&identity) => self.valid.insert(key, self.pack(identity)),
            Err(Unidentified::Refused(rejection)) => self.refused.insert(key, rejection),
            Ok(_) | Err(Unidentified::Busy | Unidentified::Failed(_)) => {}
        }
    }

    fn pack(&self, mut identity: Identity) -> Entry {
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
        }
    }

    pub fn remove(&self, key: &TokenKey) {
        self.valid.invalidate(key);
        self.refused.invalidate(key);
    }

    pub fn count(&self) -> u64 {
        self.valid.run_pending_tasks();
        self.refused.run_pending_tasks();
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
    // moka's default policy would turn new tokens away from a full cache, and those are in use.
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
    fn only_keystones_verdicts_on_live_tokens_are_kept() {
        let in_year =
            |year: u64| Some(UNIX_EPOCH + Duration::from_secs((year - 1970) * 31_557_600));
        let expiring = |expires_at| {
            Ok(Identity {
                expires_at,
                ..Identity::default()
            })
        };
        for (answer, is_kept) in [
            (expiring(in_year(2999)), true),
            (expiring(in_year(2000)), false),
            (expiring(None), false),
            (Err(Unidentified::Refused(Rejection::TokenInvalid)), true),
            (
                Err(Unidentified::Refused(Rejection::CannotSelfValidate)),
                true,
            ),
            (Err(Unidentified::Busy), false),
            (Err(UpstreamError::Timeout.into()), false),
        ] {
            let cache = Cache::new(&config::Caching::default());
            let key = Token::from_static("token").key();
            cache.put(key, answer.clone());
            assert_eq!(cache.get(&key), is_kept.then_some(answer));
            assert_eq!(cache.get(&Token::from_static("token=").key()), None);
            cache.remove(&key);
            assert_eq!(cache.get(&key), None);
        }
    }

    #[test]
    fn tokens_that_share_a_user_each_keep_their_own_identity() {
        let cache = Cache::new(&config::Caching::default());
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
            assert_eq!(cache.get(&key), Some(Ok(identity)));
        }
    }
}
