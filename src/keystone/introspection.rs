//! Token introspection, which asks Keystone whom a token belongs to. Only a reply that is
//! recognizably Keystone's can declare a token valid or invalid.

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::client::{build_request, error_message};
use super::{KeystoneError, ServiceAccount, TokenDetails};
use crate::request::Rejection;
use crate::request::token::Token;
use crate::upstream::{Backend, Health, Reply, RetryPolicy, SendOptions, Upstream, UpstreamError};

/// Keystone's policy denials contain this name in every language. Any other 403 is about the
/// subject token, such as one whose trust is no longer valid.
const POLICY_ACTION: &str = "identity:validate_token";

/// A password change revokes tokens by whole seconds, so a token issued in that second is invalid.
const PAUSE_AFTER_INVALID: Duration = Duration::from_secs(1);
/// The service account lacks its role, which a new login does not fix.
const PAUSE_AFTER_FORBIDDEN: Duration = Duration::from_secs(10);

/// The reason why a token's user is not known.
#[derive(Clone, Debug, PartialEq)]
pub enum IntrospectionError {
    /// Keystone rejected the token. The result can be cached.
    Refused(Rejection),
    /// Too many introspections are waiting.
    Busy,
    Failed(KeystoneError),
}

impl IntrospectionError {
    /// Returns the error response for the client.
    pub fn rejection(&self) -> Rejection {
        match self {
            Self::Refused(rejection) => *rejection,
            Self::Busy => Rejection::IntrospectionBusy,
            Self::Failed(_) => Rejection::IntrospectionFailed,
        }
    }

    /// Returns whether the token may be valid all the same.
    pub fn is_inconclusive(&self) -> bool {
        match self {
            Self::Refused(rejection) => *rejection == Rejection::CannotSelfValidate,
            Self::Busy | Self::Failed(_) => true,
        }
    }

    /// Returns the label that is used in the metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Refused(Rejection::CannotSelfValidate) => "cannot_self_validate",
            Self::Refused(_) => "invalid",
            Self::Busy | Self::Failed(_) => "failed",
        }
    }
}

impl<T: Into<KeystoneError>> From<T> for IntrospectionError {
    fn from(failure: T) -> Self {
        Self::Failed(failure.into())
    }
}

/// Keystone's answer when the auth token is used to validate the subject token.
pub enum Validation {
    Valid(Box<TokenDetails>),
    Invalid(Rejection),
    AuthTokenInvalid,
    AuthTokenForbidden,
}

/// Validates tokens, using the service account if there is one.
pub struct Introspector {
    pub upstream: Arc<Upstream>,
    pub account: Option<Arc<ServiceAccount>>,
}

impl Introspector {
    /// Returns the details of `subject`. Without a service account, the token validates itself.
    pub async fn introspect(&self, subject: &Token) -> Result<TokenDetails, IntrospectionError> {
        let validation = match &self.account {
            Some(account) => self.validate_as(account, subject).await?,
            None => validate(&self.upstream, subject, subject).await?,
        };
        let rejection = match validation {
            Validation::Valid(details) => return Ok(*details),
            Validation::Invalid(rejection) => rejection,
            Validation::AuthTokenInvalid => Rejection::TokenInvalid,
            Validation::AuthTokenForbidden => Rejection::CannotSelfValidate,
        };
        Err(IntrospectionError::Refused(rejection))
    }

    /// Validates `subject` with the service account. If Keystone rejects the account's token, it
    /// retries once with a new token.
    async fn validate_as(
        &self,
        account: &Arc<ServiceAccount>,
        subject: &Token,
    ) -> Result<Validation, KeystoneError> {
        let token = account.token().await?;
        let validation = validate(&self.upstream, &token, subject).await?;
        if matches!(validation, Validation::Valid(_) | Validation::Invalid(_)) {
            return Ok(validation);
        }

        account.discard(&token);
        let token = account.token().await?;
        match validate(&self.upstream, &token, subject).await? {
            Validation::AuthTokenInvalid => {
                account.suspend_renewal(PAUSE_AFTER_INVALID);
                Err(KeystoneError::AccountRefused(401))
            }
            Validation::AuthTokenForbidden => {
                account.suspend_renewal(PAUSE_AFTER_FORBIDDEN);
                Err(KeystoneError::AccountRefused(403))
            }
            validation => Ok(validation),
        }
    }
}

/// Asks Keystone to validate `subject`, authenticating with `auth_token`.
pub async fn validate(
    upstream: &Upstream,
    auth_token: &Token,
    subject: &Token,
) -> Result<Validation, UpstreamError> {
    let head = |backend: &Arc<Backend>| {
        let mut head = build_request(Method::GET, &backend.endpoint, "/v3/auth/tokens?nocatalog")?;
        head.insert_header("X-Auth-Token", auth_token.header_value())?;
        head.insert_header("X-Subject-Token", subject.header_value())?;
        // Without this, Keystone calls a token with access rules invalid.
        head.insert_header("OpenStack-Identity-Access-Rules", "1.0")?;
        Ok(head)
    };
    let interpret = |reply: Reply| {
        let validation = parse_validation(&reply);
        if matches!(
            validation,
            Err(UpstreamError::NotKeystone(_) | UpstreamError::Unreadable)
        ) {
            reply.backend.state().may_not_be_keystone = true;
        }
        validation
    };
    let options = SendOptions {
        retry_policy: RetryPolicy::IfUnusable,
        ..SendOptions::default()
    };
    upstream.send_with(options, head, interpret).await
}

fn parse_validation(reply: &Reply) -> Result<Validation, UpstreamError> {
    let refused = |rejection| Ok(Validation::Invalid(rejection));
    let status = reply.head.status.as_u16();
    if status == 200 {
        let details = TokenDetails::parse(&reply.body).ok_or(UpstreamError::Unreadable)?;
        return Ok(Validation::Valid(Box::new(details)));
    }
    // If a healthy server rejects the request, it must be rejecting the token.
    let is_serving = reply.backend.state().health != Health::Failing;
    match (status, error_message(reply)) {
        (401, Some(_)) => Ok(Validation::AuthTokenInvalid),
        (403, Some(message)) if message.contains(POLICY_ACTION) => {
            Ok(Validation::AuthTokenForbidden)
        }
        (403, Some(_)) => refused(Rejection::TokenForbidden),
        (404, Some(_)) => refused(Rejection::TokenInvalid),
        (400, _) if is_serving => refused(Rejection::TokenUnreadable),
        (413 | 431, _) if is_serving => refused(Rejection::TokenTooLarge),
        _ => Err(UpstreamError::unexpected(status)),
    }
}
