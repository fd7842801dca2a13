//! Asks Keystone whose token it is. Only Keystone's own word is a verdict.

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::call::{keystones_error, own_request};
use super::{Failure, ServiceAccount, TokenDetails};
use crate::policy::Identity;
use crate::request::Rejection;
use crate::request::token::Token;
use crate::upstream::{Backend, Health, Reply, RetryPolicy, SendOptions, Upstream, UpstreamError};

/// Keystone's policy names this in its refusals, in every language. Any other 403 is about the
/// token itself, such as a trust that no longer holds.
const POLICY_ACTION: &str = "identity:validate_token";

/// A change of password revokes by whole seconds, so a token of that second is born revoked.
const PAUSE_AFTER_INVALID: Duration = Duration::from_secs(1);
/// The account lacks its role, and no log-in mends that.
const PAUSE_AFTER_FORBIDDEN: Duration = Duration::from_secs(10);

/// Why a token's user is not known.
#[derive(Clone, Debug, PartialEq)]
pub enum Unidentified {
    /// A verdict that asking again would not change.
    Refused(Rejection),
    Busy,
    Failed(Failure),
}

impl Unidentified {
    pub fn rejection(&self) -> Rejection {
        match self {
            Self::Refused(rejection) => *rejection,
            Self::Busy => Rejection::IntrospectionBusy,
            Self::Failed(_) => Rejection::IntrospectionFailed,
        }
    }

    /// The name in the metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Refused(Rejection::CannotSelfValidate) => "cannot_self_validate",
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

/// What Keystone says when one token, the asker, asks about another, the subject.
pub enum Verdict {
    Valid(Identity),
    Invalid(Rejection),
    AskerInvalid,
    AskerForbidden,
}

pub struct Introspector {
    pub upstream: Arc<Upstream>,
    pub account: Option<Arc<ServiceAccount>>,
}

impl Introspector {
    pub async fn introspect(&self, subject: &Token) -> Result<Identity, Unidentified> {
        let verdict = match &self.account {
            Some(account) => self.validate_as(account, subject).await?,
            None => validate(&self.upstream, subject, subject).await?,
        };
        let rejection = match verdict {
            Verdict::Valid(identity) => return Ok(identity),
            Verdict::Invalid(rejection) => rejection,
            Verdict::AskerInvalid => Rejection::TokenInvalid,
            Verdict::AskerForbidden => Rejection::CannotSelfValidate,
        };
        Err(Unidentified::Refused(rejection))
    }

    /// If Keystone refuses the account's token, it tries once more with a new one.
    async fn validate_as(
        &self,
        account: &Arc<ServiceAccount>,
        subject: &Token,
    ) -> Result<Verdict, Failure> {
        let token = account.token().await?;
        let verdict = validate(&self.upstream, &token, subject).await?;
        if matches!(verdict, Verdict::Valid(_) | Verdict::Invalid(_)) {
            return Ok(verdict);
        }

        account.discard(&token);
        let token = account.token().await?;
        match validate(&self.upstream, &token, subject).await? {
            Verdict::AskerInvalid => {
                account.keep_for(PAUSE_AFTER_INVALID);
                Err(Failure::AccountRefused(401))
            }
            Verdict::AskerForbidden => {
                account.keep_for(PAUSE_AFTER_FORBIDDEN);
                Err(Failure::AccountRefused(403))
            }
            verdict => Ok(verdict),
        }
    }
}

pub async fn validate(
    upstream: &Upstream,
    asker: &Token,
    subject: &Token,
) -> Result<Verdict, UpstreamError> {
    let head = |backend: &Arc<Backend>| {
        let mut head = own_request(Method::GET, &backend.endpoint, "/v3/auth/tokens?nocatalog")?;
        head.insert_header("X-Auth-Token", asker.header_value())?;
        head.insert_header("X-Subject-Token", subject.header_value())?;
        // Without this, Keystone calls a token with access rules invalid.
        head.insert_header("OpenStack-Identity-Access-Rules", "1.0")?;
        Ok(head)
    };
    let interpret = |reply: Reply| {
        let verdict = verdict_in(&reply);
        if matches!(
            verdict,
            Err(UpstreamError::NotKeystone(_) | UpstreamError::Unreadable)
        ) {
            reply.backend.state().may_not_be_keystone = true;
        }
        verdict
    };
    let call = SendOptions {
        retry_policy: RetryPolicy::IfUnusable,
        ..SendOptions::default()
    };
    upstream.send_with(call, head, interpret).await
}

fn verdict_in(reply: &Reply) -> Result<Verdict, UpstreamError> {
    let refused = |rejection| Ok(Verdict::Invalid(rejection));
    let status = reply.head.status.as_u16();
    if status == 200 {
        let details = TokenDetails::parse(&reply.body).ok_or(UpstreamError::Unreadable)?;
        return Ok(Verdict::Valid(details.identity));
    }
    // A server that passes its health checks and refuses this call objects to the token.
    let takes_other_calls = reply.backend.state().health != Health::Failing;
    match (status, keystones_error(reply)) {
        (401, Some(_)) => Ok(Verdict::AskerInvalid),
        (403, Some(message)) if message.contains(POLICY_ACTION) => Ok(Verdict::AskerForbidden),
        (403, Some(_)) => refused(Rejection::TokenForbidden),
        (404, Some(_)) => refused(Rejection::TokenInvalid),
        (400, _) if takes_other_calls => refused(Rejection::TokenUnreadable),
        (413 | 431, _) if takes_other_calls => refused(Rejection::TokenTooLarge),
        _ => Err(UpstreamError::unexpected(status)),
    }
}
