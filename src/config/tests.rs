use std::time::Duration;

use serde_json::json;

use super::*;

const EXAMPLE: &str = include_str!("../../conf/trustgate.toml");

fn problem(text: &str) -> String {
    let checked = Config::parse(text).and_then(|config| {
        config
            .keystone
            .auth
            .map(|auth| auth.into_credentials(Path::new("")))
            .transpose()
    });
    checked.unwrap_err().to_string()
}

#[test]
fn the_example_loads_as_the_defaults() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("conf/trustgate.toml");
    let from_file = ConfigSource {
        file: Some(file),
        ..ConfigSource::default()
    }
    .load()
    .unwrap();
    let flags = ConfigSource {
        overrides: Overrides {
            keystone: vec!["http://127.0.0.1:5000".into()],
            ..Overrides::default()
        },
        ..ConfigSource::default()
    };
    assert_eq!(from_file, flags.load().unwrap());
}

#[test]
fn the_example_shows_each_default_in_a_comment_and_sets_none() {
    let is_setting = |line: &&str| line.starts_with(|first: char| first.is_alphabetic());
    let settings = Vec::from_iter(EXAMPLE.lines().filter(is_setting));
    assert!(matches!(settings[..], [line] if line.starts_with("urls = ")));

    // These keys have no default, or one that depends on the machine or on other keys.
    let examples = [
        "admin_listen",
        "threads",
        "max_buffered_bytes",
        "ca_file",
        "tls_server_name",
    ];
    let mut uncommented = String::new();
    for section in EXAMPLE.split("\n\n").filter(|it| !it.contains("# [")) {
        for line in section.lines() {
            let is_default = line.split(' ').nth(2) == Some("=")
                && !examples.iter().any(|key| line.contains(key));
            uncommented += line
                .strip_prefix("# ")
                .filter(|_| is_default)
                .unwrap_or(line);
            uncommented += "\n";
        }
    }
    assert!(uncommented.lines().filter(is_setting).count() > 30);
    assert_eq!(
        Config::parse(&uncommented).unwrap(),
        Config::parse(EXAMPLE).unwrap()
    );
}

#[test]
fn the_defaults_are_the_released_ones() {
    let config = Config::parse("").unwrap();
    assert_eq!(config.server.listen.to_string(), "127.0.0.1:5001");
    assert_eq!(config.server.admin_listen, None);
    assert_eq!(config.cache.ttl, Duration::from_secs(300));
    assert_eq!(config.cache.negative_ttl, Duration::ZERO);
    assert_eq!(config.cache.max_entries, 100_000);
}

#[test]
fn every_key_is_in_the_example_and_in_the_manual() {
    let manual = include_str!("../../docs/configuration.md");
    for section in [
        "server",
        "server.tls",
        "keystone",
        "keystone.auth",
        "cache",
        "cors",
        "audit_log",
        "policy",
        "policy.single_trust",
        "policy.credentials",
        "policy.takeover",
        "policy.changes",
        "policy.logins",
        "[policy.temporary_exemptions]",
    ] {
        // The error for an unknown key lists the known ones between backticks.
        let message = problem(&format!("[{section}]\nunknown = 1"));
        let keys: Vec<_> = message.split('`').skip(3).step_by(2).collect();
        assert!(!keys.is_empty(), "{message}");
        let is_section = |key: &&str| EXAMPLE.contains(&format!(".{key}]"));
        for key in keys.into_iter().filter(|key| !is_section(key)) {
            assert!(
                EXAMPLE.contains(&format!("{key} = ")),
                "{key} is not in the example"
            );
            assert!(
                manual.contains(&format!("`{key}`")),
                "{key} is not in the manual"
            );
        }
    }
}

#[test]
fn an_error_names_the_key_and_what_is_accepted() {
    for (text, key, accepted) in [
        ("[cache]\nttl = -1", "cache.ttl", "\"10s\""),
        ("[cache]\nttl = '99years'", "cache.ttl", "30 days"),
        ("[cache]\nttls = '1s'", "cache.ttls", "`negative_ttl`"),
        ("[caches]", "caches", "`cache`"),
        ("cache = 1", "cache", "a table"),
        ("[server]\nthreads = 0", "server.threads", "1 to 1024"),
        (
            "[server]\nhead_timeout = '0s'",
            "server.head_timeout",
            "1ms",
        ),
        (
            "[server]\nlisten = '5001'",
            "server.listen",
            "127.0.0.1:5001",
        ),
        (
            "[server]\ntrusted_proxies = ['x']",
            "server.trusted_proxies",
            "CIDR",
        ),
        ("[server.tls]\ncert_file = 'a'", "server.tls", "key_file"),
        ("[keystone]\nurls = true", "keystone.urls", "a list"),
        (
            "[keystone]\ntls_server_name = 'k:443'",
            "keystone.tls_server_name",
            "without a port",
        ),
        (
            "[keystone]\nhealth_path = 'http://k/'",
            "keystone.health_path",
            "a path",
        ),
        (
            "[cors]\nallowed_origins = 'horizon'",
            "cors.allowed_origins",
            "https://",
        ),
        (
            "[policy]\nexempt_roles = 'a,b'",
            "policy.exempt_roles",
            "a list",
        ),
        (
            "[keystone.auth]\nproject_name = 1.10",
            "keystone.auth.project_name",
            "quoted",
        ),
        ("[keystone]\nurls = ['k:5000']", "keystone.urls", "http://"),
        (
            "[keystone]\nurls = ['http://k:70000']",
            "keystone.urls",
            "65535",
        ),
        ("[policy]\nmode = 'on'", "policy.mode", "`audit`"),
        ("[policy]\nmode = 'off'", "policy.mode", "`audit`"),
        (
            "[keystone.auth]\nusername = 'u'\nproject_name = 'p'",
            "keystone.auth.password",
            "password_file",
        ),
        (
            "[keystone.auth]\nusername = 'u'\nproject_name = 'p'\npassword = 'p'\npassword_file = 'f'",
            "keystone.auth.password_file",
            "not both",
        ),
        (
            "[keystone.auth]\nusername = 'u'\napplication_credential_id = 'i'\n\
             application_credential_secret = 's'",
            "keystone.auth",
            "either",
        ),
    ] {
        let message = problem(text);
        assert!(message.starts_with(&format!("{key}: ")), "{message}");
        assert!(message.contains(accepted), "{message}");
    }
}

#[test]
fn no_error_or_debug_output_shows_a_secret() {
    for text in [
        "[keystone.auth]\npassword = 31415926",
        "[keystone.auth]\npassword = x31415926",
        "[keystone.auth]\npassword = \"31415926",
        "[keystone.auth]\npasword = '31415926'",
        "[keystone]\nurls = ['http://u:31415926@k']",
    ] {
        assert!(!problem(text).contains("31415926"), "{text}");
    }
    let config = Config::parse("[keystone.auth]\npassword = '31415926'").unwrap();
    assert!(!format!("{config:?}").contains("31415926"));
}

#[test]
fn a_url_may_be_written_as_in_os_auth_url() {
    for (url, host, port, prefix) in [
        ("http://k", "k", 80, ""),
        ("http://k:5000/v3/", "k", 5000, ""),
        ("https://k/identity/", "k", 443, "/identity"),
        ("https://[::1]:5000/identity/v3", "::1", 5000, "/identity"),
        ("http://k/apiv3", "k", 80, "/apiv3"),
    ] {
        let endpoint: Endpoint = url.parse().unwrap();
        assert_eq!(
            (&*endpoint.host, endpoint.port, &*endpoint.prefix),
            (host, port, prefix)
        );
    }
}

#[test]
fn files_from_any_editor_give_the_same_config() {
    let windows = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    for bytes in [
        windows.clone().into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        let config = Config::parse(&text::decode(&bytes).unwrap()).unwrap();
        assert_eq!(config, Config::parse(EXAMPLE).unwrap());
    }
}

#[test]
fn characters_from_a_word_processor_are_named_as_the_cause() {
    assert!(problem("[cache]\nttl\u{a0}= '1s'").contains("no-break space"));
    assert!(problem("[cache]\nttl = “1s”").contains("curly quote"));
}

#[test]
fn an_unmarked_encoding_is_named_as_the_cause() {
    let problem = text::decode(b"\n# caf\xe9").unwrap_err();
    assert!(problem.contains("save the file as UTF-8"), "{problem}");
}

#[test]
fn any_spelling_with_one_meaning_gives_the_same_config() {
    for (section, key, usual, others) in [
        (
            "server",
            "log_format",
            "'json'",
            &["'JSON'", "' Json '"][..],
        ),
        (
            "keystone",
            "balance",
            "'round-robin'",
            &["'Round_Robin'", "'RoundRobin'", "'least-requests'"],
        ),
        ("policy", "mode", "'audit'", &["'AUDIT'"]),
        ("policy", "unfiltered", "'own'", &["'Own'"]),
        (
            "cache",
            "max_entries",
            "5000",
            &["'5000'", "5_000", "5000.0", "' 5000'"],
        ),
        ("server", "threads", "3", &["'3'"]),
        (
            "cache",
            "ttl",
            "'2m'",
            &["120", "'120'", "120.0", "'120S'", "'2 Minutes'"],
        ),
        (
            "cache",
            "ttl",
            "'36h'",
            &["'1.5d'", "'12h 1d'", "'1day12hours'"],
        ),
        ("server", "drain_delay", "'500ms'", &["0.5", "'0.5'"]),
        (
            "cache",
            "learn_from_logins",
            "false",
            &["'False'", "'no'", "'off'", "0"],
        ),
        (
            "keystone",
            "urls",
            "['http://a']",
            &["'http://a'", "'HTTP://a/'"],
        ),
        (
            "keystone",
            "urls",
            "['http://a', 'http://b']",
            &["'http://a, http://b'"],
        ),
        ("keystone", "health_path", "'/up'", &["'up'"]),
        ("server", "trusted_proxies", "['::1']", &["'::1'", "'::1,'"]),
        ("policy", "exempt_user_ids", "['7']", &["'7'", "7", "[7]"]),
        ("policy", "exempt_roles", "['a b']", &["'A B'"]),
        ("policy", "exempt_system_roles", "[]", &["''"]),
        (
            "cors",
            "allowed_origins",
            "['https://h']",
            &["'https://H/'"],
        ),
        ("keystone.auth", "project_name", "'2024'", &["2024"]),
    ] {
        let parse = |value| Config::parse(&format!("[{section}]\n{key} = {value}")).unwrap();
        for other in others {
            assert_eq!(parse(other), parse(&usual), "{key} = {other}");
        }
    }
}

#[test]
fn a_file_of_format_1_with_every_key_opens_whole() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1");
    let config = Config::read(&folder.join("every-key.toml")).unwrap();
    let (server, keystone, cache) = (&config.server, &config.keystone, &config.cache);
    let durations = [
        server.head_timeout,
        server.body_timeout,
        server.send_timeout,
        server.idle_timeout,
        server.drain_delay,
        server.drain_timeout,
        keystone.connect_timeout,
        keystone.response_timeout,
        keystone.introspection_timeout,
        keystone.health_interval,
        cache.ttl,
        cache.negative_ttl,
    ];
    assert!(durations.into_iter().eq((11..=22).map(Duration::from_secs)));
    let (waiting, at_once) = (
        keystone.max_introspections,
        keystone.max_concurrent_introspections,
    );
    assert_eq!(
        [server.threads, waiting, at_once, cache.max_entries],
        [3, 4, 5, 6]
    );
    assert_eq!(server.listen.to_string(), "[::]:5443");
    assert_eq!(server.admin_listen.unwrap().to_string(), "127.0.0.1:9501");
    assert_eq!(
        format!("{:?}", server.trusted_proxies),
        "[10.0.0.7/32, fd00::/64]"
    );
    assert_eq!(server.log_format, crate::telemetry::LogFormat::Text);
    let tls = server.tls.clone().unwrap();
    let files = [
        tls.cert_file,
        tls.key_file,
        keystone.ca_file.clone().unwrap(),
    ];
    assert_eq!(
        files,
        ["chain.pem", "key.pem", "ca.pem"].map(|name| folder.join(name))
    );
    let urls: Vec<_> = keystone.urls.iter().map(Endpoint::to_string).collect();
    assert_eq!(
        urls,
        ["https://a.example/identity", "http://b.example:5000"]
    );
    assert_eq!(
        (keystone.balance, cache.learn_from_logins),
        (Balance::Source, false)
    );
    let policy = "mode = 'audit'\nunfiltered = 'own'\nexempt_user_ids = ['u']\n\
                  exempt_roles = ['r']\nexempt_system_roles = ['s']";
    assert_eq!(config.policy, toml::from_str(policy).unwrap());

    // A file can hold only one way to log in, with its secret in one place.
    for (file, names) in [
        (
            "every-key.toml",
            &["gate", "Users", "service", "Projects"][..],
        ),
        (
            "password-file.toml",
            &["gate", "Default", "service", "Default"],
        ),
        ("application.toml", &["credential"]),
        ("application-file.toml", &["credential"]),
    ] {
        let credentials = Config::read(&folder.join(file))
            .unwrap()
            .credentials
            .unwrap();
        let way = format!("{:?}", credentials.method);
        assert_eq!(way.split('"').skip(1).step_by(2).collect::<Vec<_>>(), names);
        assert_eq!(credentials.secret.expose(), "not a real secret");
    }
}

#[test]
fn the_keys_that_5920aac_added_open_whole() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1");
    let config = Config::read(&folder.join("5920aac.toml")).unwrap();
    let (server, keystone) = (&config.server, &config.keystone);
    assert_eq!(
        [
            server.max_connections,
            server.max_body_bytes,
            server.memory_bytes()
        ],
        [700, 800_000, 90_000_000]
    );
    assert_eq!(keystone.tls_server_name.as_deref(), Some("127.0.0.1"));
    assert_eq!(
        (keystone.balance, &*keystone.health_path),
        (Balance::LeastRequests, "/v3")
    );
    assert_eq!(config.cors.allowed_origins, ["https://horizon.example"]);
    let [user, project] = ["the-user", "the-project"].map(|id| Reference::Id(id.into()));
    assert_eq!(
        config.credentials.unwrap().method,
        LoginMethod::Password {
            user,
            scope: Scope::Project(project)
        }
    );

    let rule = |mode, n| {
        let [users, roles, system] = ["u", "r", "s"].map(|kind| [format!("{kind}{n}")]);
        json!({"mode": mode, "exempt_user_ids": users, "exempt_roles": roles, "exempt_system_roles": system})
    };
    let mut expected = [rule("audit", 1), rule("audit", 2), rule("enforce", 3)];
    (expected[0]["unfiltered"], expected[2]["ec2_key_readers"]) = (json!("own"), json!(["swift"]));
    let rules = json!(config.policy.in_force());
    assert_eq!(
        ["trust_list", "single_trust", "credentials"].map(|name| &rules[name]),
        expected.each_ref()
    );
    assert_eq!(rules["takeover"]["mode"], "off");
}

#[test]
fn the_keys_that_66ca86c_added_open_whole() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1");
    let before = Config::read(&folder.join("5920aac.toml")).unwrap();
    let mut expected = json!(before.policy.in_force());
    expected["takeover"] = json!({
        "mode": "audit",
        "exempt_user_ids": ["u4"],
        "exempt_roles": ["r4"],
        "exempt_system_roles": ["s4"],
        "exempt_domain_ids": [],
    });
    for file in ["66ca86c.toml", "0.3.0.toml", "ac62c93.toml"] {
        let mut config = Config::read(&folder.join(file)).unwrap();
        assert_eq!(json!(config.policy.in_force()), expected, "{file}");
        config.policy = before.policy.clone();
        assert_eq!(config, before, "{file}");
    }
}

#[test]
fn the_keys_that_0_4_0_added_open_whole() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1");
    let mut before = Config::read(&folder.join("ac62c93.toml")).unwrap();
    let config = Config::read(&folder.join("0.4.0.toml")).unwrap();
    assert_eq!(config.audit_file(), Some(&*folder.join("audit.log")));
    let mut expected = json!(before.policy.in_force());
    expected["takeover"]["exempt_domain_ids"] = json!(["d4"]);
    assert_eq!(json!(config.policy.in_force()), expected);
    before.audit_log = config.audit_log.clone();
    before.policy = config.policy.clone();
    assert_eq!(config, before);
}

#[test]
fn the_keys_that_0_5_0_added_open_whole() {
    for file in ["0.5.0.toml", "0.6.0.toml"] {
        assert_has_the_keys_of_0_5_0(file);
    }
}

#[test]
fn the_keys_that_0_7_0_added_open_whole() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1");
    let before = Config::read(&folder.join("0.6.0.toml")).unwrap();
    let mut config = Config::read(&folder.join("0.7.0.toml")).unwrap();
    let socket = config.keystone.urls.pop().unwrap();
    assert_eq!(socket.to_string(), "unix:/run/keystone/api.sock");
    let headers = std::mem::take(&mut config.keystone.headers);
    let (name, value) = headers.iter().next().unwrap();
    assert_eq!(
        (name.as_str(), value.as_bytes()),
        ("host", &b"id.example"[..])
    );
    let mut expected = json!(before.policy.in_force());
    expected["trust_list"]["any_trustee"] = json!(true);
    assert_eq!(json!(config.policy.in_force()), expected);
    config.policy = before.policy.clone();
    assert_eq!(config, before);
}

fn assert_has_the_keys_of_0_5_0(file: &str) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1");
    let mut before = Config::read(&folder.join("0.4.0.toml")).unwrap();
    let config = Config::read(&folder.join(file)).unwrap();
    assert_eq!(config.audit_log.as_ref().unwrap().file_mode, Some(0o640));
    assert_eq!(
        json!(config.policy.temporary_exemptions().entries()),
        json!([{
            "user_id": "u5",
            "owner_id": "o5",
            "rules": ["credentials", "takeover"],
            "expires": "2026-12-24T17:00:00Z",
            "comment": "Ticket 4711",
        }])
    );
    let mut expected = json!(before.policy.in_force());
    expected["changes"]["mode"] = json!("audit");
    expected["logins"]["mode"] = json!("audit");
    assert_eq!(json!(config.policy.in_force()), expected);
    before.audit_log = config.audit_log.clone();
    before.policy = config.policy.clone();
    assert_eq!(config, before);
}

#[test]
fn a_duplicate_is_named_without_its_value() {
    for (text, key) in [
        ("[policy.takeover]\n[policy.takeover]", "takeover"),
        (
            "[keystone.auth]\npassword = 'hush'\npassword = 'hush'",
            "password",
        ),
    ] {
        let message = Config::parse(text).unwrap_err().to_string();
        assert!(
            message.starts_with(&format!("{key}: duplicate key")),
            "{message}"
        );
        assert!(message.contains("merge") && !message.contains("hush"));
    }
}
