//! Reads what a request says. Pure: no I/O and no pingora types.

pub mod forwarding;
pub mod head;
pub mod hop;
pub mod path;
pub mod target;
pub mod token;

/// Whether a WSGI server could take header `name` for `dashed`: some read `_` as `-`.
fn is_spelling_of(name: &[u8], dashed: &str) -> bool {
    let folded = |&byte: &u8| {
        if byte == b'_' {
            b'-'
        } else {
            byte.to_ascii_lowercase()
        }
    };
    name.len() == dashed.len() && name.iter().map(folded).eq(dashed.bytes())
}
