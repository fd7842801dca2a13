use super::*;
use crate::request::path::Path;
use crate::request::target::TRUSTEE;

fn filter_of(query: &str) -> ListFilter {
    let target = format!("/v3/OS-TRUST/trusts?{query}");
    let target = Target::new(&Path::of(target.as_bytes()), &[TRUSTOR, TRUSTEE]);
    ListFilter::of(&target).unwrap()
}

/// Feeds each of `lists` to `filter` in parts of `size` bytes.
fn run(mut filter: ListFilter, lists: &[&str], size: usize) -> Result<String, UpstreamError> {
    let (mut input, mut output) = (Vec::new(), Vec::new());
    for list in lists {
        for part in list.as_bytes().chunks(size) {
            input.extend_from_slice(part);
            filter.filter(&mut input, Input::Partial, &mut output, |_, _| {})?;
        }
        filter.filter(&mut input, Input::Last, &mut output, |_, _| {})?;
    }
    Ok(String::from_utf8(output).unwrap())
}

fn trust(trustor: &str, trustee: &str) -> String {
    format!(r#"{{"trustor_user_id": "{trustor}", "trustee_user_id": "{trustee}"}}"#)
}

fn list(trusts: &[&str]) -> String {
    format!(r#"{{"trusts": [{}], "links": {{}}}}"#, trusts.join(", "))
}

#[test]
fn a_trust_stays_only_if_it_matches_the_filter() {
    let (given, received) = (&*trust("me", "you"), &*trust("you", "me"));
    let all = list(&[received, given, &trust("you", "them"), given, received]);
    for (query, kept) in [
        ("trustor_user_id=me", &[given, given][..]),
        ("trustee_user_id=me", &[received, received]),
        ("trustee_user_id=me&trustor_user_id=me", &[given, given]),
        ("trustor_user_id=&trustee_user_id=me", &[received, received]),
        ("trustor_user_id=nobody", &[]),
    ] {
        assert_eq!(
            run(filter_of(query), &[&all], 4096),
            Ok(list(kept)),
            "{query}"
        );
    }
}

#[test]
fn ids_compare_without_case_and_surrounding_spaces() {
    for (id, is_kept) in [
        ("jörg", true),
        (" JÖRG  ", true),
        (r"j\u00f6rg", true),
        ("jorg", false),
        ("j örg", false),
        (r"jörg\ud800", false),
        ("", false),
    ] {
        let input = list(&[&trust("you", id)]);
        let output = run(filter_of("trustee_user_id=j%C3%B6rg"), &[&input], 4096);
        assert_eq!(output, Ok(if is_kept { input } else { list(&[]) }), "{id}");
    }
}

#[test]
fn whatever_python_writes_is_kept_or_left_out_whole_wherever_it_is_split() {
    let deep = format!("{}{}", "[".repeat(900), "]".repeat(900));
    let huge = "9".repeat(400);
    let decoy = trust("me", "me");
    let values = [
        "NaN",
        "-Infinity",
        "1.50",
        "1e+300",
        "null",
        &deep,
        &huge,
        &decoy,
        r#""\ud800""#,
        r#""\\\"}], ""#,
        r#"{"\udc00": [Infinity, "\ud83d\ude00"]}"#,
    ];
    let mut rng = fastrand::Rng::with_seed(55);
    for _ in 0..500 {
        let mut all = Vec::new();
        for _ in 0..rng.usize(..5) {
            let trustor = rng.choice(["me", "you"]).unwrap();
            let name = rng.choice(["extra", "trusts", r"\ud800"]).unwrap();
            let value = rng.choice(values).unwrap();
            all.push(format!(
                r#"{{"{name}": {value}, {}"#,
                &trust(trustor, "x")[1..]
            ));
        }
        let all = Vec::from_iter(all.iter().map(String::as_str));
        let mut own = all.clone();
        own.retain(|it| it.ends_with(&trust("me", "x")[1..]));
        let output = run(
            filter_of("trustor_user_id=me"),
            &[&list(&all)],
            rng.usize(1..200),
        );
        assert_eq!(output, Ok(list(&own)));
    }
}

#[test]
fn a_list_that_loses_nothing_keeps_its_bytes() {
    let own = trust("me", "you");
    let input = format!(" {{\"n\" :120,\n\"trusts\":[\n {own} ,\t{own}\n ] , \"m\":-15e3}}\r\n");
    for size in 1..20 {
        assert_eq!(
            run(filter_of("trustor_user_id=me"), &[&input], size).as_ref(),
            Ok(&input)
        );
    }
}

#[test]
fn every_member_that_a_client_could_take_for_the_trusts_is_filtered() {
    let (own, foreign) = (trust("me", "you"), trust("you", "me"));
    let input = format!(r#"{{"trusts": [{own}], "tr\u0075sts": [{foreign}, {own}]}}"#);
    let expected = format!(r#"{{"trusts": [{own}], "tr\u0075sts": [{own}]}}"#);
    assert_eq!(
        run(filter_of("trustor_user_id=me"), &[&input], 7),
        Ok(expected)
    );
}

#[test]
fn anything_but_a_whole_list_is_an_error() {
    let own = trust("me", "you");
    for input in [
        "",
        "<html>",
        "{}",
        r#"{"links": {}}"#,
        r#"{"trusts": null}"#,
        r#"{"trusts": []"#,
        r#"{"trusts": [],}"#,
        r#"{"trusts": []} {"trusts": []}"#,
        &format!("[{own}]"),
        &list(&["{}"]),
        &list(&[r#"["me", "you"]"#]),
        &list(&[&own, ""]),
        &list(&[&format!("{own} {own}")]),
        &list(&[&own.replace("\"you\"", "null")]),
        &list(&[&own.replace('}', r#", "trustor_user_id": "you"}"#)]),
    ] {
        let output = run(filter_of("trustor_user_id=me"), &[input], 5);
        assert_eq!(output, Err(UpstreamError::Unreadable), "{input}");
    }
}

#[test]
fn the_limit_is_on_one_trust() {
    let of_size = |bytes| trust("me", &"x".repeat(bytes));
    let filtered = |input: &str| run(filter_of("trustor_user_id=me"), &[input], 65_536);
    assert!(filtered(&list(&[&*of_size(3_000_000); 4])).is_ok());
    assert_eq!(
        filtered(&list(&[&of_size(20_000_000)])),
        Err(UpstreamError::TooLarge)
    );
}

#[test]
fn a_merged_list_has_each_of_the_users_trusts_once() {
    let (given, received, to_self) = (trust("me", "you"), trust("you", "me"), trust("ME", "me"));
    let everybodys = list(&[&received, &given, &trust("you", "them"), &to_self]);
    for (lists, expected) in [
        (
            [&everybodys, &everybodys],
            list(&[&given, &to_self, &received]),
        ),
        ([&list(&[]), &list(&[&received])], list(&[&received])),
        ([&list(&[]), &list(&[])], list(&[])),
    ] {
        let lists = lists.map(String::as_str);
        assert_eq!(run(ListFilter::merging("me", ""), &lists, 9), Ok(expected));
    }
}

#[test]
fn a_merged_list_links_to_itself() {
    let half =
        r#"{"links": {"self": "http://k/t?trustee_user_id=me", "next": null}, "trusts": []}"#;
    for (query, link) in [("", "http://k/t"), ("limit=1", "http://k/t?limit=1")] {
        let merged = run(ListFilter::merging("me", query), &[half, half], 9).unwrap();
        let expected = json!({"trusts": [], "links": {"self": link, "next": null}});
        assert_eq!(merged.parse::<Value>().unwrap(), expected);
    }
}

#[test]
fn a_page_is_not_merged() {
    for page in [
        r#"{"trusts": [], "truncated": true}"#,
        r#"{"trusts": [], "links": {"next": "http://k/t?marker=a"}}"#,
    ] {
        for lists in [[page, &list(&[])], [&list(&[]), page]] {
            let merged = run(ListFilter::merging("me", ""), &lists, 9);
            assert_eq!(merged, Err(UpstreamError::Unreadable));
        }
    }
}
