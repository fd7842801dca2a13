//! A hash of the policy, by which replicas can be compared.

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::{Value, json};

use super::Policy;
use crate::util::hex;

const HASH_BYTES: usize = 8;

impl Policy {
    /// Returns a hash that depends on the settings, and not on how the file spells or orders them.
    pub fn fingerprint(&self) -> String {
        let mut settings = json!({
            "rules": self.in_force(),
            "temporary_exemptions": self.temporary_exemptions().entries(),
        });
        sort_lists(&mut settings);
        let hash = digest(&SHA256, settings.to_string().as_bytes());
        hex(&hash.as_ref()[..HASH_BYTES])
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
