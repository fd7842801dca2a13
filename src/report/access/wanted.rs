//! A `--caller` or an `--owner`: which rows it keeps, and whether it may have left out one too many.

use crate::report::users::{FoundAs, Meaning, User, Users};

pub struct Wanted<'a> {
    text: &'a str,
    /// `None` if the option was not given, and so keeps every row.
    meaning: Option<Meaning>,
    has_left_out_unnamed: bool,
    has_left_out_anonymous: bool,
}

/// Whether a row has the user who is wanted. A better fit is the lesser one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    Yes,
    /// A name was given, and the name of the row's user is not known.
    Unnamed,
    /// Nobody knows who made the row's requests.
    Anonymous,
    No,
}

impl<'a> Wanted<'a> {
    pub fn new(text: Option<&'a str>, users: &mut Users) -> Self {
        Self {
            text: text.unwrap_or_default(),
            meaning: text.map(|text| users.meaning_of(text)),
            has_left_out_unnamed: false,
            has_left_out_anonymous: false,
        }
    }

    pub fn users(&self) -> &[User] {
        self.meaning.as_ref().map_or(&[], |meaning| &meaning.users)
    }

    pub fn fit(&self, user: Option<User>, users: &Users) -> Fit {
        let Some(meaning) = &self.meaning else {
            return Fit::Yes;
        };
        match user {
            Some(user) if meaning.users.contains(&user) => Fit::Yes,
            Some(user) if meaning.found_as == FoundAs::Name && users.is_unnamed(user) => {
                Fit::Unnamed
            }
            _ => Fit::No,
        }
    }

    pub fn fit_of_asker(&self, caller: Option<User>, actor: Option<User>, users: &Users) -> Fit {
        if self.meaning.is_some() && caller.is_none() {
            return Fit::Anonymous;
        }
        self.fit(caller, users).min(self.fit(actor, users))
    }

    /// Notes the fit of a row that nothing else rules out.
    pub fn note(&mut self, fit: Fit) {
        match fit {
            Fit::Unnamed => self.has_left_out_unnamed = true,
            Fit::Anonymous => self.has_left_out_anonymous = true,
            Fit::Yes | Fit::No => {}
        }
    }

    pub fn why_not_found(&self) -> Option<String> {
        if self.meaning.as_ref()?.found_as != FoundAs::Neither {
            return None;
        }
        Some(format!(
            "The log holds no user {}. Give the id, or try --names.",
            self.text
        ))
    }

    pub fn doubts(&self, users: &Users) -> Vec<String> {
        let mut doubts = Vec::new();
        if self.has_left_out_unnamed {
            let ids: Vec<_> = self.users().iter().map(|&user| users.id(user)).collect();
            doubts.push(format!(
                "The name {} was taken for the id {}, and rows of users without a known name were \
                 left out. Give the id, or try --names.",
                self.text,
                ids.join(" and ")
            ));
        }
        if self.has_left_out_anonymous {
            doubts.push("Rows whose caller is not known were left out.".into());
        }
        doubts
    }
}
