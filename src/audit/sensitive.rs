//! Derivation of an event's `sensitive` field, on which the security alerts rest.
//!
//! Neither a stranger nor a member may be able to set it, or they could drown the alerts.

use super::actions::{ActionKind, Assignment, Entity};
use super::facts::{Facts, Ownership};
use crate::policy::{AllowReason, ChangeKind, Exemption, Outcome, RuleName};
use crate::telemetry::Sensitive;

const ADMIN: &str = "admin";
const MANAGER: &str = "manager";

/// Returns the kind that an action has whatever its role or its user is.
pub fn sensitivity_of(action: ActionKind) -> Option<Sensitive> {
    use ActionKind::*;
    match action {
        Assign(Assignment::SystemGrant | Assignment::ImpliedRole) | Update(Entity::Role) => {
            Some(Sensitive::AdminGranted)
        }
        Assign(Assignment::Membership) => Some(Sensitive::GroupJoined),
        Create(entity) | Update(entity) | Delete(entity) => sensitivity_of_any_write(entity),
        Assign(Assignment::Grant)
        | Unassign(_)
        | ChangePassword
        | RevokeToken
        | RevokeAllTokens
        | AuthorizeOAuth1
        | Other => None,
    }
}

fn sensitivity_of_any_write(entity: Entity) -> Option<Sensitive> {
    use Entity::*;
    match entity {
        Endpoint | Service => Some(Sensitive::CatalogChanged),
        Federation | DomainConfig => Some(Sensitive::FederationChanged),
        User
        | Credential
        | ApplicationCredential
        | Trust
        | AccessRule
        | Domain
        | Project
        | Group
        | Role
        | Other => None,
    }
}

impl Facts {
    /// Returns why the request's result deserves attention, if it does.
    pub fn sensitive(&self) -> Option<Sensitive> {
        let outcome = self.outcome()?;
        if !outcome.took_effect() {
            return None;
        }
        // Anyone can cause an unknown outcome.
        if outcome == Outcome::Unknown && !self.is_privileged() {
            let is_shown = self.may_see_others_secrets() && self.shows_anothers_secret();
            return is_shown.then_some(Sensitive::SecretShown);
        }
        let action = self.write_target.as_ref().map(|write| write.action_kind);
        if action == Some(ActionKind::Assign(Assignment::Grant)) && self.may_grant_admin() {
            Some(Sensitive::AdminGranted)
        } else if let Some(kind) = action.and_then(sensitivity_of) {
            Some(kind)
        } else if self.shows_anothers_secret() {
            Some(Sensitive::SecretShown)
        } else if self.changes_anothers_account() {
            Some(Sensitive::AccountChanged)
        } else if self.method.is_write() && action.is_none() && self.is_privileged() {
            Some(Sensitive::Unclassified)
        } else {
            None
        }
    }

    fn is_privileged(&self) -> bool {
        let mut roles = self
            .caller()
            .into_iter()
            .flat_map(|caller| caller.roles.iter());
        roles.any(|role| matches!(role.name(), ADMIN | MANAGER))
    }

    /// Returns whether a reply that could not be read may have held another user's secret.
    fn may_see_others_secrets(&self) -> bool {
        self.is_privileged()
            || self.caller().is_some_and(|caller| caller.is_system_scoped)
            || self.exemption().is_some()
    }

    fn may_grant_admin(&self) -> bool {
        let Some(details) = &self.write_details else {
            return true;
        };
        let is_admin = |name: &String| name.to_lowercase() == ADMIN;
        details.is_role_exempt || details.role_name.as_ref().is_none_or(is_admin)
    }

    fn shows_anothers_secret(&self) -> bool {
        let Some(guard) = &self.findings.guard else {
            return false;
        };
        // An ambiguous target under another rule can reach the credentials too.
        let has_credentials = match &self.listed {
            Some(listed) if listed.count > 0 => listed.has_credentials,
            _ => guard.rule.name == RuleName::Credentials,
        };
        has_credentials
            && !self.is_rejected
            && self.exemption() != Some(Exemption::KeyReader)
            && self.reply_ownership().is_some_and(|shown| match shown {
                Ownership::Unknown => self.may_see_others_secrets(),
                known => self.is_anothers(&known),
            })
    }

    fn changes_anothers_account(&self) -> bool {
        let write = self.subject().and_then(|subject| subject.write.as_ref());
        self.rule() == Some(RuleName::Takeover)
            && self.findings.resource.is_some()
            && write.is_none_or(|write| write.kind != ChangeKind::Profile)
            && self.exemption() != Some(Exemption::Domain)
            && self.is_anothers(&self.target_ownership())
    }

    /// Returns whether items are, or may well be, those of someone other than the token's user. A
    /// trustee with impersonation does only what the trustor has allowed.
    fn is_anothers(&self, ownership: &Ownership) -> bool {
        let token_user = self.caller().map(|caller| &caller.user_id);
        match ownership {
            Ownership::Own => false,
            Ownership::Others(users) => users.iter().any(|user| Some(user) != token_user),
            Ownership::Unknown => self.is_privileged(),
        }
    }

    /// Returns the exemption by which the route's rule has allowed the request.
    fn exemption(&self) -> Option<Exemption> {
        match self.findings.evaluations()?.of_route.result {
            Ok(AllowReason::Exempt(exemption)) => Some(exemption),
            _ => None,
        }
    }
}
