//! Reads what a request says: its head, path, query, token and forwarding headers. `refusal.rs` has
//! every error that the gateway answers one with. Nothing here does I/O.

pub mod forwarding;
pub mod head;
pub mod hop;
pub mod path;
pub mod probe;
mod refusal;
pub mod target;
pub mod token;

pub use refusal::Refusal;

/// Whether a WSGI server could take header `name` for `dashed`: some read `_` as `-`.
fn is_spelling_of(name: &[u8], dashed: &str) -> bool {
    let as_dashed = |&byte: &u8| match byte {
        b'_' => b'-',
        other => other.to_ascii_lowercase(),
    };
    name.len() == dashed.len() && name.iter().map(as_dashed).eq(dashed.bytes())
}
