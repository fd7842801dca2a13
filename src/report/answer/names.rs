//! The `--names` option, which asks Keystone about users.

use std::collections::HashMap;
use std::error::Error;

use jiff::Timestamp;
use serde_json::Value;

use super::users::{FoundAs, Users};
use crate::config::Openrc;
use crate::keystone::{KeystoneClient, fetch, log_in};
use crate::report::say;
use crate::request::target::Target;
use crate::request::token::Token;
use crate::upstream::{Backend, UpstreamError, resolve};

/// Adds the names that `users` lacks, and the `wanted` users that the log does not mention.
///
/// A failure is only a warning, because the report is still correct with ids.
pub fn look_up(openrc: &Openrc, wanted: &[&str], users: &mut Users) {
    match look_up_all(openrc, wanted, users) {
        Ok(()) => users.was_keystone_asked = true,
        Err(problem) => say(&format!(
            "--names: {problem}. Ids are shown in place of names."
        )),
    }
}

fn look_up_all(openrc: &Openrc, wanted: &[&str], users: &mut Users) -> Result<(), Box<dyn Error>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let mut session = Session::open(openrc).await?;
        for user in users.unnamed() {
            let found = session
                .get(Target::under("/v3", ["users", users.id(user)]))
                .await?;
            if let Some(name) = session.full_name(&found["user"]).await {
                users.add_name(user, &name, Timestamp::MAX);
            }
        }
        for text in wanted {
            if users.find(text).found_as != FoundAs::Neither {
                continue;
            }
            for found in session.search(text).await? {
                if let Some(id) = found["id"].as_str()
                    && let Some(name) = session.full_name(&found).await
                {
                    let user = users.principal(id);
                    users.add_name(user, &name, Timestamp::MAX);
                }
            }
        }
        Ok(())
    })
}

fn list<'a>(document: &'a Value, key: &str) -> &'a [Value] {
    document[key].as_array().map_or(&[], Vec::as_slice)
}

struct Session {
    keystone: KeystoneClient,
    token: Token,
    /// The names of the domains, by their ids.
    domain_names: HashMap<String, String>,
}

impl Session {
    async fn open(openrc: &Openrc) -> Result<Self, Box<dyn Error>> {
        let keystone = KeystoneClient::standalone(&openrc.keystone)?;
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

    async fn get(&self, target: Target) -> Result<Value, UpstreamError> {
        fetch(&self.keystone.upstream, &self.token, &target).await
    }

    /// Finds the users who have `text` as their id, their name, or their `name@Domain`.
    async fn search(&self, text: &str) -> Result<Vec<Value>, UpstreamError> {
        let mut by_id = self.get(Target::under("/v3", ["users", text])).await?;
        if let Some(user) = by_id.get_mut("user") {
            return Ok(vec![user.take()]);
        }
        let users = Target::under("/v3", ["users"]);
        let mut searches = vec![users.filtered_by("name", text)];
        // Keystone lists the users of an LDAP domain only if it is given that domain's id.
        let domains = self.get(Target::under("/v3", ["domains"])).await;
        for domain in list(&domains.unwrap_or_default(), "domains") {
            let suffix = format!("@{}", domain["name"].as_str().unwrap_or_default());
            let name = text.strip_suffix(&suffix).unwrap_or(text);
            let domain_id = domain["id"].as_str().unwrap_or_default();
            searches.push(
                users
                    .filtered_by("name", name)
                    .filtered_by("domain_id", domain_id),
            );
        }
        let mut found = Vec::new();
        for search in searches {
            found.extend_from_slice(list(&self.get(search).await.unwrap_or_default(), "users"));
        }
        Ok(found)
    }

    /// Returns `name@Domain`, or `None` if `user` is null because it has been deleted.
    async fn full_name(&mut self, user: &Value) -> Option<String> {
        let name = user["name"].as_str()?;
        let domain = self.domain_name(user["domain_id"].as_str()?).await;
        Some(format!("{name}@{domain}"))
    }

    /// Returns a domain's name, or its id if the account may not read the domain.
    async fn domain_name(&mut self, id: &str) -> String {
        if let Some(name) = self.domain_names.get(id) {
            return name.clone();
        }
        let target = Target::under("/v3", ["domains", id]);
        let found = self.get(target).await.unwrap_or_default();
        let name = found["domain"]["name"].as_str().unwrap_or(id).to_owned();
        self.domain_names.insert(id.to_owned(), name.clone());
        name
    }
}
