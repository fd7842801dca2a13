//! The notes of a verdict. Each names something that a reader could misjudge, although no event is
//! missing.

use std::fmt;

/// One `Note` line. It does not make an answer incomplete.
#[derive(Debug, PartialEq)]
pub enum Note {
    /// `user` is `None` for the shared budget, and `count` if an interval has not ended in the log.
    AttemptsSuppressed {
        user: Option<String>,
        count: Option<u64>,
    },
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AttemptsSuppressed { user, count } => {
                let user = user.as_deref().unwrap_or("unidentified callers");
                match count {
                    Some(count) => write!(f, "{count} more failed attempt(s)")?,
                    None => f.write_str("Further failed attempts")?,
                }
                write!(
                    f,
                    " by {user} went beyond the budget, and were only counted."
                )
            }
        }
    }
}
