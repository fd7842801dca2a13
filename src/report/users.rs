//! The users that a log names, each kept once. Ids compare as MariaDB compares them: without case,
//! and without trailing spaces.

use std::collections::HashMap;

use jiff::Timestamp;

use crate::policy::looks_like_id;
use crate::telemetry::redact::HIDDEN;

/// Stands for one entry of [`Users`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct User(usize);

#[derive(Default)]
pub struct Users {
    by_key: HashMap<String, User>,
    all: Vec<Known>,
}

struct Known {
    id: String,
    /// Keystone has taken the id for a user's. Until then it is only text that a client has sent.
    is_confirmed: bool,
    /// Every name that the user has had.
    names: Vec<Name>,
}

struct Name {
    text: String,
    last_seen: Timestamp,
}

/// Whom a `--caller` or an `--owner` means.
pub struct Meaning {
    pub users: Vec<User>,
    pub found_as: FoundAs,
}

#[derive(PartialEq)]
pub enum FoundAs {
    Id,
    Name,
    /// It is no name in the log and does not look like an id, but is tried as one.
    Neither,
}

fn key(id: &str) -> String {
    id.trim_end_matches(' ').to_ascii_lowercase()
}

/// Whether nobody can tell whose id this is. MariaDB ignores accents, and some other characters.
pub fn may_be_anybody(id: &str) -> bool {
    id == HIDDEN || !id.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

impl Users {
    /// For any text that stands where an id should.
    pub fn with_id(&mut self, id: &str) -> User {
        let key = key(id);
        if let Some(&user) = self.by_key.get(&key) {
            return user;
        }
        let user = User(self.all.len());
        self.all.push(Known {
            id: if looks_like_id(&key) {
                key.clone()
            } else {
                id.into()
            },
            is_confirmed: false,
            names: Vec::new(),
        });
        self.by_key.insert(key, user);
        user
    }

    /// For a token's user or trustee, whose id is in Keystone's own spelling.
    pub fn asker(&mut self, id: &str) -> User {
        let user = self.with_id(id);
        self.confirm(user);
        id.clone_into(&mut self.all[user.0].id);
        user
    }

    pub fn confirm(&mut self, user: User) {
        self.all[user.0].is_confirmed = true;
    }

    pub fn note_name(&mut self, user: User, name: &str, time: Timestamp) {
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

    /// The user's latest name.
    pub fn name(&self, user: User) -> Option<&str> {
        let names = self.all[user.0].names.iter();
        let latest = names.max_by_key(|name| (name.last_seen, &name.text))?;
        Some(&latest.text)
    }

    pub fn name_of_id(&self, id: &str) -> Option<&str> {
        self.name(*self.by_key.get(&key(id))?)
    }

    /// Whether this is a user, as far as can be told, whose name is not known.
    pub fn is_unnamed(&self, user: User) -> bool {
        let known = &self.all[user.0];
        known.names.is_empty() && (known.is_confirmed || looks_like_id(&known.id))
    }

    /// The user with this id, and all who have had this name, with or without its domain.
    pub fn meaning_of(&mut self, text: &str) -> Meaning {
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
        Meaning { users, found_as }
    }
}
