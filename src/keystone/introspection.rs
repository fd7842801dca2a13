//! Asks Keystone whose token it is.

use std::sync::Arc;

use http::Method;

use super::service_account::ServiceAccount;
use super::transport::own_request;
use super::{Call, Client, Fault, MAX_TOKEN_REPLY_BYTES, Reply, TokenDetails};
use crate::caller::Identity;
use crate::config::{Config, Endpoint};
use crate::refusal::Refusal;
use crate::request::token::Token;

/// Why a token's user is not known.
#[derive(Clone, Debug, PartialEq)]
pub enum Unidentified {
    Invalid,
    CannotSelfValidate,
    Busy,
    Failed(Fault),
}

impl Unidentified {
    pub fn refusal(&self) -> Refusal {
        match self {
            Self::Invalid => Refusal::TokenInvalid,
            Self::CannotSelfValidate => Refusal::CannotSelfValidate,
            Self::Busy => Refusal::IntrospectionBusy,
            Self::Failed(_) => Refusal::IntrospectionFailed,
        }
    }

    /// The name in the metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::CannotSelfValidate => "cannot_self_validate",
            Self::Busy | Self::Failed(_) => "failed",
        }
    }
}

impl From<Fault> for Unidentified {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault)
    }
}

pub struct Introspector {
    client: Arc<Client>,
    account: Option<ServiceAccount>,
}

impl Introspector {
    pub fn new(config: &Config, client: Arc<Client>) -> Self {
        Self {
            client,
            account: config.credentials.clone().map(ServiceAccount::new),
        }
    }

    pub fn has_service_account(&self) -> bool {
        self.account.is_some()
    }

    pub async fn introspect(&self, subject: &Token) -> Result<Identity, Unidentified> {
        match &self.account {
            Some(account) => self.as_service(account, subject).await,
            None => self.as_itself(subject).await,
        }
    }

    async fn as_itself(&self, subject: &Token) -> Result<Identity, Unidentified> {
        let reply = self.validate(subject, subject).await?;
        match reply.head.status.as_u16() {
            401 => Err(Unidentified::Invalid),
            403 => Err(Unidentified::CannotSelfValidate),
            _ => identity_in(&reply),
        }
    }

    async fn as_service(
        &self,
        account: &ServiceAccount,
        subject: &Token,
    ) -> Result<Identity, Unidentified> {
        let refuses_account = |reply: &Reply| matches!(reply.head.status.as_u16(), 401 | 403);
        let token = account.token(&self.client, None).await?;
        let mut reply = self.validate(&token, subject).await?;
        if refuses_account(&reply) {
            let token = account.token(&self.client, Some(&token)).await?;
            reply = self.validate(&token, subject).await?;
        }
        if refuses_account(&reply) {
            return Err(Fault::AccountRefused(reply.head.status.as_u16()).into());
        }
        identity_in(&reply)
    }

    async fn validate(&self, authority: &Token, subject: &Token) -> Result<Reply, Fault> {
        let head = |endpoint: &Endpoint| {
            let mut head = own_request(Method::GET, endpoint, "/v3/auth/tokens?nocatalog")?;
            head.insert_header("X-Auth-Token", authority.header_value())?;
            head.insert_header("X-Subject-Token", subject.header_value())?;
            // Without this, Keystone calls a token with access rules invalid.
            head.insert_header("OpenStack-Identity-Access-Rules", "1.0")?;
            Ok(head)
        };
        let reply = self.client.send(Call::own(None), head, &mut None).await?;
        reply.collect(MAX_TOKEN_REPLY_BYTES, None).await
    }
}

fn identity_in(reply: &Reply) -> Result<Identity, Unidentified> {
    match reply.head.status.as_u16() {
        200 => Ok(TokenDetails::parse(&reply.body)
            .ok_or(Fault::Unreadable)?
            .identity),
        404 => Err(Unidentified::Invalid),
        status => Err(Fault::Status(status).into()),
    }
}
