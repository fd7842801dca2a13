//! `--names`: asks Keystone for the names that the log lacks.

use std::collections::{BTreeSet, HashMap};
use std::error::Error;

use jiff::Timestamp;

use super::output::Row;
use super::users::Users;
use crate::config::Openrc;
use crate::keystone::{HealthCheck, fetch, log_in};
use crate::policy::looks_like_id;
use crate::request::target::Target;
use crate::upstream::{Backend, resolve};

type Settings = Openrc;

/// Read before the logs are, which may take a while.
pub fn settings() -> Result<Settings, String> {
    Openrc::read().map_err(|problem| format!("--names: {problem}"))
}

pub fn look_up(settings: Settings, rows: &[Row], users: &mut Users) -> Result<(), Box<dyn Error>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(ask(settings, rows, users))
}

async fn ask(
    Openrc {
        keystone: config,
        credentials,
    }: Settings,
    rows: &[Row],
    users: &mut Users,
) -> Result<(), Box<dyn Error>> {
    let health = HealthCheck::for_own_calls(&config)?;
    let mut backends = Vec::new();
    for url in &config.urls {
        backends.extend(
            resolve(url)
                .await?
                .into_iter()
                .map(|at| Backend::new(url, at)),
        );
    }
    health.upstream.backends.replace(backends);
    let token = log_in(&health, &credentials).await?.token;
    let named = rows.iter().flat_map(|row| &row.users).flatten().copied();
    // A filter can hold any text, and that is no user's.
    let wanted: BTreeSet<_> = named
        .filter(|&u| users.name(u).is_none() && looks_like_id(users.id(u)))
        .collect();
    let mut domains = HashMap::new();
    for user in wanted {
        let found = fetch(
            &health.upstream,
            &token,
            &Target::under("/v3", ["users", users.id(user)]),
        )
        .await?;
        let (name, domain) = (&found["user"]["name"], &found["user"]["domain_id"]);
        // A user who has been deleted keeps the id.
        let Some((name, id)) = name.as_str().zip(domain.as_str()) else {
            continue;
        };
        if !domains.contains_key(id) {
            let found = fetch(
                &health.upstream,
                &token,
                &Target::under("/v3", ["domains", id]),
            )
            .await
            .unwrap_or_default();
            domains.insert(
                id.to_owned(),
                found["domain"]["name"].as_str().unwrap_or(id).to_owned(),
            );
        }
        users.note_name(user, &format!("{name}@{}", domains[id]), Timestamp::MAX);
    }
    Ok(())
}
