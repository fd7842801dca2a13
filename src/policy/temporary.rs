//! Temporary exemptions, which open one user's items to another user until a set time.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_with::skip_serializing_none;

use super::{Identity, RuleName};
use crate::util::{Object, enumeration, values};

/// The `owner_id` that stands for every user.
pub const ANY_OWNER: &str = "*";
const MAX_COMMENT_CHARS: usize = 200;

/// One entry of `[[policy.temporary_exemptions]]`. It serializes with the keys of the config file.
#[skip_serializing_none]
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(try_from = "Written")]
pub struct TemporaryExemption {
    pub user_id: String,
    pub owner_id: String,
    pub rules: Vec<RuleName>,
    #[serde(serialize_with = "as_text")]
    pub expires: Timestamp,
    pub comment: Option<String>,
}

/// All entries, with an index that keeps a request's cost independent of their number.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(from = "Vec<Object<TemporaryExemption>>")]
pub struct TemporaryExemptions {
    entries: Vec<TemporaryExemption>,
    /// The entries' positions, by `user_id` and then by `owner_id`.
    index: BTreeMap<String, BTreeMap<String, Vec<usize>>>,
}

impl TemporaryExemption {
    /// Returns whether the entry still has an effect.
    pub fn is_current(&self, now: Timestamp) -> bool {
        now < self.expires
    }
}

impl TemporaryExemptions {
    /// Returns every entry, expired or not.
    pub fn entries(&self) -> &[TemporaryExemption] {
        &self.entries
    }

    /// Returns whether any entry is for this user.
    pub fn has_entry_for(&self, user_id: &str) -> bool {
        self.index.contains_key(user_id)
    }

    /// Returns the position of a current entry that opens `owner_id` to `caller` under `rule`.
    pub(super) fn find(
        &self,
        caller: &Identity,
        owner_id: &str,
        rule: RuleName,
        now: Timestamp,
    ) -> Option<usize> {
        // The exemption is for a person, and not for whoever holds one of their trusts.
        if caller.actor().is_some() {
            return None;
        }
        let positions = self.index.get(&caller.user_id)?.get(owner_id)?;
        positions.iter().copied().find(|&position| {
            let entry = &self.entries[position];
            entry.is_current(now) && entry.rules.contains(&rule)
        })
    }
}

impl From<Vec<Object<TemporaryExemption>>> for TemporaryExemptions {
    fn from(tables: Vec<Object<TemporaryExemption>>) -> Self {
        let entries = Vec::from_iter(tables.into_iter().map(|Object(entry)| entry));
        let mut index: BTreeMap<_, BTreeMap<_, Vec<_>>> = BTreeMap::new();
        for (position, entry) in entries.iter().enumerate() {
            let by_owner = index.entry(entry.user_id.clone()).or_default();
            let positions = by_owner.entry(entry.owner_id.clone()).or_default();
            positions.push(position);
        }
        Self { entries, index }
    }
}

/// An entry as it is written. Every key is optional here, so that a missing one gets its remedy.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Written {
    #[serde(deserialize_with = "values::optional_name")]
    user_id: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    owner_id: Option<String>,
    #[serde(deserialize_with = "rules")]
    rules: Vec<RuleName>,
    #[serde(deserialize_with = "expiry")]
    expires: Option<Timestamp>,
    #[serde(deserialize_with = "comment")]
    comment: Option<String>,
}

impl TryFrom<Written> for TemporaryExemption {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let id = |id: Option<String>| Some(id?.trim().to_owned()).filter(|id| !id.is_empty());
        let user_id = id(written.user_id)
            .filter(|id| id != ANY_OWNER)
            .ok_or("set user_id to the id of the one user who is exempt")?;
        let owner_id = id(written.owner_id).ok_or(
            "set owner_id to the id of the user whose items it opens, or to \"*\" for everyone's",
        )?;
        let expires = written
            .expires
            .ok_or("set expires to a time such as 2026-12-24T18:00:00Z")?;
        if written.rules.is_empty() {
            return Err(format!("set rules to a list of {}", rule_names()));
        }
        Ok(Self {
            user_id,
            owner_id,
            rules: written.rules,
            expires,
            comment: written.comment,
        })
    }
}

fn rules<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<RuleName>, D::Error> {
    let parse = |name: &String| match RuleName::from_typed(name) {
        Some(rule) if rule.is_record_only() => Err(Error::custom(format!(
            "{rule} only records and has no exemptions; remove it from the list"
        ))),
        Some(rule) => Ok(rule),
        None => Err(Error::custom(format!("expected {}", rule_names()))),
    };
    values::list(input)?.iter().map(parse).collect()
}

fn rule_names() -> String {
    enumeration(RuleName::all().filter(|rule| !rule.is_record_only()), "or")
}

/// Deserializes a time with an offset, which may be quoted.
fn expiry<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Timestamp>, D::Error> {
    let expected = "expected a time with an offset, such as 2026-12-24T18:00:00Z or \
                    2026-12-24T19:00:00+01:00";
    let time = values::read(input, expected, |value| match value {
        toml::Value::Datetime(time) => time.to_string().parse().ok(),
        toml::Value::String(text) => text.trim().parse().ok(),
        _ => None,
    })?;
    Ok(Some(time))
}

fn comment<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let comment = values::optional_name(input)?;
    if comment
        .as_ref()
        .is_some_and(|text| text.chars().count() > MAX_COMMENT_CHARS)
    {
        let problem = format!("shorten it to at most {MAX_COMMENT_CHARS} characters");
        return Err(Error::custom(problem));
    }
    Ok(comment)
}

fn as_text<S: Serializer>(time: &Timestamp, output: S) -> Result<S::Ok, S::Error> {
    output.collect_str(time)
}
