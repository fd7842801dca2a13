//! The pure parts, for each kind of caller, on each kind of route, in each mode.

use std::sync::Arc;

use super::facts::{Facts, Inspection, Ownership};
use super::ownership::ownership;
use crate::exchange::{Caller, Guard, Subject};
use crate::policy::{
    Decision, Identity, OwnerSource, Owners, Policy, PolicyInput, RuleName, ServiceUser, TrustScope,
};
use crate::request::{Method, Rejection};

/// The item's owner is alice, and the exempt user is audrey.
fn caller(name: &str) -> Identity {
    let (user_id, trust) = match name {
        "bob-as-alice" => ("alice", Some(trust(Some("bob")))),
        "alice-as-alice" => ("alice", Some(trust(Some("alice")))),
        "bob-by-trust" => ("bob", Some(trust(None))),
        user_id => (user_id, None),
    };
    Identity {
        user_id: user_id.into(),
        trust,
        ..Identity::default()
    }
}

fn trust(actor: Option<&str>) -> Arc<TrustScope> {
    Arc::new(TrustScope {
        id: "t".into(),
        actor: actor.map(Into::into),
    })
}

fn describe(ownership: &Ownership) -> String {
    match ownership {
        Ownership::Own => "own".into(),
        Ownership::Others(users) => Vec::from_iter(users.clone()).join("+"),
        Ownership::Unknown => "?".into(),
    }
}

fn every_rule_in(mode: &str) -> String {
    let settings = format!("mode = '{mode}'\nexempt_user_ids = ['audrey']\n");
    let further =
        ["single_trust", "credentials", "takeover"].map(|rule| format!("[{rule}]\n{settings}"));
    format!("unfiltered = 'own'\n{settings}{}", further.concat())
}

/// `request` is a method, a target and perhaps a body.
fn decided(policy: &str, caller_name: &str, request: &str) -> Facts {
    let policy: Policy = toml::from_str(policy).unwrap();
    let mut words = request.splitn(3, ' ');
    let method = Method::parse(words.next().unwrap());
    let matched = policy
        .match_route(method, words.next().unwrap().as_bytes())
        .unwrap();
    let (rule, resource) = (matched.active_rule, matched.resource.unwrap());
    let subject = Subject {
        owners: match (resource.route.owners, rule.name) {
            (OwnerSource::InLookup(_) | OwnerSource::InReply, RuleName::SingleTrust) => {
                vec!["alice".into(), "carol".into()]
            }
            (OwnerSource::InLookup(_) | OwnerSource::InReply, _) => vec!["alice".into()],
            _ => resource.owners_in_path(),
        },
        write: resource
            .parse_write(words.next().unwrap_or_default().as_bytes())
            .map(Box::new),
        ..Subject::default()
    };
    let caller = caller(caller_name);
    let input = PolicyInput {
        policy: &policy,
        active_rule: rule,
        resource: &resource,
        caller: &caller,
        owners: &subject.owners,
        write: subject.write.as_deref(),
        shared_domain: None,
        service_user: &ServiceUser::None,
        now: jiff::Timestamp::UNIX_EPOCH,
    };
    let evaluations = if resource.needs_body() && subject.write.is_none() {
        rule.evaluation(Err(Rejection::AmbiguousBody)).into()
    } else {
        input.evaluate()
    };

    let mut facts = Facts::new(method);
    facts.findings.guard = Some(Guard {
        evaluations: Some(evaluations),
        ..Guard::new(rule)
    });
    facts.findings.resource = Some(resource);
    facts.findings.caller = Caller::Identified(Arc::new(caller));
    facts.findings.subject = Some(Arc::new(subject));
    facts
}

/// The decision, whom the request aims at, and a `!` if the gateway reads the reply.
fn summary(mode: &str, caller_name: &str, request: &str) -> String {
    let facts = decided(&every_rule_in(mode), caller_name, request);
    let sent_target = request.split(' ').nth(1).unwrap();
    let decision = facts.decision().unwrap().decision;
    let is_read =
        Inspection::of(&facts, sent_target.as_bytes()).needs_body() || decision == Decision::Merge;
    let mark = if is_read { "!" } else { "" };
    format!("{decision} {}{mark}", describe(&facts.target_ownership()))
}

const HER_LIST: &str = "GET /v3/OS-TRUST/trusts?trustor_user_id=alice";
const ODD_LIST: &str = "GET /v3/OS-TRUST/trusts?trustor%5Fuser_id=alice";
const BARE_LIST: &str = "GET /v3/OS-TRUST/trusts";
const HER_TRUST: &str = "GET /v3/OS-TRUST/trusts/t";
const ITS_ROLES: &str = "GET /v3/OS-TRUST/trusts/t/roles";
const ALL_SECRETS: &str = "GET /v3/credentials";
const HER_SECRET: &str = "GET /v3/credentials/c";
const HER_KEYS: &str = "GET /v3/users/alice/credentials/OS-EC2";
const NEW_BLOB: &str = r#"PATCH /v3/credentials/c {"credential": {"blob": "{SSHA}abc"}}"#;
const HAND_OVER: &str = r#"PATCH /v3/credentials/c {"credential": {"user_id": "bob"}}"#;
const ADD_TRUST: &str =
    r#"PATCH /v3/credentials/c {"credential": {"blob": "{\"trust_id\": \"u\"}"}}"#;
const NEW_SEED: &str = r#"POST /v3/credentials {"credential": {"user_id": "alice"}}"#;
const BAD_BODY: &str = "POST /v3/credentials {";
const PASSWORD: &str = r#"PATCH /v3/users/alice {"user": {"password": "p"}}"#;
const EMAIL: &str = r#"PATCH /v3/users/alice {"user": {"email": "e"}}"#;
const HER_APP: &str =
    r#"POST /v3/users/alice/application_credentials {"application_credential": {}}"#;
const APP_FOR_HER: &str = r#"POST /v3/users/bob/application_credentials {"application_credential": {"user_id": "alice"}}"#;
const MAPPING: &str = "PUT /v3/OS-FEDERATION/mappings/m";

#[rustfmt::skip]
const TABLE: &[(&str, &str, &str, &str)] = &[
    // Request    Caller            Under enforce          In audit mode
    (HER_LIST,    "alice",          "allow own",           "allow own"),
    (HER_LIST,    "alice-as-alice", "allow own",           "allow own"),
    (HER_LIST,    "bob-as-alice",   "allow alice!",        "allow alice!"),
    (HER_LIST,    "bob-by-trust",   "deny alice!",         "would_deny alice!"),
    (HER_LIST,    "bob",            "deny alice!",         "would_deny alice!"),
    (HER_LIST,    "audrey",         "exempt alice!",       "exempt alice!"),
    (ODD_LIST,    "alice",          "allow own",           "allow own!"),
    (BARE_LIST,   "alice",          "merge own!",          "would_merge ?!"),
    (BARE_LIST,   "bob-as-alice",   "merge alice!",        "would_merge ?!"),
    (BARE_LIST,   "audrey",         "exempt ?!",           "exempt ?!"),
    (HER_TRUST,   "alice",          "allow own",           "allow own"),
    (HER_TRUST,   "carol",          "allow own",           "allow own"),
    (HER_TRUST,   "bob-as-alice",   "allow alice+carol!",  "allow alice+carol!"),
    (HER_TRUST,   "bob",            "deny alice+carol!",   "would_deny alice+carol!"),
    (ITS_ROLES,   "carol",          "allow own",           "allow own"),
    (ITS_ROLES,   "audrey",         "exempt alice+carol!", "exempt alice+carol!"),
    (ALL_SECRETS, "alice",          "narrow own",          "would_narrow ?!"),
    (ALL_SECRETS, "bob-as-alice",   "narrow alice!",       "would_narrow ?!"),
    (ALL_SECRETS, "audrey",         "exempt ?!",           "exempt ?!"),
    (HER_SECRET,  "alice",          "allow own",           "allow own"),
    (HER_SECRET,  "bob-as-alice",   "allow alice!",        "allow alice!"),
    (HER_SECRET,  "bob",            "deny alice!",         "would_deny alice!"),
    (HER_KEYS,    "alice",          "allow own",           "allow own"),
    (HER_KEYS,    "bob-as-alice",   "allow alice!",        "allow alice!"),
    (HER_KEYS,    "audrey",         "exempt alice!",       "exempt alice!"),
    (NEW_BLOB,    "alice",          "allow own!",          "allow own!"),
    (NEW_BLOB,    "bob-as-alice",   "allow alice!",        "allow alice!"),
    (NEW_BLOB,    "bob",            "deny alice!",         "would_deny alice!"),
    (HAND_OVER,   "alice",          "deny bob!",           "would_deny bob!"),
    (ADD_TRUST,   "alice",          "deny ?!",             "would_deny ?!"),
    (ADD_TRUST,   "audrey",         "exempt ?!",           "exempt ?!"),
    (NEW_SEED,    "alice",          "allow own",           "allow own"),
    (NEW_SEED,    "bob-as-alice",   "allow alice!",        "allow alice!"),
    (NEW_SEED,    "bob",            "deny alice!",         "would_deny alice!"),
    (BAD_BODY,    "audrey",         "deny ?!",             "would_deny ?!"),
    (PASSWORD,    "alice",          "allow own",           "allow own"),
    (PASSWORD,    "bob",            "deny alice",          "would_deny alice"),
    (PASSWORD,    "audrey",         "exempt alice",        "exempt alice"),
    (EMAIL,       "bob",            "allow alice",         "allow alice"),
    (HER_APP,     "alice",          "allow own",           "allow own"),
    (HER_APP,     "bob",            "deny alice!",         "would_deny alice!"),
    (APP_FOR_HER, "bob",            "deny alice!",         "would_deny alice!"),
    (MAPPING,     "alice",          "deny ?",              "would_deny ?"),
    (MAPPING,     "audrey",         "exempt ?",            "exempt ?"),
];

#[test]
fn each_caller_on_each_route_in_each_mode() {
    for &(request, caller, enforced, audited) in TABLE {
        assert_eq!(
            summary("enforce", caller, request),
            enforced,
            "{caller}: {request}"
        );
        assert_eq!(
            summary("audit", caller, request),
            audited,
            "{caller}: {request}"
        );
    }
}

#[test]
fn a_trust_in_a_changed_blob_is_for_takeover_to_judge() {
    for (credentials, takeover, expected) in [
        ("enforce", "enforce", "takeover deny"),
        ("enforce", "audit", "takeover would_deny"),
        ("audit", "enforce", "takeover would_deny"),
        ("audit", "audit", "takeover would_deny"),
        ("enforce", "off", "credentials allow"),
    ] {
        let policy = format!("credentials.mode = '{credentials}'\ntakeover.mode = '{takeover}'");
        let evaluation = decided(&policy, "alice", ADD_TRUST).decision().unwrap();
        assert_eq!(
            format!("{} {}", evaluation.rule, evaluation.decision),
            expected,
            "{policy}"
        );
    }
}

#[test]
fn the_logged_owner_is_the_caller_only_if_nobody_else_can_be_meant() {
    let policy = every_rule_in("audit");
    for (request, expected) in [
        (NEW_BLOB, Some("alice")),
        (HAND_OVER, Some("bob")),
        (ADD_TRUST, None),
        ("PATCH /v3/credentials/c {", None),
        (HER_LIST, None),
    ] {
        assert_eq!(
            decided(&policy, "alice", request).owner(),
            expected,
            "{request}"
        );
    }
}

#[test]
fn an_item_is_anothers_unless_the_person_who_asked_has_a_part_in_it() {
    for (principal, items, expected) in [
        (Some("alice"), "alice+bob carol+alice", "own"),
        (Some("alice"), "alice+bob carol+dave", "carol+dave"),
        (Some("alice"), "ALICE", "ALICE"),
        (Some("bob-by-trust"), "alice+bob", "own"),
        (Some("bob-as-alice"), "alice+bob", "alice"),
        (Some("bob-as-alice"), "alice+carol", "alice+carol"),
        (Some("bob-as-alice"), "bob", "bob"),
        (Some("bob-as-alice"), "", "own"),
        (None, "alice", "alice"),
    ] {
        let owners = |item: &str| item.split('+').map(String::from).collect();
        let items: Vec<Owners> = items.split_whitespace().map(owners).collect();
        let found = ownership(
            principal.map(caller).as_ref(),
            items.iter().map(Vec::as_slice),
        );
        assert_eq!(describe(&found), expected, "{principal:?} {items:?}");
    }
}
