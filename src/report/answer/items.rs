//! The `--item` filter.

use std::collections::BTreeMap;

use super::users::{key, may_be_anyone};
use crate::policy::{EC2, Outcome};
use crate::report::input::request::Request;
use crate::request::Method;
use crate::request::path::Path;
use crate::util::sha256;

/// The length of an EC2 credential's id, which is the SHA-256 of its access key.
const HASH_DIGITS: usize = 64;

/// One value of `--item`.
pub struct WantedItem {
    pub text: String,
    /// Whether any event has named it so far.
    pub is_named: bool,
    id: String,
    /// The id of the credential, if `text` is an access key.
    hash: String,
}

/// How an event relates to an item, ordered from closest to furthest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ItemMatch {
    Named,
    /// A list names it, but not its owner.
    Listed,
    /// The event does not name all of its items.
    Possible,
    No,
}

impl WantedItem {
    pub fn new(text: &str) -> Self {
        Self {
            text: text.to_owned(),
            is_named: false,
            id: key(text).into_owned(),
            hash: sha256(text),
        }
    }

    /// Tests an event, and remembers if it names the item.
    pub fn test(&mut self, request: &Request) -> ItemMatch {
        let event = &request.event;
        let targets = event.targets.iter().flat_map(BTreeMap::values);
        let mut ids = [&event.item_id, &event.trust_id]
            .into_iter()
            .flatten()
            .chain(targets);
        let found = if ids.any(|id| self.is(id)) || self.is_in_path(request) {
            ItemMatch::Named
        } else if request.items().iter().any(|id| self.is(id)) {
            ItemMatch::Listed
        } else if has_unnamed_items(request) {
            ItemMatch::Possible
        } else {
            ItemMatch::No
        };
        self.is_named |= found <= ItemMatch::Listed;
        found
    }

    fn is(&self, id: &str) -> bool {
        let spelling = key(id);
        spelling == self.id
            || spelling == self.hash
            || (self.id.len() == HASH_DIGITS && sha256(id) == self.id)
    }

    /// A write can involve several things, as a role grant does. A read's path counts only if its
    /// event names no item.
    fn is_in_path(&self, request: &Request) -> bool {
        if request.is_login() || (request.is_read() && request.event.item_id.is_some()) {
            return false;
        }
        let path = Path::of(request.path().as_bytes());
        let mut segments = path.segments();
        segments.any(|segment| self.is(&String::from_utf8_lossy(segment)))
    }
}

/// Returns whether a request may have involved an item that its event does not name.
fn has_unnamed_items(request: &Request) -> bool {
    let event = &request.event;
    if matches!(request.outcome, Outcome::Refused | Outcome::Nothing) {
        return false;
    }
    if event
        .targets
        .iter()
        .flat_map(BTreeMap::values)
        .any(|id| may_be_anyone(id))
    {
        return true;
    }
    if let Some(id) = &event.item_id {
        return may_be_anyone(id);
    }
    if request.is_login() {
        event.item_type.as_deref() == Some(EC2) || event.caller.is_none()
    } else if request.is_read() {
        let has_odd_id = request.items().iter().any(|id| may_be_anyone(id));
        event.item_count.is_none() || request.not_named().items > 0 || has_odd_id
    } else {
        let is_described = event.item_type.is_some() || event.change.is_some();
        let names_its_items = event.item_count.is_some() && request.not_named().items == 0;
        (request.method == Method::Post && !names_its_items) || !is_described
    }
}
