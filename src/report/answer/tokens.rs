//! The `--audit-id` filter, which follows a token and those that were rescoped from it.
//!
//! Only a login names the token that it was rescoped from, and files can come in any order. So other
//! events are judged once the whole log has been read.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::report::input::request::Request;

/// The hash of a token's audit id.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct TokenId(u64);

/// The tokens that were asked for, and those that are known to be rescoped from them.
pub struct WantedTokens(HashSet<TokenId>);

impl TokenId {
    pub fn of(audit_id: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        audit_id.hash(&mut hasher);
        Self(hasher.finish())
    }
}

impl WantedTokens {
    pub fn new(audit_ids: &[String]) -> Self {
        Self(audit_ids.iter().map(|id| TokenId::of(id)).collect())
    }

    /// Adds the token of a login, if it is rescoped from a wanted one.
    pub fn follow(&mut self, request: &Request) {
        if !self.0.is_empty()
            && let (Some(chain_id), Some(id)) =
                (&request.event.audit_chain_id, &request.event.audit_id)
            && self.contains(TokenId::of(chain_id))
        {
            self.0.insert(TokenId::of(id));
        }
    }

    pub fn contains(&self, token: TokenId) -> bool {
        self.0.contains(&token)
    }
}
