//! Reads single config values, in any spelling that has one meaning. Each error says what is
//! accepted.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ipnet::IpNet;
use serde::de::{DeserializeOwned, Error, IntoDeserializer};
use serde::{Deserialize, Deserializer};

const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);
const AN_ADDRESS: &str =
    "expected an address with a port, such as \"127.0.0.1:5001\" or \"[::]:5001\"";

/// A value with or without quotes.
#[derive(Deserialize)]
#[serde(untagged)]
enum Scalar {
    Text(String),
    Whole(i64),
    Fraction(f64),
    Flag(bool),
}

impl Scalar {
    fn spelling(self) -> String {
        match self {
            Self::Text(text) => text.trim().to_owned(),
            Self::Whole(number) => number.to_string(),
            Self::Fraction(number) => number.to_string(),
            Self::Flag(flag) => flag.to_string(),
        }
    }

    /// The value as a name. A fraction is none, since `1.10` would become `1.1`.
    fn name(self) -> Option<String> {
        match self {
            Self::Text(text) => Some(text),
            Self::Whole(number) => Some(number.to_string()),
            Self::Fraction(_) | Self::Flag(_) => None,
        }
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOrMany {
    Many(Vec<Scalar>),
    One(Scalar),
}

impl OneOrMany {
    /// One string is a list with commas, as in OpenStack's files.
    fn items(self) -> Option<Vec<String>> {
        match self {
            Self::Many(items) => items.into_iter().map(Scalar::name).collect(),
            Self::One(item) => {
                let text = item.name()?;
                let items = text.split(',').map(str::trim);
                Some(items.filter(|i| !i.is_empty()).map(str::to_owned).collect())
            }
        }
    }
}

/// Reads a `Raw` and converts it, with one message for the wrong type and the wrong value.
pub fn read<'de, Raw: Deserialize<'de>, T, D: Deserializer<'de>>(
    input: D,
    expected: &str,
    convert: impl FnOnce(Raw) -> Option<T>,
) -> Result<T, D::Error> {
    Raw::deserialize(input)
        .ok()
        .and_then(convert)
        .ok_or_else(|| Error::custom(expected))
}

/// One of an enum's words, in any letter case.
pub fn word<'de, T: DeserializeOwned, D: Deserializer<'de>>(input: D) -> Result<T, D::Error> {
    let text = Scalar::deserialize(input).map_or_else(|_| "...".into(), Scalar::spelling);
    let word = text.to_lowercase().replace(['_', ' '], "-");
    T::deserialize(word.into_deserializer())
}

pub fn flag<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    let convert = |value: Scalar| match value.spelling().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    };
    read(input, "expected true or false", convert)
}

pub fn optional_name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    read(input, "expected a quoted string", Scalar::name).map(Some)
}

pub fn list<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    read(input, "expected a list of quoted strings", OneOrMany::items)
}

/// A list of names that may hold commas themselves.
pub fn names<'de, T: From<String>, D: Deserializer<'de>>(input: D) -> Result<Vec<T>, D::Error> {
    let expected = "expected a list of names, such as [\"admin\", \"auditor\"]";
    read(input, expected, |value| match value {
        OneOrMany::One(Scalar::Text(text)) if text.contains(',') => None,
        value => Some(value.items()?.into_iter().map(T::from).collect()),
    })
}

pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    // Of a name with both kinds of address, such as `localhost`, more clients try the IPv4 one.
    let addresses = text.trim().to_socket_addrs().into_iter().flatten();
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or(AN_ADDRESS)
}

pub fn address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    read(input, AN_ADDRESS, |text: String| parse_address(&text).ok())
}

pub fn optional_address<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<SocketAddr>, D::Error> {
    address(input).map(Some)
}

pub fn count<'de, const MAX: usize, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let expected = format!("expected a whole number from 1 to {MAX}");
    read(input, &expected, |value: Scalar| {
        let count = value.spelling().parse().ok();
        count.filter(|count| (1..=MAX).contains(count))
    })
}

pub fn optional_count<'de, const MAX: usize, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<usize>, D::Error> {
    count::<MAX, D>(input).map(Some)
}

pub fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let expected =
        "expected seconds, or a duration such as \"500ms\", \"10s\" or \"5m\", up to 30 days";
    read(input, expected, |value: Scalar| {
        // Lower case makes a minute of `M`, humantime's month, which would be too long anyway.
        let text = value.spelling().to_lowercase();
        let duration = match text.parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            // jiff's parser takes neither "1.5d" nor "30s 1m".
            Err(_) => humantime::parse_duration(&text).ok(),
        };
        duration.filter(|duration| *duration <= LONGEST)
    })
}

pub fn timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let duration = duration(input)?;
    if duration < Duration::from_millis(1) {
        return Err(Error::custom("expected a duration of at least \"1ms\""));
    }
    Ok(duration)
}

pub fn networks<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpNet>, D::Error> {
    let network = |text: &str| match text.parse::<IpAddr>() {
        Ok(address) => Some(address.to_canonical().into()),
        Err(_) => text.parse().ok(),
    };
    let expected = "expected a list of addresses or CIDRs, such as [\"10.0.0.7\", \"fd00::/64\"]";
    read(input, expected, |list: OneOrMany| {
        let items = list.items()?;
        items.iter().map(|text| network(text.trim())).collect()
    })
}
