//! A guarded request whose route and caller are known, and the inputs that the policy needs for it.

use std::sync::Arc;

use jiff::Timestamp;

use crate::exchange::Subject;
use crate::policy::{
    ActiveRule, Evaluations, Identity, Policy, PolicyInput, Resource, ServiceUser,
};
use crate::request::token::Token;

/// A request that is ready to be decided.
pub struct GuardedRequest {
    pub rule: ActiveRule,
    pub resource: Resource,
    pub token: Token,
    pub caller: Arc<Identity>,
    pub service_user: ServiceUser,
}

impl GuardedRequest {
    /// Evaluates the policy for `subject`, as if its item had these `owners`.
    pub fn evaluate(&self, policy: &Policy, subject: &Subject, owners: &[String]) -> Evaluations {
        let input = PolicyInput {
            policy,
            active_rule: self.rule,
            resource: &self.resource,
            caller: &self.caller,
            owners,
            write: subject.write.as_deref(),
            shared_domain: self.shared_domain(policy, subject),
            service_user: &self.service_user,
            now: Timestamp::now(),
        };
        input.evaluate()
    }

    /// Returns whether an exemption for one domain or one owner could apply to the caller.
    pub fn may_have_narrow_exemption(&self, policy: &Policy) -> bool {
        self.has_temporary_exemption(policy) || self.depends_on_domain(policy)
    }

    /// Returns whether any temporary exemption names the caller.
    pub fn has_temporary_exemption(&self, policy: &Policy) -> bool {
        policy
            .temporary_exemptions()
            .has_entry_for(&self.caller.user_id)
    }

    /// Returns the token's domain, if the user whom the request changes is in that domain too, and
    /// a domain's exemption may cover that user.
    pub fn shared_domain<'a>(&self, policy: &Policy, subject: &'a Subject) -> Option<&'a str> {
        let user = subject.user.as_ref()?;
        let is_shared = user.domain_id.as_deref() == self.caller.domain_id.as_deref();
        let is_protected = policy.protects(user.id.as_ref()?, &self.service_user, Timestamp::now());
        if !is_shared || is_protected || !self.may_use_domain_exemption(policy, subject) {
            return None;
        }
        user.domain_id.as_deref()
    }

    /// Returns whether the exemption of the caller's domain could cover this write.
    pub fn may_use_domain_exemption(&self, policy: &Policy, subject: &Subject) -> bool {
        let Some(write) = &subject.write else {
            return false;
        };
        // A key that names a trust gives access to the trustor, who can be in any domain.
        self.depends_on_domain(policy) && !write.names_another_trust(&self.caller)
    }

    fn depends_on_domain(&self, policy: &Policy) -> bool {
        self.caller.domain_id.is_some()
            && policy.settings(self.rule.name).exempt_domain_ids.is_some()
    }
}
