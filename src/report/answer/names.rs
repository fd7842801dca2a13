//! The `--names` option, which asks Keystone about users, roles, projects, groups and domains.

use std::collections::HashMap;
use std::error::Error;

use jiff::Timestamp;
use serde_json::Value;
use tokio::runtime::Runtime;

use super::users::{FoundAs, User, Users};
use crate::config::{GET_A_TOKEN, Login, Openrc};
use crate::keystone::{KeystoneClient, fetch, fetch_token, log_in};
use crate::policy::looks_like_id;
use crate::report::coverage::gaps::Search;
use crate::report::say;
use crate::request::target::Target;
use crate::request::token::Token;
use crate::upstream::{Backend, UpstreamError, resolve};

const NAMED_KINDS: [&str; 5] = ["user", "role", "project", "group", "domain"];
/// The start of an id is enough to recognize it.
const SHORT_ID_BYTES: usize = 8;

type Problem = Box<dyn Error>;

/// The source of names. A failure is only a warning, because a report is still correct with ids.
pub enum Directory {
    NotAsked,
    Unreachable,
    Open(Box<(Runtime, Session)>),
}

impl Directory {
    /// Logs in to Keystone, if `openrc` is given.
    pub fn open(openrc: Option<&Openrc>) -> Self {
        let Some(openrc) = openrc else {
            return Self::NotAsked;
        };
        let open = || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            let runtime = builder.enable_all().build()?;
            let session = runtime.block_on(Session::open(openrc))?;
            Ok(Self::Open(Box::new((runtime, session))))
        };
        open().unwrap_or_else(|problem: Problem| {
            warn(&problem);
            Self::Unreachable
        })
    }

    /// Adds the users who have the name or the id `text` to `users`.
    pub fn search(&mut self, text: &str, users: &mut Users) -> Search {
        let (runtime, session) = match self {
            Self::NotAsked => return Search::NotAsked,
            Self::Unreachable => return Search::Failed,
            Self::Open(open) => &mut **open,
        };
        if users.find(text).found_as == FoundAs::Id {
            return Search::Done;
        }
        match runtime.block_on(session.add_matches(text, users)) {
            Ok(()) => Search::Done,
            Err(problem) => {
                say(&format!(
                    "--names: the search for {text} failed: {problem}."
                ));
                Search::Failed
            }
        }
    }

    /// Adds the names of those `printed` users who have none.
    pub fn add_names(&mut self, printed: impl IntoIterator<Item = User>, users: &mut Users) {
        let Self::Open(open) = self else {
            return;
        };
        let (runtime, session) = &mut **open;
        for user in printed {
            if users.is_unnamed(user)
                && let Err(problem) = runtime.block_on(session.add_name(user, users))
            {
                return warn(&problem);
            }
        }
    }
}

/// The names that text output uses in place of ids.
pub struct Names<'a> {
    pub users: &'a Users,
    directory: Directory,
    /// What Keystone has said about each kind and id.
    known: HashMap<(&'static str, String), Option<String>>,
}

impl<'a> Names<'a> {
    pub fn new(users: &'a Users, directory: Directory) -> Self {
        Self {
            users,
            directory,
            known: HashMap::new(),
        }
    }

    /// Returns the name of the thing of this `kind`, such as `project`, or else its id, shortened.
    pub fn of(&mut self, kind: &str, id: &str) -> String {
        match self.find(kind, id) {
            Some(name) => name,
            None if looks_like_id(id) => format!("{}…", &id[..SHORT_ID_BYTES]),
            None => id.to_owned(),
        }
    }

    /// Returns the name, if the log or Keystone knows it.
    pub fn find(&mut self, kind: &str, id: &str) -> Option<String> {
        if kind == "user"
            && let Some(name) = self.users.name_of_id(id)
        {
            return Some(name.to_owned());
        }
        let kind = NAMED_KINDS.into_iter().find(|named| *named == kind)?;
        let key = (kind, id.to_owned());
        if !self.known.contains_key(&key)
            && let Directory::Open(open) = &mut self.directory
        {
            let (runtime, session) = &mut **open;
            match runtime.block_on(session.name_of(kind, id)) {
                Ok(name) => drop(self.known.insert(key.clone(), name)),
                // The account may not read this one, which says nothing about the next.
                Err(UpstreamError::Status(400..500)) => drop(self.known.insert(key.clone(), None)),
                Err(error) => {
                    warn(&error.into());
                    self.directory = Directory::Unreachable;
                }
            }
        }
        self.known.get(&key)?.clone()
    }
}

fn warn(problem: &Problem) {
    say(&format!(
        "--names: {problem}. Ids are shown in place of names."
    ));
}

fn list<'a>(document: &'a Value, key: &str) -> &'a [Value] {
    document[key].as_array().map_or(&[], Vec::as_slice)
}

/// A login to Keystone.
pub struct Session {
    keystone: KeystoneClient,
    token: Token,
    /// The names of the domains, by their ids.
    domain_names: HashMap<String, String>,
}

impl Session {
    async fn open(openrc: &Openrc) -> Result<Self, Problem> {
        let keystone = KeystoneClient::standalone(&openrc.keystone)?;
        let mut backends = Vec::new();
        for url in &openrc.keystone.urls {
            for address in resolve(url).await? {
                backends.push(Backend::new(url, address));
            }
        }
        keystone.upstream.backends.replace(backends);
        let token = match &openrc.login {
            Login::With(credentials) => log_in(&keystone, credentials).await?.token,
            Login::Done(token) => match fetch_token(&keystone.upstream, token).await {
                Ok(Value::Null) | Err(UpstreamError::Status(401)) => {
                    return Err(
                        format!("OS_TOKEN is not valid. For a new one, {GET_A_TOKEN}").into(),
                    );
                }
                Err(error) => return Err(error.into()),
                Ok(_) => token.clone(),
            },
        };
        Ok(Self {
            keystone,
            token,
            domain_names: HashMap::new(),
        })
    }

    async fn get(&self, target: Target) -> Result<Value, UpstreamError> {
        fetch(&self.keystone.upstream, &self.token, &target).await
    }

    /// Returns `None` if the thing has been deleted.
    async fn name_of(&mut self, kind: &str, id: &str) -> Result<Option<String>, UpstreamError> {
        let found = self
            .get(Target::under("/v3", [&format!("{kind}s"), id]))
            .await?;
        if kind == "user" {
            return Ok(self.full_name(&found[kind]).await);
        }
        Ok(found[kind]["name"].as_str().map(str::to_owned))
    }

    async fn add_name(&mut self, user: User, users: &mut Users) -> Result<(), Problem> {
        if let Some(name) = self.name_of("user", users.id(user)).await? {
            users.add_name(user, &name, Timestamp::MAX);
        }
        Ok(())
    }

    async fn add_matches(&mut self, text: &str, users: &mut Users) -> Result<(), Problem> {
        for found in self.search(text).await? {
            if let Some(id) = found["id"].as_str()
                && let Some(name) = self.full_name(&found).await
            {
                let user = users.principal(id);
                users.add_name(user, &name, Timestamp::MAX);
            }
        }
        Ok(())
    }

    /// Finds the users who have `text` as their id, their `name@Domain` or their name.
    async fn search(&self, text: &str) -> Result<Vec<Value>, Problem> {
        let mut by_id = self.get(Target::under("/v3", ["users", text])).await?;
        if let Some(user) = by_id.get_mut("user") {
            return Ok(vec![user.take()]);
        }
        if let Some((name, domain_name)) = text.rsplit_once('@')
            && let Some(domain_id) = self.domain_id(domain_name).await?
        {
            let found = self.users_named(name, Some(&domain_id)).await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }

        // Keystone lists the users of an LDAP domain only if it is given that domain's id. With such
        // domains it can also refuse a search that names none.
        let in_any_domain = self.users_named(text, None).await;
        let domains = self.get(Target::under("/v3", ["domains"])).await?;
        let mut found = Vec::new();
        let mut failure = None;
        for domain in list(&domains, "domains") {
            match self.users_named(text, domain["id"].as_str()).await {
                Ok(users) => found.extend(users),
                Err(problem) => failure = Some(problem),
            }
        }
        if domains["truncated"] == true {
            failure = Some("Keystone's list_limit cuts off its domains; give name@Domain".into());
        }
        found.extend(in_any_domain.unwrap_or_default());
        match failure {
            Some(problem) if found.is_empty() => Err(problem),
            _ => Ok(found),
        }
    }

    async fn users_named(
        &self,
        name: &str,
        domain_id: Option<&str>,
    ) -> Result<Vec<Value>, Problem> {
        let mut target = Target::under("/v3", ["users"]).filtered_by("name", name);
        if let Some(id) = domain_id {
            target = target.filtered_by("domain_id", id);
        }
        Ok(list(&self.get(target).await?, "users").to_vec())
    }

    /// Finds a domain by its name, in any letter case. The second filter is for databases that
    /// compare names case-sensitively.
    async fn domain_id(&self, name: &str) -> Result<Option<String>, Problem> {
        let has_name = |domain: &&Value| {
            domain["name"].as_str().map(str::to_lowercase) == Some(name.to_lowercase())
        };
        for filter in ["name", "name__icontains"] {
            let target = Target::under("/v3", ["domains"]).filtered_by(filter, name);
            let found = self.get(target).await?;
            if let Some(domain) = list(&found, "domains").iter().find(has_name) {
                return Ok(domain["id"].as_str().map(str::to_owned));
            }
        }
        Ok(None)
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
