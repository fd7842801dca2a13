//! A filtered list has the caller's trusts that a general JSON parser finds, and no others. That
//! does not depend on how the list arrives.
#![no_main]

use std::sync::LazyLock;

use serde_json::Value;
use trustgate::harness::{Input, ListFilter, Method, Policy, python_json};

static DEFAULT: LazyLock<Policy> = LazyLock::new(Policy::default);

fn filtered(mut filter: ListFilter, lists: &[&[u8]], part_bytes: usize) -> Option<Vec<u8>> {
    let (mut input, mut output) = (Vec::new(), Vec::new());
    for list in lists {
        for part in list.chunks(part_bytes) {
            input.extend_from_slice(part);
            let step = filter.filter(&mut input, Input::Partial, &mut output, |_, _| {});
            step.ok()?;
        }
        let step = filter.filter(&mut input, Input::Last, &mut output, |_, _| {});
        step.ok()?;
    }
    Some(output)
}

fn as_trustor() -> ListFilter {
    let matched = DEFAULT.match_route(Method::Get, b"/v3/OS-TRUST/trusts?trustor_user_id=me");
    ListFilter::of(&matched.unwrap().resource.unwrap().target).unwrap()
}

fn trusts_in(list: &[u8]) -> Option<Vec<Value>> {
    let list: Value = python_json::parse(list)?;
    Some(list["trusts"].as_array().unwrap().clone())
}

fn is_me(id: &Value) -> bool {
    id.as_str().unwrap().trim_matches(' ').to_lowercase() == "me"
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&part_bytes, list)) = input.split_first() else {
        return;
    };
    let part_bytes = usize::from(part_bytes) + 1;
    let output = filtered(as_trustor(), &[list], part_bytes);
    assert_eq!(output, filtered(as_trustor(), &[list], usize::MAX));
    let merged = filtered(ListFilter::merging("me", ""), &[list, list], part_bytes);
    // The general parser fails on some values, such as 1e999, in fields that the gateway skips.
    let Some((output, mut trusts)) = output.and_then(|it| Some((it, trusts_in(list)?))) else {
        return;
    };
    trusts.retain(|trust| is_me(&trust["trustor_user_id"]));
    assert_eq!(trusts_in(&output), Some(trusts));
    for trust in merged.map(|it| trusts_in(&it).unwrap()).unwrap_or_default() {
        assert!(is_me(&trust["trustor_user_id"]) || is_me(&trust["trustee_user_id"]));
    }
});
