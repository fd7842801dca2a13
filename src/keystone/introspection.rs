//! Token introspection, which asks Keystone whom a token belongs to. Only a reply that is
//! recognizably Keystone's can declare a token valid or invalid.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

use super::client::{build_request, error_message};
use super::{KeystoneError, ServiceAccount, TokenDetails};
use crate::request::Rejection;
use crate::request::token::Token;
use crate::telemetry::redact;
use crate::upstream::{Backend, Health, Reply, RetryPolicy, SendOptions, Upstream, UpstreamError};

/// Keystone's policy denials contain this name in every language. Any other 403 is about the
/// subject token, such as one whose trust is no longer valid.
const POLICY_ACTION: &str = "identity:validate_token";

/// A password change revokes tokens by whole seconds, so a token issued in that second is invalid.
const PAUSE_AFTER_INVALID: Duration = Duration::from_secs(1);
/// The service account lacks its role, which a new login does not fix.
const PAUSE_AFTER_FORBIDDEN: Duration = Duration::from_secs(10);

/// The shortest time between two tests of the account's own token, which anyone can cause.
const SELF_TEST_INTERVAL: Duration = Duration::from_millis(100);

/// The reason why a token's user is not known.
#[derive(Clone, Debug, PartialEq)]
pub enum IntrospectionError {
    /// Keystone rejected the token. The result can be cached.
    Refused(Refusal),
    /// Too many introspections are waiting.
    Busy,
    Failed(KeystoneError),
}

/// Keystone's rejection of a token.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    /// The error response for the client.
    pub rejection: Rejection,
    /// Keystone's own message, without the token.
    pub reason: Option<Arc<str>>,
}

impl From<Rejection> for Refusal {
    fn from(rejection: Rejection) -> Self {
        Self {
            rejection,
            reason: None,
        }
    }
}

/// The request that has caused a call to Keystone.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub client: IpAddr,
    /// Is told of each backend that is tried.
    pub on_attempt: &'a (dyn Fn(&Arc<Backend>) + Sync),
}

impl IntrospectionError {
    /// Returns the error response for the client.
    pub fn rejection(&self) -> Rejection {
        match self {
            Self::Refused(refusal) => refusal.rejection,
            Self::Busy => Rejection::IntrospectionBusy,
            Self::Failed(_) => Rejection::IntrospectionFailed,
        }
    }

    /// Returns whether the token may be valid all the same.
    pub fn is_inconclusive(&self) -> bool {
        match self {
            Self::Refused(refusal) => refusal.rejection == Rejection::CannotSelfValidate,
            Self::Busy | Self::Failed(_) => true,
        }
    }

    /// Returns the label that is used in the metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Refused(_) if self.is_inconclusive() => "cannot_self_validate",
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
    Invalid(Refusal),
    AuthTokenInvalid(Refusal),
    AuthTokenForbidden,
}

/// Something that says whom a token belongs to. The tests of the queue have one without I/O.
pub trait Introspect: Send + Sync + 'static {
    fn introspect(
        &self,
        subject: &Token,
        origin: Origin<'_>,
    ) -> impl Future<Output = Result<TokenDetails, IntrospectionError>> + Send;
}

/// Validates tokens, using the service account if there is one.
pub struct Introspector {
    upstream: Arc<Upstream>,
    pub account: Option<Arc<ServiceAccount>>,
    last_test: Mutex<Option<SelfTest>>,
}

/// A validation of the service account's token by itself.
struct SelfTest {
    token: Token,
    started: Instant,
    is_valid: Result<bool, UpstreamError>,
}

/// Keystone's refusal of the service account's token.
struct AccountRefusal {
    status: u16,
    /// How long another login would not help, if that token was a new one.
    pause: Duration,
}

impl Introspect for Introspector {
    /// Returns the details of `subject`. Without a service account, the token validates itself.
    async fn introspect(
        &self,
        subject: &Token,
        origin: Origin<'_>,
    ) -> Result<TokenDetails, IntrospectionError> {
        let validation = match &self.account {
            Some(account) => self.validate_as(account, subject, origin).await?,
            None => validate(&self.upstream, subject, subject, Some(origin)).await?,
        };
        let refusal = match validation {
            Validation::Valid(details) => return Ok(*details),
            Validation::Invalid(refusal) | Validation::AuthTokenInvalid(refusal) => refusal,
            Validation::AuthTokenForbidden => Rejection::CannotSelfValidate.into(),
        };
        Err(IntrospectionError::Refused(refusal))
    }
}

impl Introspector {
    pub fn new(upstream: Arc<Upstream>, account: Option<Arc<ServiceAccount>>) -> Self {
        Self {
            upstream,
            account,
            last_test: Mutex::default(),
        }
    }

    /// Validates `subject` with the service account. If Keystone rejects the account's token, it
    /// retries once with a new token.
    async fn validate_as(
        &self,
        account: &Arc<ServiceAccount>,
        subject: &Token,
        origin: Origin<'_>,
    ) -> Result<Validation, KeystoneError> {
        let token = account.token().await?;
        if let Ok(validation) = self.validate_with(&token, subject, origin).await? {
            return Ok(validation);
        }

        account.discard(&token);
        let token = account.token().await?;
        self.validate_with(&token, subject, origin)
            .await?
            .map_err(|refusal| {
                account.suspend_renewal(refusal.pause);
                KeystoneError::AccountRefused(refusal.status)
            })
    }

    /// Returns Keystone's verdict on `subject`, or else its refusal of the account's `token`.
    async fn validate_with(
        &self,
        token: &Token,
        subject: &Token,
        origin: Origin<'_>,
    ) -> Result<Result<Validation, AccountRefusal>, UpstreamError> {
        let refused = |status, pause| Ok(Err(AccountRefusal { status, pause }));
        match validate(&self.upstream, token, subject, Some(origin)).await? {
            Validation::AuthTokenInvalid(_) => refused(401, PAUSE_AFTER_INVALID),
            Validation::AuthTokenForbidden => refused(403, PAUSE_AFTER_FORBIDDEN),
            // Keystone also answers 404 if the account's own user or project is gone or disabled.
            Validation::Invalid(refusal)
                if refusal.rejection == Rejection::TokenInvalid
                    && !self.is_still_valid(token, origin).await? =>
            {
                refused(404, PAUSE_AFTER_INVALID)
            }
            validation => Ok(Ok(validation)),
        }
    }

    /// Tests the account's own `token`. Only a test that starts after this call can vouch for the
    /// answer that led to it, so all callers that wait for the next test share it.
    async fn is_still_valid(
        &self,
        token: &Token,
        origin: Origin<'_>,
    ) -> Result<bool, UpstreamError> {
        let asked = Instant::now();
        let mut last_test = self.last_test.lock().await;
        if let Some(test) = &*last_test {
            if test.started >= asked && test.token == *token {
                return test.is_valid.clone();
            }
            sleep_until(test.started + SELF_TEST_INTERVAL).await;
        }
        let started = Instant::now();
        let validation = validate(&self.upstream, token, token, Some(origin)).await;
        // A token must be valid to be refused by Keystone's policy.
        let is_valid = validation
            .map(|it| matches!(it, Validation::Valid(_) | Validation::AuthTokenForbidden));
        *last_test = Some(SelfTest {
            token: token.clone(),
            started,
            is_valid: is_valid.clone(),
        });
        is_valid
    }
}

/// Asks Keystone to validate `subject`, authenticating with `auth_token`.
pub async fn validate(
    upstream: &Upstream,
    auth_token: &Token,
    subject: &Token,
    origin: Option<Origin<'_>>,
) -> Result<Validation, UpstreamError> {
    let head = |backend: &Arc<Backend>| {
        let mut head = build_request(Method::GET, &backend.endpoint, "/v3/auth/tokens?nocatalog")?;
        if let Some(origin) = origin {
            (origin.on_attempt)(backend);
            // A proxy that limits each address would otherwise count all introspections as one
            // client's.
            if !head.headers.contains_key("x-forwarded-for") {
                head.insert_header("X-Forwarded-For", origin.client.to_string())?;
            }
        }
        head.insert_header("X-Auth-Token", auth_token.header_value())?;
        head.insert_header("X-Subject-Token", subject.header_value())?;
        // Without this, Keystone calls a token with access rules invalid.
        head.insert_header("OpenStack-Identity-Access-Rules", "1.0")?;
        Ok(head)
    };
    let interpret = |reply: Reply| {
        let validation = parse_validation(&reply, subject);
        if matches!(
            validation,
            Err(UpstreamError::NotKeystone(_)
                | UpstreamError::Redirect { .. }
                | UpstreamError::Unreadable)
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

fn parse_validation(reply: &Reply, subject: &Token) -> Result<Validation, UpstreamError> {
    let status = reply.head.status.as_u16();
    if status == 200 {
        let details = TokenDetails::parse(&reply.body).ok_or(UpstreamError::Unreadable)?;
        return Ok(Validation::Valid(Box::new(details)));
    }
    // If a healthy server rejects the request, it must be rejecting the token.
    let is_serving = reply.backend.state().health != Health::Failing;
    let message = error_message(reply);
    let refusal = |rejection| Refusal {
        rejection,
        reason: message
            .as_deref()
            .map(|it| redact::message(it, subject).into()),
    };
    let refused = |rejection| Ok(Validation::Invalid(refusal(rejection)));
    match (status, &message) {
        (401, Some(_)) => Ok(Validation::AuthTokenInvalid(refusal(
            Rejection::TokenInvalid,
        ))),
        (403, Some(message)) if message.contains(POLICY_ACTION) => {
            Ok(Validation::AuthTokenForbidden)
        }
        (403, Some(_)) => refused(Rejection::TokenForbidden),
        (404, Some(_)) => refused(Rejection::TokenInvalid),
        (400, _) if is_serving => refused(Rejection::TokenUnreadable),
        (413 | 431, _) if is_serving => refused(Rejection::TokenTooLarge),
        _ => Err(UpstreamError::unexpected(&reply.head)),
    }
}
