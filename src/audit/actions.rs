//! The table of Keystone's write routes. A test compares it with the installed Keystone.
//!
//! No other file spells the name of an action. They all go by its [`ActionKind`].

use ActionKind::{
    Assign, AuthorizeOAuth1, ChangePassword, Create, Delete, RevokeAllTokens, RevokeToken,
    Unassign, Update,
};
use Assignment::{Grant, ImpliedRole, Membership, SystemGrant};
use Entity::{
    AccessRule, ApplicationCredential, Credential, Domain, DomainConfig, Endpoint, Federation,
    Group, Project, Role, Service, Trust, User,
};

use crate::request::Method::{self, Delete as DELETE, Patch as PATCH, Post as POST, Put as PUT};

/// What an action does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ActionKind {
    Create(Entity),
    Update(Entity),
    Delete(Entity),
    Assign(Assignment),
    Unassign(Assignment),
    ChangePassword,
    RevokeToken,
    RevokeAllTokens,
    /// The caller lets an OAuth1 consumer act for them.
    AuthorizeOAuth1,
    /// It changes a project's tags, or the projects or the policy of an endpoint.
    Other,
}

/// A kind of thing that has an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Entity {
    User,
    Credential,
    ApplicationCredential,
    Trust,
    AccessRule,
    Domain,
    Project,
    Group,
    Role,
    Endpoint,
    /// A service or a service provider.
    Service,
    /// An identity provider, a protocol or a mapping.
    Federation,
    DomainConfig,
    Other,
}

/// A kind of link between things, through which someone gets a role.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assignment {
    /// A role on a project or a domain.
    Grant,
    SystemGrant,
    Membership,
    ImpliedRole,
}

impl ActionKind {
    /// Returns the kind of the action that has this name.
    pub fn of(action: &str) -> Option<Self> {
        let &(.., kind) = ACTIONS.iter().find(|&&(_, _, name, _)| name == action)?;
        Some(kind)
    }
}

/// Each route's method, its path after `/v3/`, its action, and what that does.
///
/// In a path, `{kind}` is an id that the log names, and `*` is any other segment. An action is the
/// name of the route's policy in Keystone, without `identity:`.
#[rustfmt::skip]
pub static ACTIONS: &[(Method, &str, &str, ActionKind)] = &[
    (DELETE, "auth/tokens", "revoke_token", RevokeToken),
    (POST,   "credentials", "create_credential", Create(Credential)),
    (PATCH,  "credentials/{credential}", "update_credential", Update(Credential)),
    (DELETE, "credentials/{credential}", "delete_credential", Delete(Credential)),
    (POST,   "domains", "create_domain", Create(Domain)),
    (PATCH,  "domains/{domain}", "update_domain", Update(Domain)),
    (DELETE, "domains/{domain}", "delete_domain", Delete(Domain)),
    (PUT,    "domains/{domain}/config", "create_domain_config", Create(DomainConfig)),
    (PATCH,  "domains/{domain}/config", "update_domain_config", Update(DomainConfig)),
    (DELETE, "domains/{domain}/config", "delete_domain_config", Delete(DomainConfig)),
    (PATCH,  "domains/{domain}/config/{config}", "update_domain_config", Update(DomainConfig)),
    (DELETE, "domains/{domain}/config/{config}", "delete_domain_config", Delete(DomainConfig)),
    (PATCH,  "domains/{domain}/config/{config}/*", "update_domain_config", Update(DomainConfig)),
    (DELETE, "domains/{domain}/config/{config}/*", "delete_domain_config", Delete(DomainConfig)),
    (PUT,    "domains/{domain}/groups/{group}/roles/{role}", "create_grant", Assign(Grant)),
    (DELETE, "domains/{domain}/groups/{group}/roles/{role}", "revoke_grant", Unassign(Grant)),
    (PUT,    "domains/{domain}/users/{user}/roles/{role}", "create_grant", Assign(Grant)),
    (DELETE, "domains/{domain}/users/{user}/roles/{role}", "revoke_grant", Unassign(Grant)),
    (POST,   "endpoints", "create_endpoint", Create(Endpoint)),
    (PATCH,  "endpoints/{endpoint}", "update_endpoint", Update(Endpoint)),
    (DELETE, "endpoints/{endpoint}", "delete_endpoint", Delete(Endpoint)),
    (POST,   "groups", "create_group", Create(Group)),
    (PATCH,  "groups/{group}", "update_group", Update(Group)),
    (DELETE, "groups/{group}", "delete_group", Delete(Group)),
    (PUT,    "groups/{group}/users/{user}", "add_user_to_group", Assign(Membership)),
    (DELETE, "groups/{group}/users/{user}", "remove_user_from_group", Unassign(Membership)),
    (POST,   "limits", "create_limits", Create(Entity::Other)),
    (PATCH,  "limits/{limit}", "update_limit", Update(Entity::Other)),
    (DELETE, "limits/{limit}", "delete_limit", Delete(Entity::Other)),
    (POST,   "policies", "create_policy", Create(Entity::Other)),
    (PATCH,  "policies/{policy}", "update_policy", Update(Entity::Other)),
    (DELETE, "policies/{policy}", "delete_policy", Delete(Entity::Other)),
    (PUT,    "policies/{policy}/OS-ENDPOINT-POLICY/endpoints/{endpoint}", "create_policy_association_for_endpoint", ActionKind::Other),
    (DELETE, "policies/{policy}/OS-ENDPOINT-POLICY/endpoints/{endpoint}", "delete_policy_association_for_endpoint", ActionKind::Other),
    (PUT,    "policies/{policy}/OS-ENDPOINT-POLICY/services/{service}", "create_policy_association_for_service", ActionKind::Other),
    (DELETE, "policies/{policy}/OS-ENDPOINT-POLICY/services/{service}", "delete_policy_association_for_service", ActionKind::Other),
    (PUT,    "policies/{policy}/OS-ENDPOINT-POLICY/services/{service}/regions/{region}", "create_policy_association_for_region_and_service", ActionKind::Other),
    (DELETE, "policies/{policy}/OS-ENDPOINT-POLICY/services/{service}/regions/{region}", "delete_policy_association_for_region_and_service", ActionKind::Other),
    (POST,   "projects", "create_project", Create(Project)),
    (PATCH,  "projects/{project}", "update_project", Update(Project)),
    (DELETE, "projects/{project}", "delete_project", Delete(Project)),
    (PUT,    "projects/{project}/groups/{group}/roles/{role}", "create_grant", Assign(Grant)),
    (DELETE, "projects/{project}/groups/{group}/roles/{role}", "revoke_grant", Unassign(Grant)),
    (PUT,    "projects/{project}/tags", "update_project_tags", ActionKind::Other),
    (DELETE, "projects/{project}/tags", "delete_project_tags", ActionKind::Other),
    (PUT,    "projects/{project}/tags/{tag}", "create_project_tag", ActionKind::Other),
    (DELETE, "projects/{project}/tags/{tag}", "delete_project_tag", ActionKind::Other),
    (PUT,    "projects/{project}/users/{user}/roles/{role}", "create_grant", Assign(Grant)),
    (DELETE, "projects/{project}/users/{user}/roles/{role}", "revoke_grant", Unassign(Grant)),
    (POST,   "regions", "create_region", Create(Entity::Other)),
    (PUT,    "regions/{region}", "create_region", Create(Entity::Other)),
    (PATCH,  "regions/{region}", "update_region", Update(Entity::Other)),
    (DELETE, "regions/{region}", "delete_region", Delete(Entity::Other)),
    (POST,   "registered_limits", "create_registered_limits", Create(Entity::Other)),
    (PATCH,  "registered_limits/{registered_limit}", "update_registered_limit", Update(Entity::Other)),
    (DELETE, "registered_limits/{registered_limit}", "delete_registered_limit", Delete(Entity::Other)),
    (POST,   "roles", "create_role", Create(Role)),
    (PATCH,  "roles/{role}", "update_role", Update(Role)),
    (DELETE, "roles/{role}", "delete_role", Delete(Role)),
    (PUT,    "roles/{role}/implies/{implied_role}", "create_implied_role", Assign(ImpliedRole)),
    (DELETE, "roles/{role}/implies/{implied_role}", "delete_implied_role", Unassign(ImpliedRole)),
    (POST,   "services", "create_service", Create(Service)),
    (PATCH,  "services/{service}", "update_service", Update(Service)),
    (DELETE, "services/{service}", "delete_service", Delete(Service)),
    (PUT,    "system/groups/{group}/roles/{role}", "create_system_grant_for_group", Assign(SystemGrant)),
    (DELETE, "system/groups/{group}/roles/{role}", "revoke_system_grant_for_group", Unassign(SystemGrant)),
    (PUT,    "system/users/{user}/roles/{role}", "create_system_grant_for_user", Assign(SystemGrant)),
    (DELETE, "system/users/{user}/roles/{role}", "revoke_system_grant_for_user", Unassign(SystemGrant)),
    (POST,   "users", "create_user", Create(User)),
    (PATCH,  "users/{user}", "update_user", Update(User)),
    (DELETE, "users/{user}", "delete_user", Delete(User)),
    (DELETE, "users/{user}/OS-OAUTH1/access_tokens/{access_token}", "delete_access_token", Delete(Entity::Other)),
    (DELETE, "users/{user}/access_rules/{access_rule}", "delete_access_rule", Delete(AccessRule)),
    (POST,   "users/{user}/application_credentials", "create_application_credential", Create(ApplicationCredential)),
    (DELETE, "users/{user}/application_credentials/{application_credential}", "delete_application_credential", Delete(ApplicationCredential)),
    (POST,   "users/{user}/credentials/OS-EC2", "ec2_create_credential", Create(Credential)),
    (DELETE, "users/{user}/credentials/OS-EC2/{credential}", "ec2_delete_credential", Delete(Credential)),
    (POST,   "users/{user}/password", "change_password", ChangePassword),
    (DELETE, "users/{user}/tokens", "revoke_tokens_for_user", RevokeAllTokens),
    (POST,   "OS-EP-FILTER/endpoint_groups", "create_endpoint_group", Create(Entity::Other)),
    (PATCH,  "OS-EP-FILTER/endpoint_groups/{endpoint_group}", "update_endpoint_group", Update(Entity::Other)),
    (DELETE, "OS-EP-FILTER/endpoint_groups/{endpoint_group}", "delete_endpoint_group", Delete(Entity::Other)),
    (PUT,    "OS-EP-FILTER/endpoint_groups/{endpoint_group}/projects/{project}", "add_endpoint_group_to_project", ActionKind::Other),
    (DELETE, "OS-EP-FILTER/endpoint_groups/{endpoint_group}/projects/{project}", "remove_endpoint_group_from_project", ActionKind::Other),
    (PUT,    "OS-EP-FILTER/projects/{project}/endpoints/{endpoint}", "add_endpoint_to_project", ActionKind::Other),
    (DELETE, "OS-EP-FILTER/projects/{project}/endpoints/{endpoint}", "remove_endpoint_from_project", ActionKind::Other),
    (PUT,    "OS-FEDERATION/identity_providers/{identity_provider}", "create_identity_provider", Create(Federation)),
    (PATCH,  "OS-FEDERATION/identity_providers/{identity_provider}", "update_identity_provider", Update(Federation)),
    (DELETE, "OS-FEDERATION/identity_providers/{identity_provider}", "delete_identity_provider", Delete(Federation)),
    (PUT,    "OS-FEDERATION/identity_providers/{identity_provider}/protocols/{protocol}", "create_protocol", Create(Federation)),
    (PATCH,  "OS-FEDERATION/identity_providers/{identity_provider}/protocols/{protocol}", "update_protocol", Update(Federation)),
    (DELETE, "OS-FEDERATION/identity_providers/{identity_provider}/protocols/{protocol}", "delete_protocol", Delete(Federation)),
    (PUT,    "OS-FEDERATION/mappings/{mapping}", "create_mapping", Create(Federation)),
    (PATCH,  "OS-FEDERATION/mappings/{mapping}", "update_mapping", Update(Federation)),
    (DELETE, "OS-FEDERATION/mappings/{mapping}", "delete_mapping", Delete(Federation)),
    (PUT,    "OS-FEDERATION/service_providers/{service_provider}", "create_service_provider", Create(Service)),
    (PATCH,  "OS-FEDERATION/service_providers/{service_provider}", "update_service_provider", Update(Service)),
    (DELETE, "OS-FEDERATION/service_providers/{service_provider}", "delete_service_provider", Delete(Service)),
    (PUT,    "OS-INHERIT/domains/{domain}/groups/{group}/roles/{role}/inherited_to_projects", "create_grant", Assign(Grant)),
    (DELETE, "OS-INHERIT/domains/{domain}/groups/{group}/roles/{role}/inherited_to_projects", "revoke_grant", Unassign(Grant)),
    (PUT,    "OS-INHERIT/domains/{domain}/users/{user}/roles/{role}/inherited_to_projects", "create_grant", Assign(Grant)),
    (DELETE, "OS-INHERIT/domains/{domain}/users/{user}/roles/{role}/inherited_to_projects", "revoke_grant", Unassign(Grant)),
    (PUT,    "OS-INHERIT/projects/{project}/groups/{group}/roles/{role}/inherited_to_projects", "create_grant", Assign(Grant)),
    (DELETE, "OS-INHERIT/projects/{project}/groups/{group}/roles/{role}/inherited_to_projects", "revoke_grant", Unassign(Grant)),
    (PUT,    "OS-INHERIT/projects/{project}/users/{user}/roles/{role}/inherited_to_projects", "create_grant", Assign(Grant)),
    (DELETE, "OS-INHERIT/projects/{project}/users/{user}/roles/{role}/inherited_to_projects", "revoke_grant", Unassign(Grant)),
    (PUT,    "OS-OAUTH1/authorize/{request_token}", "authorize_request_token", AuthorizeOAuth1),
    (POST,   "OS-OAUTH1/consumers", "create_consumer", Create(Entity::Other)),
    (PATCH,  "OS-OAUTH1/consumers/{consumer}", "update_consumer", Update(Entity::Other)),
    (DELETE, "OS-OAUTH1/consumers/{consumer}", "delete_consumer", Delete(Entity::Other)),
    (POST,   "OS-TRUST/trusts", "create_trust", Create(Trust)),
    (DELETE, "OS-TRUST/trusts/{trust}", "delete_trust", Delete(Trust)),
];
