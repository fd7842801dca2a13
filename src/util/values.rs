//! Deserializers for single config values. Each accepts any unambiguous spelling, and its error
//! says what is accepted.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ipnet::IpNet;
use serde::de::{DeserializeOwned, Error, IntoDeserializer};
use serde::{Deserialize, Deserializer};

const MAX_DURATION: Duration = Duration::from_secs(30 * 24 * 3600);
const QUOTE_IT: &str =
    "Quote the value, also in the YAML file if a tool such as Helm renders this one";
const EXPECTED_ADDRESS: &str =
    "expected an address with a port, such as \"127.0.0.1:5001\" or \"[::]:5001\"";

/// A TOML scalar, which may be written with or without quotes.
#[derive(Deserialize)]
#[serde(untagged)]
enum Scalar {
    Text(String),
    Integer(i64),
    Float(f64),
    Boolean(bool),
}

impl Scalar {
    fn into_text(self) -> String {
        match self {
            Self::Text(text) => text.trim().to_owned(),
            Self::Integer(number) => number.to_string(),
            Self::Float(number) => number.to_string(),
            Self::Boolean(flag) => flag.to_string(),
        }
    }

    /// Returns the value as a name. A float is not accepted, because `1.10` would become `1.1`.
    fn into_name(self) -> Option<String> {
        match self {
            Self::Text(text) => Some(text),
            Self::Integer(number) => Some(number.to_string()),
            Self::Float(_) | Self::Boolean(_) => None,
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
    /// Returns the list's items. A single string is split on commas, as in OpenStack's config
    /// files.
    fn items(self) -> Option<Vec<String>> {
        match self {
            Self::Many(items) => items.into_iter().map(Scalar::into_name).collect(),
            Self::One(item) => {
                let text = item.into_name()?;
                let items = text.split(',').map(str::trim);
                Some(items.filter(|i| !i.is_empty()).map(str::to_owned).collect())
            }
        }
    }
}

/// Deserializes a `Raw` and converts it. A wrong type and a wrong value both give `expected`.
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

/// Deserializes an enum from its variant's name, in any letter case.
pub fn keyword<'de, T: DeserializeOwned, D: Deserializer<'de>>(input: D) -> Result<T, D::Error> {
    let text = match Scalar::deserialize(input) {
        // YAML reads an unquoted `off` as false.
        Ok(Scalar::Boolean(flag)) => {
            return Err(Error::custom(format!(
                "expected a word, and not {flag}. {QUOTE_IT}"
            )));
        }
        Ok(value) => value.into_text(),
        Err(_) => "...".into(),
    };
    let keyword = text.to_lowercase().replace(['_', ' '], "-");
    T::deserialize(keyword.into_deserializer())
}

/// Deserializes a boolean, also from words such as `yes` and `off`.
pub fn flag<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    let convert = |value: Scalar| match value.into_text().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    };
    read(input, "expected true or false", convert)
}

/// Deserializes a name or an id.
pub fn optional_name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let expected = format!("expected a quoted string. {QUOTE_IT}");
    read(input, &expected, Scalar::into_name).map(Some)
}

/// Deserializes a list of strings, or one string with commas.
pub fn list<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let expected = format!("expected a list of quoted strings. {QUOTE_IT}");
    read(input, &expected, OneOrMany::items)
}

/// Deserializes a list of names. A name may contain commas, so one string is never split.
pub fn names<'de, T: From<String>, D: Deserializer<'de>>(input: D) -> Result<Vec<T>, D::Error> {
    let expected = "expected a list of names, such as [\"admin\", \"auditor\"]";
    read(input, expected, |value| match value {
        OneOrMany::One(Scalar::Text(text)) if text.contains(',') => None,
        value => Some(value.items()?.into_iter().map(T::from).collect()),
    })
}

/// Parses `host:port`, and resolves the host if it is a name.
pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    // Of a name with both kinds of address, such as `localhost`, more clients try the IPv4 one.
    let addresses = text.trim().to_socket_addrs().into_iter().flatten();
    addresses
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or(EXPECTED_ADDRESS)
}

/// Deserializes `host:port`.
pub fn address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    read(input, EXPECTED_ADDRESS, |text: String| {
        parse_address(&text).ok()
    })
}

/// Deserializes `host:port` for a key that may be absent.
pub fn optional_address<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<SocketAddr>, D::Error> {
    address(input).map(Some)
}

/// Deserializes an integer from 1 to `MAX`.
pub fn count<'de, const MAX: usize, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let expected = format!("expected a whole number from 1 to {MAX}");
    read(input, &expected, |value: Scalar| {
        let count = value.into_text().parse().ok();
        count.filter(|count| (1..=MAX).contains(count))
    })
}

/// Deserializes an integer from 1 to `MAX` for a key that may be absent.
pub fn optional_count<'de, const MAX: usize, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<usize>, D::Error> {
    count::<MAX, D>(input).map(Some)
}

/// Deserializes a number of seconds, or a duration with a unit.
pub fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let expected =
        "expected seconds, or a duration such as \"500ms\", \"10s\" or \"5m\", up to 30 days";
    read(input, expected, |value: Scalar| {
        // Lower case makes a minute of `M`, humantime's month, which would be too long anyway.
        let text = value.into_text().to_lowercase();
        let duration = match text.parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            // jiff's parser takes neither "1.5d" nor "30s 1m".
            Err(_) => humantime::parse_duration(&text).ok(),
        };
        duration.filter(|duration| *duration <= MAX_DURATION)
    })
}

/// Deserializes a duration that must not be zero.
pub fn timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let duration = duration(input)?;
    if duration < Duration::from_millis(1) {
        return Err(Error::custom("expected a duration of at least \"1ms\""));
    }
    Ok(duration)
}

/// Parses an IP address or a CIDR range. One in the IPv4-mapped range becomes IPv4, as every client's
/// address does.
pub fn parse_network(text: &str) -> Option<IpNet> {
    const MAPPED_PREFIX_BITS: u8 = 96;
    let network: IpNet = match text.trim().parse::<IpAddr>() {
        Ok(address) => address.into(),
        Err(_) => text.trim().parse().ok()?,
    };
    let address = network.addr().to_canonical();
    if address != network.addr()
        && let Some(bits) = network.prefix_len().checked_sub(MAPPED_PREFIX_BITS)
    {
        return IpNet::new(address, bits).ok();
    }
    Some(network)
}

/// Deserializes a list of IP addresses and CIDR ranges.
pub fn networks<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpNet>, D::Error> {
    let expected = "expected a list of addresses or CIDRs, such as [\"10.0.0.7\", \"fd00::/64\"]";
    read(input, expected, |list: OneOrMany| {
        let items = list.items()?;
        items.iter().map(|text| parse_network(text)).collect()
    })
}
