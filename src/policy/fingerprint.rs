//! A hash of the policy, by which replicas can be compared.

use serde_json::{Value, json};

use super::Policy;
use crate::util::sha256;

const HASH_DIGITS: usize = 16;

impl Policy {
    /// Returns a hash that depends on the settings, and not on how the file spells or orders them.
    pub fn fingerprint(&self) -> String {
        let mut settings = json!({
            "rules": self.in_force(),
            "temporary_exemptions": self.temporary_exemptions().entries(),
        });
        sort_lists(&mut settings);
        sha256(&settings.to_string())[..HASH_DIGITS].to_owned()
    }
}

fn sort_lists(value: &mut Value) {
    match value {
        Value::Array(items) => {
            items.iter_mut().for_each(sort_lists);
            items.sort_by_cached_key(Value::to_string);
            items.dedup();
        }
        Value::Object(fields) => fields.values_mut().for_each(sort_lists),
        _ => {}
    }
}
