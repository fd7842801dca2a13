//! Reads what a request says. Pure: no I/O and no pingora types.

pub mod forwarding;
pub mod head;
pub mod target;
pub mod token;

use target::ListTarget;
use token::Token;

/// A guarded request: all that the policy checks, and all that is sent on in its place.
#[derive(Clone, Debug)]
pub struct ListRequest {
    pub target: ListTarget,
    pub token: Token,
}

/// Whether a WSGI server could take header `name` for `dashed`: some read `_` as `-`.
fn is_spelling_of(name: &str, dashed: &str) -> bool {
    name.len() == dashed.len()
        && (name.bytes().zip(dashed.bytes())).all(|pair| pair.0 == pair.1 || pair == (b'_', b'-'))
}
