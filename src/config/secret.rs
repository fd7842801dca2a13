//! A type for secrets that cannot be printed by accident.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Deserializer};

use super::text;
use crate::util::values;

/// A password or an application credential's secret. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub(super) fn new(text: String) -> Self {
        Self(text)
    }

    /// Reads a file that holds one secret. The line ending after it is not part of it.
    pub fn read(file: &Path) -> Result<Self, String> {
        let text = text::read(file).map_err(|problem| format!("{}: {problem}", file.display()))?;
        match text.trim_end_matches(['\r', '\n']) {
            "" => Err(format!("{}: the file is empty", file.display())),
            secret => Ok(Self(secret.to_owned())),
        }
    }

    /// Returns the secret, for sending it to Keystone.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let expected = "expected a quoted string that is not empty";
        values::read(input, expected, |text: String| {
            (!text.is_empty()).then_some(Self(text))
        })
    }
}
