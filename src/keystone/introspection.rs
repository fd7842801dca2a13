//! Asks Keystone whose token it is. Only Keystone's own word is a verdict.

use std::sync::Arc;

use http::Method;

use super::call::{keystones_error, own_request};
use super::{Failure, ServiceAccount, TokenDetails};
use crate::caller::Identity;
use crate::config::Endpoint;
use crate::refusal::Refusal;
use crate::request::token::Token;
use crate::upstream::{Backend, Call, Client, Fault, Health, Reply, Resend};

/// Keystone's policy names this in its refusals, in every language. Any other 403 is about the
/// token itself, such as a trust that no longer holds.
const POLICY_ACTION: &str = "identity:validate_token";

/// Why a token's user is not known.
#[derive(Clone, Debug, PartialEq)]
pub enum Unidentified {
    /// A verdict that asking again would not change.
    Refused(Refusal),
    Busy,
    Failed(Failure),
}

impl Unidentified {
    pub fn refusal(&self) -> Refusal {
        match self {
            Self::Refused(refusal) => *refusal,
            Self::Busy => Refusal::IntrospectionBusy,
            Self::Failed(_) => Refusal::IntrospectionFailed,
        }
    }

    /// The name in the metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Refused(Refusal::CannotSelfValidate) => "cannot_self_validate",
            Self::Refused(_) => "invalid",
            Self::Busy | Self::Failed(_) => "failed",
        }
    }
}

impl<T: Into<Failure>> From<T> for Unidentified {
    fn from(failure: T) -> Self {
        Self::Failed(failure.into())
    }
}

/// What Keystone says when one token asks about another.
pub enum Verdict {
    Subject(Result<Identity, Refusal>),
    AskerInvalid,
    AskerForbidden,
}

pub struct Introspector {
    pub client: Arc<Client>,
    pub account: Option<Arc<ServiceAccount>>,
}

impl Introspector {
    pub async fn introspect(&self, subject: &Token) -> Result<Identity, Unidentified> {
        let verdict = match &self.account {
            Some(account) => self.as_service(account, subject).await?,
            None => validate(&self.client, subject, subject).await?,
        };
        let verdict = match verdict {
            Verdict::Subject(verdict) => verdict,
            Verdict::AskerInvalid => Err(Refusal::TokenInvalid),
            Verdict::AskerForbidden => Err(Refusal::CannotSelfValidate),
        };
        verdict.map_err(Unidentified::Refused)
    }

    async fn as_service(
        &self,
        account: &Arc<ServiceAccount>,
        subject: &Token,
    ) -> Result<Verdict, Failure> {
        let token = account.token(None).await?;
        if let verdict @ Verdict::Subject(_) = validate(&self.client, &token, subject).await? {
            return Ok(verdict);
        }
        let token = account.token(Some(&token)).await?;
        let status = match validate(&self.client, &token, subject).await? {
            verdict @ Verdict::Subject(_) => return Ok(verdict),
            Verdict::AskerInvalid => 401,
            Verdict::AskerForbidden => 403,
        };
        account.keep_for_now();
        Err(Failure::AccountRefused(status))
    }
}

pub async fn validate(client: &Client, asker: &Token, subject: &Token) -> Result<Verdict, Fault> {
    let head = |endpoint: &Endpoint| {
        let mut head = own_request(Method::GET, endpoint, "/v3/auth/tokens?nocatalog")?;
        head.insert_header("X-Auth-Token", asker.header_value())?;
        head.insert_header("X-Subject-Token", subject.header_value())?;
        // Without this, Keystone calls a token with access rules invalid.
        head.insert_header("OpenStack-Identity-Access-Rules", "1.0")?;
        Ok(head)
    };
    let read = |reply: Reply, backend: &Backend| {
        let verdict = verdict_in(&reply, backend);
        backend.state().is_doubted |= matches!(verdict, Err(Fault::Foreign(_) | Fault::Unreadable));
        verdict
    };
    let call = Call {
        resend: Resend::IfUnusable,
        ..Call::default()
    };
    client.send(call, head, read, &mut None).await
}

fn verdict_in(reply: &Reply, backend: &Backend) -> Result<Verdict, Fault> {
    let refused = |refusal| Ok(Verdict::Subject(Err(refusal)));
    let status = reply.head.status.as_u16();
    if status == 200 {
        let details = TokenDetails::parse(&reply.body).ok_or(Fault::Unreadable)?;
        return Ok(Verdict::Subject(Ok(details.identity)));
    }
    // A health check differs from this call only in the token, so that is what the server refuses.
    let takes_other_calls = backend.state().health != Health::Failing;
    match (status, keystones_error(reply)) {
        (401, Some(_)) => Ok(Verdict::AskerInvalid),
        (403, Some(message)) if message.contains(POLICY_ACTION) => Ok(Verdict::AskerForbidden),
        (403, Some(_)) => refused(Refusal::TokenForbidden),
        (404, Some(_)) => refused(Refusal::TokenInvalid),
        (400, _) if takes_other_calls => refused(Refusal::TokenUnreadable),
        (413 | 431, _) if takes_other_calls => refused(Refusal::TokenTooLarge),
        _ => Err(Fault::unexpected(status)),
    }
}
