//! The `openstack` commands of a trace. Their ids come from the intruder, so neither the shell nor
//! the client may take one for anything else.

use crate::audit::Assignment;
use crate::report::answer::record::Record;

/// Whether a command makes an assignment or removes it.
#[derive(Clone, Copy)]
pub enum Direction {
    Add,
    Remove,
}

/// Returns the command `openstack <verb>` for the thing with this id.
pub fn for_id(verb: &str, id: &str) -> String {
    format!("openstack {verb} -- {}", quoted(id))
}

/// Returns the command for the grant, the membership or the implied role in a write's path.
pub fn for_assignment(assignment: Assignment, direction: Direction, record: &Record) -> String {
    let id = |kind| record.target(kind).unwrap_or_default();
    let (verb, verb_for_implied_role) = match direction {
        Direction::Add => ("add", "create"),
        Direction::Remove => ("remove", "delete"),
    };
    let mut command = match assignment {
        Assignment::Membership => {
            let for_group = for_id(&format!("group {verb} user"), id("group"));
            return format!("{for_group} {}", quoted(id("user")));
        }
        Assignment::ImpliedRole => format!("implied role {verb_for_implied_role}"),
        Assignment::SystemGrant => format!("role {verb} --system=all"),
        Assignment::Grant if record.is_inherited() => format!("role {verb} --inherited"),
        Assignment::Grant => format!("role {verb}"),
    };
    for kind in ["user", "group", "project", "domain", "implied_role"] {
        if let Some(id) = record.target(kind) {
            command += &format!(" --{}={}", kind.replace('_', "-"), quoted(id));
        }
    }
    for_id(&command, id("role"))
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
