//! Reads single config values. Each error says what is accepted and never repeats the value.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::Endpoint;

const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);
const AN_ADDRESS: &str =
    "expected an address with a port, such as \"127.0.0.1:5001\" or \"[::]:5001\"";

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
    read(input, &expected, |count: usize| {
        (1..=MAX).contains(&count).then_some(count)
    })
}

pub fn optional_count<'de, const MAX: usize, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<usize>, D::Error> {
    count::<MAX, D>(input).map(Some)
}

pub fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let expected =
        "expected a duration with a unit, such as \"500ms\", \"10s\" or \"5m\", up to 30 days";
    read(input, expected, |text: String| {
        humantime::parse_duration(&text)
            .ok()
            .filter(|duration| *duration <= LONGEST)
    })
}

pub fn timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    Some(duration(input)?)
        .filter(|duration| *duration >= Duration::from_millis(1))
        .ok_or_else(|| Error::custom("expected a duration of at least \"1ms\""))
}

pub fn networks<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpNet>, D::Error> {
    let network = |text: &str| match text.parse::<IpAddr>() {
        Ok(address) => Some(address.to_canonical().into()),
        Err(_) => text.parse().ok(),
    };
    let expected = "expected a list of addresses or CIDRs, such as [\"10.0.0.7\", \"fd00::/64\"]";
    read(input, expected, |list: Vec<String>| {
        list.iter().map(|text| network(text.trim())).collect()
    })
}

pub fn urls<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Endpoint>, D::Error> {
    let expected = "expected a list of URLs, such as [\"http://127.0.0.1:5000\"]";
    let urls: Vec<String> = read(input, expected, Some)?;
    urls.iter()
        .map(|url| url.parse().map_err(Error::custom))
        .collect()
}
