//! The users that a log names, each kept once.

use std::collections::HashMap;

use jiff::Timestamp;

pub type User = usize;

#[derive(Default)]
pub struct Users {
    by_id: HashMap<String, User>,
    ids: Vec<String>,
    /// Every name that each has had, with when it was last seen.
    names: Vec<Vec<(Timestamp, String)>>,
}

impl Users {
    pub fn with_id(&mut self, id: &str) -> User {
        self.by_id.get(id).copied().unwrap_or_else(|| {
            self.by_id.insert(id.into(), self.ids.len());
            self.ids.push(id.into());
            self.names.push(Vec::new());
            self.ids.len() - 1
        })
    }

    pub fn note_name(&mut self, user: User, name: &str, time: Timestamp) {
        let names = &mut self.names[user];
        match names.iter_mut().find(|(_, known)| known == name) {
            Some((seen, _)) => *seen = time.max(*seen),
            None => names.push((time, name.into())),
        }
    }

    pub fn id(&self, user: User) -> &str {
        &self.ids[user]
    }

    /// The latest.
    pub fn name(&self, user: User) -> Option<&str> {
        Some(&self.names[user].iter().max()?.1)
    }

    /// The user with this id, or else all who have had this name, with or without its domain.
    pub fn called(&self, text: &str) -> Vec<User> {
        let wanted = text.to_lowercase();
        let is_it = |(_, name): &(_, String)| {
            let name = name.to_lowercase();
            name == wanted
                || name
                    .rsplit_once('@')
                    .is_some_and(|(name, _)| name == wanted)
        };
        let by_name = (0..self.ids.len()).filter(|&user| self.names[user].iter().any(is_it));
        (self.by_id.get(text)).map_or_else(|| by_name.collect(), |&user| vec![user])
    }
}
