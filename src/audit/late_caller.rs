//! The caller of a write or a login who is still unknown when Keystone's reply arrives.
//!
//! The reply proves that the token is valid, so its introspection need not wait behind those of a
//! flood from the same address.

use super::facts::{Facts, Progress};
use crate::exchange::{Caller, Exchange};
use crate::request::token::Token;
use crate::upstream::Reply;

/// Returns the token of a write that Keystone has carried out for an unidentified caller.
///
/// A client without credentials cannot cause this. Keystone's API answers no write of theirs with a
/// success, and the 200 that anyone gets under `/healthcheck` does not come from the API.
pub fn accepted_token(exchange: &Exchange, reply: &Reply, facts: &Facts) -> Option<Token> {
    let is_done = matches!(facts.progress, Progress::Replied(200..300));
    let is_unchecked = matches!(facts.findings.caller, Caller::Unchecked);
    let is_wanted = facts.is_recorded() && facts.method.is_write() && facts.caller().is_none();
    if is_wanted && is_unchecked && is_done && exchange.is_from_api(reply) {
        return exchange.request.first_token();
    }
    None
}

/// Introspects a token that Keystone has accepted or issued, and notes the result.
pub async fn identify(exchange: &Exchange<'_>, token: &Token, facts: &mut Facts) {
    let client = exchange.request.client_info.client;
    let result = exchange.services.identities.describe(token, client).await;
    let findings = &mut facts.findings;
    match result {
        Ok(details) if facts.is_login => findings.new_token = Some(Box::new(details)),
        Ok(details) => findings.caller = Caller::Identified(details.identity.into()),
        Err(cause) => findings.note_unidentified(&cause),
    }
}
