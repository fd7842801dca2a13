//! Remembers Keystone's answers about tokens.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use moka::policy::EvictionPolicy;

use super::Answer;
use crate::caller::Identity;
use crate::config;
use crate::keystone::Unidentified;
use crate::refusal::Refusal;
use crate::request::token::TokenKey;

type Table<T> = moka::sync::Cache<TokenKey, T>;

pub struct Cache {
    valid: Table<Arc<Identity>>,
    /// Apart and smaller: anyone can make up tokens, and they must not push real ones out.
    refused: Table<Refusal>,
}

impl Cache {
    pub fn new(config: &config::Caching) -> Self {
        Self {
            valid: table(config.max_entries, config.ttl),
            refused: table(config.max_entries.div_ceil(10), config.negative_ttl),
        }
    }

    pub fn get(&self, key: &TokenKey) -> Option<Answer> {
        match self.valid.get(key) {
            Some(identity) if is_current(&identity) => Some(Ok(identity)),
            _ => self.refused.get(key).map(Unidentified::Refused).map(Err),
        }
    }

    pub fn put(&self, key: TokenKey, answer: &Answer) {
        match answer {
            Ok(identity) if is_current(identity) => self.valid.insert(key, identity.clone()),
            Err(Unidentified::Refused(refusal)) => self.refused.insert(key, *refusal),
            Ok(_) | Err(Unidentified::Busy | Unidentified::Failed(_)) => {}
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
    use crate::keystone::Fault;
    use crate::request::token::Token;

    #[test]
    fn only_keystones_verdicts_on_live_tokens_are_kept() {
        let hour = Duration::from_secs(3600);
        let expiring = |expires_at| {
            Ok(Arc::new(Identity {
                expires_at,
                ..Identity::default()
            }))
        };
        for (answer, is_kept) in [
            (expiring(Some(SystemTime::now() + hour)), true),
            (expiring(Some(SystemTime::now() - hour)), false),
            (expiring(None), false),
            (Err(Unidentified::Refused(Refusal::TokenInvalid)), true),
            (
                Err(Unidentified::Refused(Refusal::CannotSelfValidate)),
                true,
            ),
            (Err(Unidentified::Busy), false),
            (Err(Unidentified::Failed(Fault::Timeout)), false),
        ] {
            let cache = Cache::new(&config::Caching::default());
            let key = Token::from_static("token").key();
            cache.put(key, &answer);
            assert_eq!(cache.get(&key), is_kept.then_some(answer));
            assert_eq!(cache.get(&Token::from_static("token=").key()), None);
            cache.remove(&key);
            assert_eq!(cache.get(&key), None);
        }
    }
}
