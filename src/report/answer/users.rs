//! The users that a log mentions. Ids are compared as MariaDB and LDAP compare them, ignoring case
//! and leading, trailing and repeated spaces.

use std::borrow::Cow;
use std::collections::HashMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::policy::looks_like_id;
use crate::telemetry::redact::HIDDEN;

/// A handle for one entry of [`Users`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
pub struct User(usize);

/// Interns user ids, and remembers each user's names.
#[derive(Default)]
pub struct Users {
    by_key: HashMap<String, User>,
    all: Vec<KnownUser>,
}

struct KnownUser {
    id: String,
    /// Whether Keystone has accepted the id. Until then it is only text that a client sent.
    is_confirmed: bool,
    /// Every name that the user has had.
    names: Vec<Name>,
}

struct Name {
    text: String,
    last_seen: Timestamp,
}

/// The users that the value of `--caller` or `--owner` refers to.
pub struct UserMatch {
    pub users: Vec<User>,
    pub found_as: FoundAs,
}

/// How the value of `--caller` or `--owner` was interpreted.
#[derive(PartialEq)]
pub enum FoundAs {
    Id,
    Name,
    /// It is not a known name and does not look like an id, but is tried as an id.
    Neither,
}

/// Returns the form in which all spellings of an id are equal.
pub fn key(id: &str) -> Cow<'_, str> {
    if looks_like_id(id) {
        return id.into();
    }
    without_extra_spaces(id).to_ascii_lowercase().into()
}

fn without_extra_spaces(id: &str) -> String {
    let words: Vec<_> = id.split(' ').filter(|word| !word.is_empty()).collect();
    words.join(" ")
}

/// Returns whether `id` could be any user's. MariaDB ignores accents and some other characters.
pub fn may_be_anyone(id: &str) -> bool {
    id.contains(HIDDEN) || !id.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

impl Users {
    /// Returns the user for any text that stands in the place of an id.
    pub fn with_id(&mut self, id: &str) -> User {
        let key = key(id);
        if let Some(&user) = self.by_key.get(&*key) {
            return user;
        }
        let user = User(self.all.len());
        self.all.push(KnownUser {
            id: if looks_like_id(&key) {
                key.to_string()
            } else {
                without_extra_spaces(id)
            },
            is_confirmed: false,
            names: Vec::new(),
        });
        self.by_key.insert(key.into_owned(), user);
        user
    }

    /// Returns the user for an id in Keystone's own spelling, such as a token's user.
    pub fn principal(&mut self, id: &str) -> User {
        let user = self.with_id(id);
        self.confirm(user);
        let spelling = &mut self.all[user.0].id;
        if spelling != id && !looks_like_id(spelling) {
            id.clone_into(spelling);
        }
        user
    }

    /// Records that Keystone has accepted the user's id.
    pub fn confirm(&mut self, user: User) {
        self.all[user.0].is_confirmed = true;
    }

    /// Records a name that the user had at `time`.
    pub fn add_name(&mut self, user: User, name: &str, time: Timestamp) {
        let names = &mut self.all[user.0].names;
        match names.iter_mut().find(|known| known.text == name) {
            Some(known) => known.last_seen = known.last_seen.max(time),
            None => names.push(Name {
                text: name.into(),
                last_seen: time,
            }),
        }
    }

    pub fn id(&self, user: User) -> &str {
        &self.all[user.0].id
    }

    /// Returns the user's latest name.
    pub fn name(&self, user: User) -> Option<&str> {
        let names = self.all[user.0].names.iter();
        let latest = names.max_by_key(|name| (name.last_seen, &name.text))?;
        Some(&latest.text)
    }

    pub fn name_of_id(&self, id: &str) -> Option<&str> {
        self.name(*self.by_key.get(&*key(id))?)
    }

    /// Returns whether this appears to be a real user, and not only text that a client sent.
    pub fn is_real(&self, user: User) -> bool {
        let known = &self.all[user.0];
        known.is_confirmed || looks_like_id(&known.id)
    }

    /// Returns whether an event or Keystone shows that this user exists.
    pub fn is_known(&self, user: User) -> bool {
        let known = &self.all[user.0];
        known.is_confirmed || !known.names.is_empty()
    }

    /// Returns whether this appears to be a real user whose name is not known.
    pub fn is_unnamed(&self, user: User) -> bool {
        self.all[user.0].names.is_empty() && self.is_real(user)
    }

    /// Finds the user with this id, and all who have had this name, with or without its domain.
    pub fn find(&mut self, text: &str) -> UserMatch {
        let wanted = text.to_lowercase();
        let is_wanted = |name: &Name| {
            let name = name.text.to_lowercase();
            name == wanted
                || name
                    .rsplit_once('@')
                    .is_some_and(|(name, _)| name == wanted)
        };
        let has_name = |user: &User| self.all[user.0].names.iter().any(is_wanted);
        let mut users: Vec<_> = (0..self.all.len()).map(User).filter(has_name).collect();

        let with_id = self.with_id(text);
        let has_form_of_id = looks_like_id(&key(text));
        let found_as = if !users.is_empty() && !users.contains(&with_id) {
            FoundAs::Name
        } else if self.all[with_id.0].is_confirmed || has_form_of_id {
            FoundAs::Id
        } else {
            FoundAs::Neither
        };
        // A name that a client has put into a filter is not the user who has that name.
        let is_only_text = !self.all[with_id.0].is_confirmed && !has_form_of_id;
        if users.is_empty() || (!is_only_text && !users.contains(&with_id)) {
            users.push(with_id);
        }
        UserMatch { users, found_as }
    }
}
