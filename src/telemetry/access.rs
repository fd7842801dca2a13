//! Writes the one log line of a request, and hides whatever in it may be a token.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::METRICS;

/// Keystone's longest id. A longer word from a client may be a token.
const MAX_WORD_BYTES: usize = 64;
const MAX_FIELD_BYTES: usize = 512;
pub const MAX_SHOWN: usize = 200;
const HIDDEN: &str = "[hidden]";

pub struct Access<'a, Filters> {
    pub client: IpAddr,
    pub method: &'a [u8],
    /// Without the query, which can hold federation codes.
    pub path: &'a [u8],
    pub status: u16,
    pub duration: Duration,
    pub request_id: Cow<'a, str>,
    pub backend: Option<&'a str>,
    pub rule: Option<&'static str>,
    pub owner: Option<&'a str>,
    pub caller: Option<&'a str>,
    pub caller_name: Option<&'a str>,
    pub actor: Option<&'a str>,
    pub trust_id: Option<&'a str>,
    pub shown: Option<&'a BTreeSet<String>>,
    pub change: Option<&'static str>,
    pub audit_id: Option<&'a str>,
    /// Their names and encoded values.
    pub filters: Option<Filters>,
    pub decision: Option<&'static str>,
    pub reason: Option<&'static str>,
    pub error: Option<&'static str>,
    pub detail: Option<String>,
    pub has_room: bool,
}

impl<'a, Filters: Iterator<Item = (&'a str, &'a str)>> Access<'a, Filters> {
    pub fn record(self) {
        METRICS.record_request(self.status, self.error);
        let shown = self.shown.and_then(|users| {
            let listed: Vec<_> = users.iter().take(MAX_SHOWN).map(|id| word(id)).collect();
            serde_json::to_vec(&listed).ok()
        });
        tracing::info!(
            is_kept = self.has_room,
            message = "request",
            client = self.client.to_string(),
            method = word(&String::from_utf8_lossy(self.method)),
            path = &*path(&String::from_utf8_lossy(self.path)),
            status = self.status,
            duration_ms = self.duration.as_micros() as f64 / 1000.0,
            request_id = word(&self.request_id),
            backend = self.backend,
            rule = self.rule,
            caller = self.caller,
            caller_name = self.caller_name,
            actor = self.actor,
            trust_id = self.trust_id,
            audit_id = self.audit_id,
            owner = self.owner.map(word),
            filters = self.filters.map(filters),
            decision = self.decision,
            reason = self.reason,
            change = self.change,
            shown = shown.as_deref(),
            shown_count = self.shown.map(BTreeSet::len),
            error = self.error,
            detail = self.detail,
        );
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
fn filters<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let mut shown = String::with_capacity(MAX_WORD_BYTES);
    for (name, user_id) in pairs {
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
        let (id, token) = ("a".repeat(64), "a".repeat(65));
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
