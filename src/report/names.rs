//! `--names`: asks Keystone for the names that the log lacks.

use std::collections::{BTreeSet, HashMap};
use std::error::Error;

use jiff::Timestamp;

use super::say;
use super::users::{User, Users};
use crate::config::Openrc;
use crate::keystone::{HealthChecker, fetch, log_in};
use crate::request::target::Target;
use crate::request::token::Token;
use crate::upstream::{Backend, UpstreamError, resolve};

/// A failure is only a warning, since the report is still right with ids.
pub fn look_up(openrc: Openrc, in_rows: impl Iterator<Item = User>, users: &mut Users) {
    let unnamed = in_rows.filter(|&user| users.is_unnamed(user)).collect();
    if let Err(problem) = look_up_all(&openrc, unnamed, users) {
        say(&format!(
            "--names: {problem}. The ids stand in for the names."
        ));
    }
}

fn look_up_all(
    openrc: &Openrc,
    unnamed: BTreeSet<User>,
    users: &mut Users,
) -> Result<(), Box<dyn Error>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let mut session = Session::open(openrc).await?;
        for user in unnamed {
            if let Some(name) = session.name_of(users.id(user)).await? {
                users.note_name(user, &name, Timestamp::MAX);
            }
        }
        Ok(())
    })
}

struct Session {
    keystone: HealthChecker,
    token: Token,
    /// By their ids.
    domain_names: HashMap<String, String>,
}

impl Session {
    async fn open(openrc: &Openrc) -> Result<Self, Box<dyn Error>> {
        let keystone = HealthChecker::standalone(&openrc.keystone)?;
        let mut backends = Vec::new();
        for url in &openrc.keystone.urls {
            for address in resolve(url).await? {
                backends.push(Backend::new(url, address));
            }
        }
        keystone.upstream.backends.replace(backends);
        let token = log_in(&keystone, &openrc.credentials).await?.token;
        Ok(Self {
            keystone,
            token,
            domain_names: HashMap::new(),
        })
    }

    /// `name@Domain`, or `None` for a user who has been deleted.
    async fn name_of(&mut self, id: &str) -> Result<Option<String>, UpstreamError> {
        let target = Target::under("/v3", ["users", id]);
        let found = fetch(&self.keystone.upstream, &self.token, &target).await?;
        let (Some(name), Some(domain_id)) = (
            found["user"]["name"].as_str(),
            found["user"]["domain_id"].as_str(),
        ) else {
            return Ok(None);
        };
        Ok(Some(format!(
            "{name}@{}",
            self.domain_name(domain_id).await
        )))
    }

    /// The id stands in where the account may not read the domain.
    async fn domain_name(&mut self, id: &str) -> String {
        if let Some(name) = self.domain_names.get(id) {
            return name.clone();
        }
        let target = Target::under("/v3", ["domains", id]);
        let found = fetch(&self.keystone.upstream, &self.token, &target)
            .await
            .unwrap_or_default();
        let name = found["domain"]["name"].as_str().unwrap_or(id).to_owned();
        self.domain_names.insert(id.to_owned(), name.clone());
        name
    }
}
