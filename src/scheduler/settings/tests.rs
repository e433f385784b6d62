use std::fs;

use super::*;

fn pairs(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

pub(super) fn load(
    file: impl AsRef<[u8]>,
    variables: &[(&str, &str)],
    flags: &[(&str, &str)],
) -> Result<Settings, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("chunkherd.toml");
    fs::write(&path, file).unwrap();
    let sources = Sources { file: Some(path), variables: pairs(variables), flags: pairs(flags) };
    sources.load().map_err(|error| error.to_string())
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let file = "epoch = '1s'\n[placement]\nmin_replicas = 1\nimbalance = 0.2";
    let variables = [
        ("CHUNKHERD_EPOCH", "2s"),
        ("CHUNKHERD_PLACEMENT__MIN_REPLICAS", "3"),
        ("CHUNKHERD_DATA_DIR", "007"),
        ("CHUNKHERD_LISTEN", "[::1]:1"),
        ("CHUNKHERD_DATASETS", "[{ prefix = 'a/', selector = { 'example.com/Tier' = 'ssd' } }]"),
    ];
    let settings = load(file, &variables, &[("epoch", "3s")]).unwrap();
    assert_eq!(settings.epoch, Duration::from_secs(3));
    assert_eq!(settings.placement.min_replicas, 3);
    assert_eq!(settings.placement.replication_factor(), 3.5);
    assert_eq!(settings.placement.imbalance, 0.2);
    assert_eq!(settings.data_dir, PathBuf::from("007"));
    assert_eq!(settings.listen.to_string(), "[::1]:1");
    assert_eq!(settings.datasets[0].selector["example.com/Tier"], "ssd");
}

#[test]
fn a_senseless_or_unknown_setting_is_one_line_that_names_it() {
    for (file, named) in [
        ("epoch = 60", "epoch"),
        ("epoch = '0s'", "epoch"),
        ("epoch = '9999999y'", "epoch"),
        ("epoc = '1s'", "epoc"),
        ("listen = '7070'", "listen"),
        ("http_listen = '127.0.0.1:7070'", "http_listen"),
        ("\n[placement\n", "line 2"),
        ("placement = 3", "placement"),
        ("placement.min_replica = 1", "min_replica"),
        ("placement.min_replicas = 0", "placement.min_replicas"),
        ("placement.min_replicas = 2.5", "placement.min_replicas"),
        ("placement.min_replicas = -1", "placement.min_replicas"),
        ("placement.replication_factor = 1.5", "placement.replication_factor"),
        ("placement.replication_factor = nan", "placement.replication_factor"),
        ("placement.imbalance = -0.1", "placement.imbalance"),
        ("membership.outage_share = 35", "membership.outage_share"),
        ("delivery.fetch_window = 0", "delivery.fetch_window"),
        ("limits.max_message_size = 'big'", "limits.max_message_size"),
        ("limits.max_workers = 70000", "limits.max_workers"),
        ("tls.cert = 'a.pem'", "tls.key"),
        ("[[datasets]]\nmin_replicas = 1", "datasets[0].prefix is required"),
        ("[[datasets]]\nprefix = 'a'\nmin_replicas = 3\nmax_replicas = 2", "max_replicas"),
        ("datasets = [{ prefix = 'a' }, { prefix = 'a' }]", "datasets[1].prefix"),
    ] {
        let error = load(file, &[], &[]).expect_err(file);
        assert!(error.contains(named) && !error.contains('\n'), "{file}: {error}");
    }
}

#[test]
fn a_delegates_addresses_are_a_list_or_one_string() {
    for addresses in ["'a:1, b:1'", "['a:1', 'b:1']"] {
        let file = format!("[[datasets]]\nprefix = 'logs/'\nserved_by = {addresses}");
        assert_eq!(load(file, &[], &[]).unwrap().datasets[0].served_by.as_deref(), Some("a:1,b:1"));
    }
    let none = load("[[datasets]]\nprefix = 'logs/'\nserved_by = []", &[], &[]).unwrap_err();
    assert!(none.contains("served_by"), "{none}");
}

#[test]
fn an_unknown_variable_is_an_error_only_under_a_known_section() {
    let error = load("", &[("CHUNKHERD_PLACEMENT__COPIES", "3")], &[]).unwrap_err();
    assert!(error.contains("CHUNKHERD_PLACEMENT__COPIES"), "{error}");

    let variables = pairs(&[("CHUNKHERD_PORT", "tcp://10.0.0.1:7070"), ("HOME", "/")]);
    let sources = Sources { variables, ..Sources::default() };
    assert_eq!(sources.load().unwrap(), Settings::default());
    assert_eq!(sources.unknown_variables().collect::<Vec<_>>(), ["CHUNKHERD_PORT"]);
}

#[test]
fn listening_beyond_loopback_takes_authentication_or_consent() {
    for key in ["listen", "http_listen"] {
        let exposed = format!("{key} = '0.0.0.0:1'");
        let error = load(&exposed, &[], &[]).unwrap_err();
        for way_forward in [("auth.tokens_file", "tokens"), ("auth.allow_unauthenticated", "true")]
        {
            assert!(error.contains(way_forward.0), "{error}");
            assert!(load(&exposed, &[], &[way_forward]).is_ok());
        }
    }
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text = "\u{feff}data_dir = 'données'\r\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(load(bytes, &[], &[]).unwrap().data_dir, PathBuf::from("données"));
    }
    assert!(load(b"data_dir = 'donn\xe9es'", &[], &[]).unwrap_err().contains("UTF-8"));
}

#[test]
fn shown_settings_load_again() {
    let file = "limits.max_message_size = 5000001\n\
                [[datasets]]\nprefix = 'a/'\nmax_replicas = 1\nselector = { tier = 'ssd' }";
    let settings = load(file, &[], &[]).unwrap();
    assert_eq!(settings.datasets[0].min_replicas(&settings.placement), 1);
    assert_eq!(load(toml::to_string(&settings).unwrap(), &[], &[]).unwrap(), settings);
}
