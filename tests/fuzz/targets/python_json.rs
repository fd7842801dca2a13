//! Standardizing keeps every offset, and no extra field that Python can write hides a trust's owners.
#![no_main]

use trustgate::harness::{items_in, python_json};

/// Writes a value as Python would. Each byte chooses the next piece.
fn python_value(choices: &mut impl Iterator<Item = u8>) -> String {
    let mut json = String::new();
    let mut closers = String::new();
    while let Some(choice) = choices.next() {
        match choice % 8 {
            0 => json += "[NaN, ",
            1 => json += "[-Infinity, Infinity, ",
            2 => json += &format!("[{}, ", "9".repeat(1 + 2 * usize::from(choice))),
            3 => json += &format!("[{}, ", python_string(choices)),
            4 => {
                json += &format!("{{{}: ", python_string(choices));
                closers.push('}');
                continue;
            }
            _ => json += "[",
        }
        closers.push(']');
    }
    json + "null" + &String::from_iter(closers.chars().rev())
}

fn python_string(choices: &mut impl Iterator<Item = u8>) -> String {
    let pieces = [
        r"\ud800", r"\udc00", r"\\", r#"\""#, "NaN", "]", "u", r"\u00e9",
    ];
    let text = choices
        .take(4)
        .map(|choice| pieces[usize::from(choice) % pieces.len()]);
    format!("\"{}\"", String::from_iter(text))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(python_json::standardize(bytes).len(), bytes.len());

    let mut choices = bytes.iter().copied();
    let key = python_string(&mut choices);
    let extra = python_value(&mut choices);
    let list = format!(
        r#"{{"trusts": [{{{key}: {extra}, "trustor_user_id": "a", "trustee_user_id": "b"}}]}}"#
    );
    assert_eq!(items_in(list.as_bytes()).unwrap()[0].owners, ["a", "b"]);
    assert!(python_json::parse::<serde_json::Value>(list.as_bytes()).is_some());
});
