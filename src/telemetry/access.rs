//! The one log line of a request.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::Duration;

use http::response;

use super::METRICS;
use crate::gate::Judgement;
use crate::keystone::Fault;
use crate::reply::{REQUEST_ID, new_request_id};
use crate::request::forwarding::address_text;
use crate::request::target::ListTarget;

/// nginx's status for a client that left before its reply.
const NO_REPLY: u16 = 499;
/// Keystone's longest id. A longer word from a client may be a token.
const MAX_WORD_BYTES: usize = 64;
const MAX_FIELD_BYTES: usize = 512;
const HIDDEN: &str = "[hidden]";

pub struct Access<'a> {
    pub client: IpAddr,
    pub method: &'a [u8],
    /// Without the query, which can hold federation codes.
    pub path: &'a [u8],
    pub reply: Option<&'a response::Parts>,
    pub duration: Duration,
    pub backend: Option<&'a str>,
    pub judgement: Option<&'a Judgement>,
    pub error: Option<&'static str>,
    pub fault: Option<&'a Fault>,
}

impl Access<'_> {
    pub fn record(self) {
        let reply = self.reply.filter(|reply| !reply.status.is_informational());
        let status = reply.map_or(NO_REPLY, |reply| reply.status.as_u16());
        let request_id = reply.and_then(|reply| reply.headers.get(&REQUEST_ID));
        let request_id =
            request_id.map_or_else(|| new_request_id().into(), |id| lossy(id.as_bytes()));
        let findings = self.judgement.map(|judgement| &judgement.findings);
        let caller = findings.and_then(|findings| findings.caller.as_deref());
        let filters = findings
            .and_then(|findings| findings.target.as_ref())
            .map(filters);
        let fault = self
            .fault
            .or(findings.and_then(|findings| findings.fault.as_ref()));

        METRICS.record_request(status, self.error);
        tracing::info!(
            message = "request",
            client = address_text(self.client),
            method = word(&lossy(self.method)),
            path = &*path(&lossy(self.path)),
            status,
            duration_ms = self.duration.as_micros() as f64 / 1000.0,
            request_id = word(&request_id),
            backend = self.backend,
            caller = caller.map(|caller| caller.user_id.as_str()),
            audit_id = caller.and_then(|caller| caller.audit_id.as_deref()),
            filters = filters.as_deref(),
            decision = self.judgement.map(Judgement::decision),
            reason = self.judgement.map(Judgement::reason),
            error = self.error,
            detail = fault.map(tracing::field::display),
        );
    }
}

fn lossy(bytes: &[u8]) -> Cow<'_, str> {
    // The first is much the faster.
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from)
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
fn filters(target: &ListTarget) -> String {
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
