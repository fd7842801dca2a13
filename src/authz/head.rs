//! The first stage of authorization: matching the route, and identifying the caller.

use super::authz_request::{AuthzRequest, NO_BODY};
use super::enforcement::{Passthrough, match_route};
use super::lookup::Lookup;
use super::{Abort, Authorizer, AuthzState, HeadState, InboundRequest, Record};
use crate::limiter::Allocation;
use crate::policy::{
    ActiveRule, ChangeSource, Handling, Identity, OwnerSource, RuleName, ServiceUser,
};
use crate::request::Rejection;
use crate::request::token::Token;

impl Authorizer {
    pub(super) async fn head_state(
        &self,
        request: &InboundRequest,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<HeadState, Abort> {
        let policy = self.active_policy.policy();
        let matched = match match_route(&policy, request, &self.prefixes) {
            Ok(matched) => matched,
            Err(unguarded) => return Ok(HeadState::Ready(AuthzState::Unguarded(unguarded))),
        };
        let active_rule = matched.active_rule;
        record.active_rule = Some(active_rule);
        record.records_own_writes = policy.is_on(RuleName::Changes);

        let Some(resource) = matched.resource else {
            let passthrough =
                Passthrough::unless_enforced(active_rule, Rejection::AmbiguousTarget, record)?;
            let (token, caller) = self.identify_first(request, record).await;
            if active_rule.name == RuleName::Changes
                && let Some(write) = request.write_target()
            {
                let lookup = self.lookup(request, memory);
                Box::pin(lookup.describe_change(&write, token.as_ref(), caller.as_ref(), record))
                    .await;
            }
            return Ok(HeadState::passthrough(passthrough, token, caller));
        };
        record.target = Some(resource.target.clone());
        record.item_id = resource.item_id();
        if record.item_id.is_none()
            && let Some(write) = request.write_target()
        {
            record.set_item_in_path(&write);
        }
        if let Some(item_type) = resource.item_type() {
            record.item_type = Some(item_type.into());
        }

        let deny = |rejection, record: &mut Record| {
            Passthrough::unless_enforced(active_rule, rejection, record)
                .map_err(|abort| abort.with_prefix(resource.prefix()))
        };
        let token = match token_for(active_rule, request) {
            Ok(token) => token,
            Err(rejection) => {
                let passthrough = deny(rejection, record)?;
                let (token, caller) = self.identify_first(request, record).await;
                return Ok(HeadState::passthrough(passthrough, token, caller));
            }
        };
        let caller = match self.identify(&token, request, record).await {
            Ok(caller) => caller,
            Err(rejection) => {
                let passthrough = deny(rejection, record)?;
                return Ok(HeadState::passthrough(passthrough, Some(token), None));
            }
        };

        let mut authz = AuthzRequest {
            policy,
            active_rule,
            resource,
            token,
            caller,
            shared_domain: None,
            service_user: ServiceUser::Unknown,
        };
        if authz.may_have_narrow_exemption() {
            authz.service_user = Box::pin(self.identities.service_user()).await;
        }
        evaluate_or_defer(authz, self.lookup(request, memory), record).await
    }

    /// Identifies the first token of a request that is forwarded whoever its caller is.
    async fn identify_first(
        &self,
        request: &InboundRequest,
        record: &mut Record,
    ) -> (Option<Token>, Option<Identity>) {
        let token = Token::first_in(&request.head.headers);
        let caller = match &token {
            Some(token) => self.identify(token, request, record).await.ok(),
            None => None,
        };
        (token, caller)
    }

    async fn identify(
        &self,
        token: &Token,
        request: &InboundRequest,
        record: &mut Record,
    ) -> Result<Identity, Rejection> {
        let client = request.client_info.client;
        match self.identities.identify(token, client).await {
            Ok(caller) => {
                record.set_caller(&caller);
                Ok(caller)
            }
            Err(error) => {
                record.set_unidentified(&error);
                Err(error.rejection())
            }
        }
    }
}

impl HeadState {
    fn passthrough(proof: Passthrough, token: Option<Token>, caller: Option<Identity>) -> Self {
        Self::Ready(AuthzState::Passthrough {
            passthrough: proof,
            token,
            caller: caller.map(Box::new),
        })
    }
}

/// Returns the token to identify. A request that is only recorded cannot be denied for having
/// several.
fn token_for(active_rule: ActiveRule, request: &InboundRequest) -> Result<Token, Rejection> {
    let headers = &request.head.headers;
    match active_rule.handling {
        Handling::RecordOnly => Token::first_in(headers).ok_or(Rejection::TokenMissing),
        Handling::DryRun | Handling::Enforce => Token::from_request(headers),
    }
}

/// Evaluates the policy now, unless the route needs the body or the reply for that.
async fn evaluate_or_defer(
    authz: AuthzRequest,
    lookup: Lookup<'_>,
    record: &mut Record,
) -> Result<HeadState, Abort> {
    let route = authz.resource.route;
    // A deletion has no use for its body, but its item must not be looked up before that is in.
    if let ChangeSource::InBody(_) | ChangeSource::Deletion = route.change {
        // The body may never arrive, and the log should still name the targeted user.
        if let Some(owner) = authz.owners_in_path().first()
            && *owner != authz.caller.user_id
        {
            record.owner = Some(owner.clone());
        }
        return Ok(HeadState::NeedsBody(authz.into()));
    }
    if route.owners == OwnerSource::InReply {
        return Ok(HeadState::Ready(AuthzState::NeedsReply(authz.into())));
    }
    let allowed = lookup.evaluate(authz, NO_BODY, record).await?;
    Ok(HeadState::Ready(AuthzState::Allowed(allowed)))
}
