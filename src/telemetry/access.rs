//! Writes the one log line of a request, and hides whatever in it may be a token.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::sink::Room;
use super::{METRICS, Record};
use crate::policy::{Decision, Identity, Outcome};
use crate::request::target::Target;

/// Keystone's longest id. A longer word from a client may be a token.
const MAX_WORD_BYTES: usize = 64;
const MAX_FIELD_BYTES: usize = 512;
pub const MAX_SHOWN: usize = 200;
pub const HIDDEN: &str = "[hidden]";

pub struct Access<'a> {
    pub client: IpAddr,
    pub method: &'a [u8],
    /// Without the query, which can hold federation codes.
    pub path: &'a [u8],
    pub status: u16,
    pub duration: Duration,
    pub request_id: Cow<'a, str>,
    pub error: Option<&'static str>,
    pub record: Record,
}

impl Access<'_> {
    pub fn log(mut self) {
        METRICS.record_request(self.status, self.error);
        let is_numbered = self.could_be_a_row();
        let room = if is_numbered { self.take_room() } else { None };

        let record = &self.record;
        let caller = record.caller.as_ref();
        let impersonating = caller.filter(|caller| caller.actor().is_some());
        let shown = record.shown.as_ref().map(shown_as_json);
        tracing::info!(
            is_kept = room.is_some(),
            is_numbered,
            message = "request",
            client = self.client.to_string(),
            method = word(&as_text(self.method)),
            path = &*path(&as_text(self.path)),
            status = self.status,
            duration_ms = self.duration.as_micros() as f64 / 1000.0,
            request_id = word(&self.request_id),
            backend = record.backend,
            rule = record.rule.map(<&str>::from),
            caller = caller.map(|caller| &caller.user_id),
            caller_name = caller.and_then(|caller| caller.name.as_deref()),
            actor = impersonating.and_then(Identity::actor),
            trust_id = impersonating.and_then(Identity::trust_id),
            audit_id = caller.and_then(|caller| caller.audit_id.as_deref()),
            owner = record.owner.as_deref().map(word),
            trustor = record.trustor.as_deref().map(word),
            filters = record.target.as_ref().map(filters),
            decision = record.decision.map(<&str>::from),
            reason = record.reason.map(|reason| reason.name()),
            change = record.change.map(<&str>::from),
            outcome = record.outcome.map(<&str>::from),
            shown = shown.as_deref(),
            shown_count = record.shown.as_ref().map(BTreeSet::len),
            error = self.error,
            detail = record.detail,
        );
    }

    /// Whether either report could make a row of the line.
    fn could_be_a_row(&self) -> bool {
        let record = &self.record;
        let for_access = match record.outcome {
            None | Some(Outcome::Own) => false,
            // A try without a valid token is no row. Anybody could fill the log with those.
            Some(outcome) => outcome.took_effect() || record.caller.is_some(),
        };
        let for_rollout = record.decision.is_some_and(Decision::is_dry_run) && self.status < 400;
        for_access || for_rollout
    }

    /// Reserved room is for what took effect. Any user can make tries, so those get spare room.
    fn take_room(&mut self) -> Option<Room> {
        let reserved = self.record.room.take();
        if reserved.is_some() && self.record.outcome.is_some_and(Outcome::took_effect) {
            return reserved;
        }
        drop(reserved);
        Room::spare()
    }
}

fn shown_as_json(users: &BTreeSet<String>) -> Vec<u8> {
    let listed: Vec<_> = users.iter().take(MAX_SHOWN).map(|id| word(id)).collect();
    serde_json::to_vec(&listed).unwrap_or_default()
}

fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => String::from_utf8_lossy(bytes),
    }
}

fn word(text: &str) -> &str {
    if text.len() > MAX_WORD_BYTES {
        HIDDEN
    } else {
        text
    }
}

/// Hides long segments, and the one after `tokens`, where the v2 API put a token of any length.
fn path(path: &str) -> Cow<'_, str> {
    if path.len() <= MAX_WORD_BYTES && !path.contains("tokens/") {
        return path.into();
    }
    let mut shown = String::with_capacity(path.len());
    let mut follows_tokens = false;
    for segment in path.split('/') {
        let is_token = follows_tokens && !matches!(segment, "" | "OS-PKI");
        shown.extend([if is_token { HIDDEN } else { word(segment) }, "/"]);
        follows_tokens = segment == "tokens" || (follows_tokens && segment.is_empty());
    }
    shown.pop();
    shortened(shown).into()
}

/// The filters that count, in query form.
fn filters(target: &Target) -> String {
    let mut shown = String::with_capacity(MAX_WORD_BYTES);
    for (name, user_id) in target.filters() {
        shown.extend([name, "=", word(user_id), "&"]);
    }
    shown.pop();
    shortened(shown)
}

fn shortened(mut text: String) -> String {
    if text.len() > MAX_FIELD_BYTES {
        text.truncate(text.floor_char_boundary(MAX_FIELD_BYTES));
        text.push_str("...");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_may_be_a_token_is_hidden_in_a_path() {
        let id = "a".repeat(64);
        let token = "a".repeat(65);
        for (sent, shown) in [
            ("/", "/"),
            ("/v3/auth/tokens/", "/v3/auth/tokens/"),
            (
                "/v3/auth/tokens/OS-PKI/revoked",
                "/v3/auth/tokens/OS-PKI/revoked",
            ),
            (
                "/v2.0/tokens//abc/endpoints",
                "/v2.0/tokens//[hidden]/endpoints",
            ),
            (&format!("/v3/users/{id}"), &format!("/v3/users/{id}")),
            (
                &format!("/v3/users/{token}/groups"),
                "/v3/users/[hidden]/groups",
            ),
        ] {
            assert_eq!(path(sent), shown);
        }
    }

    #[test]
    fn a_long_path_is_cut_between_characters() {
        assert_eq!(path(&"/é".repeat(400)), format!("{}/...", "/é".repeat(170)));
    }
}
