//! Parsing of a request's head, path, query, token and forwarding headers. `rejection.rs` lists
//! every error response that the gateway generates. Nothing in this module does I/O.

pub mod forwarding;
pub mod head;
pub mod hop;
mod method;
pub mod path;
pub mod probe;
mod rejection;
pub mod target;
pub mod token;

pub use method::Method;
pub use rejection::Rejection;

/// Returns whether a WSGI server could treat header `name` as `dashed`. Some read `_` as `-`.
fn is_spelling_of(name: &[u8], dashed: &str) -> bool {
    let as_dashed = |&byte: &u8| match byte {
        b'_' => b'-',
        other => other.to_ascii_lowercase(),
    };
    name.len() == dashed.len() && name.iter().map(as_dashed).eq(dashed.bytes())
}
