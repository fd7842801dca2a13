//! The specification of the gateway. Each test starts the built program in front of a mock Keystone.

#[path = "../mock/mod.rs"]
mod mock;
mod support;

mod any_trustee;
mod audit_mode;
mod cache;
mod decision;
mod events;
mod forwarding;
mod introspection;
mod late_caller;
mod list_check;
mod logging;
mod merged_list;
mod optional_rules;
mod overload;
mod reaching;
mod spellings;
mod status_pages;
mod vary;
