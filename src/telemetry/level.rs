//! The log level, which the environment variable `RUST_LOG` sets.

use tracing::Level;
use tracing_subscriber::filter::Targets;

const CRATE: &str = env!("CARGO_CRATE_NAME");

/// The error for a `RUST_LOG` that gives the gateway no level.
#[derive(Debug)]
pub struct NoLevel;

/// Returns the filter that applies without `RUST_LOG`.
pub fn default_filter() -> Targets {
    Targets::new().with_default(Level::INFO)
}

/// Parses the value of `RUST_LOG`. A module for which it gives no level keeps the default one.
pub fn parse_filter(text: &str) -> Result<Targets, NoLevel> {
    // tracing-subscriber reads an empty directive as the level `error`.
    let directives = text.split([',', ' ']).filter(|it| !it.is_empty());
    let directives = Vec::from_iter(directives).join(",");
    if directives.is_empty() {
        return Ok(default_filter());
    }
    let filter: Targets = directives.parse().or(Err(NoLevel))?;
    if filter.default_level().is_some() {
        return Ok(filter);
    }
    // It reads any word that is not a level, such as `warning`, as the name of a crate.
    if filter.iter().any(|(target, _)| is_ours(target)) {
        Ok(filter.with_default(Level::INFO))
    } else {
        Err(NoLevel)
    }
}

/// Returns whether `target` is this crate or one of its modules.
pub fn is_ours(target: &str) -> bool {
    target.split("::").next() == Some(CRATE)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn most_verbose(text: &str, module: &str) -> Option<Level> {
        let filter = parse_filter(text).unwrap();
        let levels = [Level::DEBUG, Level::INFO, Level::WARN, Level::ERROR];
        let target = format!("trustgate::{module}");
        levels
            .into_iter()
            .find(|it| filter.would_enable(&target, it))
    }

    #[test]
    fn a_level_applies_to_the_gateway_or_to_one_module() {
        for (text, of_upstream, of_the_rest) in [
            ("", Level::INFO, Level::INFO),
            ("WARN", Level::WARN, Level::WARN),
            ("debug,", Level::DEBUG, Level::DEBUG),
            ("h2=trace, trustgate=error", Level::ERROR, Level::ERROR),
            ("trustgate::upstream=debug", Level::DEBUG, Level::INFO),
        ] {
            assert_eq!(most_verbose(text, "upstream"), Some(of_upstream), "{text}");
            assert_eq!(most_verbose(text, "proxy"), Some(of_the_rest), "{text}");
        }
    }

    #[test]
    fn a_misspelling_gives_no_level() {
        for text in ["warning", "trustgate=verbose", "trustgat=error", "h2=debug"] {
            assert!(parse_filter(text).is_err(), "{text}");
        }
    }
}
