//! Keeps the reference and the example files true to the code.

use std::collections::{BTreeMap, BTreeSet};

use super::{Settings, tests::load};

const REFERENCE: &str = include_str!("../../../docs/settings.md");
const EXAMPLE: &str = include_str!("../../../deploy/chunkherd.toml");

/// The reference's rows of `| KEY | DEFAULT | MEANING |`. A default in words is `None`.
fn reference() -> BTreeMap<&'static str, Option<&'static str>> {
    let code = |cell: &'static str| cell.trim().strip_prefix('`')?.strip_suffix('`');
    let row = |line: &'static str| match line.split('|').collect::<Vec<_>>()[..] {
        ["", key, default, _, ""] => Some((code(key)?, code(default))),
        _ => None,
    };
    REFERENCE.lines().filter_map(row).collect()
}

/// The keys that a table takes, as the error about a wrong one lists them. Unlike the defaults,
/// that covers the sections that are absent until they are written.
fn keys_under(header: &str) -> Vec<String> {
    let error = toml::from_str::<Settings>(&format!("{header}\nwrong = 1")).err();
    let listed = error.as_ref().and_then(|e| e.message().strip_prefix("unknown field `wrong`"));
    listed.unwrap_or_default().split('`').skip(1).step_by(2).map(Into::into).collect()
}

#[test]
fn the_reference_lists_every_setting_and_no_other() {
    let mut keys = BTreeSet::new();
    for name in keys_under("") {
        let inner = [format!("[{name}]"), format!("[[{name}]]")].map(|h| keys_under(&h)).concat();
        keys.extend(inner.iter().map(|key| format!("{name}.{key}")));
        keys.extend(inner.is_empty().then_some(name));
    }
    assert!(keys.contains("epoch") && keys.contains("datasets.prefix"), "{keys:?}");
    assert_eq!(reference().into_keys().map(String::from).collect::<BTreeSet<_>>(), keys);
}

#[test]
fn the_reference_gives_the_real_defaults() {
    let defaults = serde_json::to_value(Settings::default()).unwrap();
    for (key, stated) in reference() {
        let real = key.split('.').fold(&defaults, |value, name| &value[name]);
        let is_unset = real.is_null() || real.as_array().is_some_and(Vec::is_empty);
        match stated {
            // A section that is absent by default has no value to compare with.
            _ if is_unset => assert!(stated.is_none() || key.contains('.'), "{key} is unset"),
            Some(stated) => {
                let loaded = load(format!("{key} = {stated}"), &[], &[]);
                assert_eq!(loaded, Ok(Settings::default()), "{key}");
            }
            None => panic!("{key} has the default {real}"),
        }
    }
}

#[test]
fn the_example_loads_and_so_does_every_line_behind_a_comment() {
    let uncovered = |mark: &str| {
        let is_setting = |rest: &&str| rest.contains(" = ") || rest.starts_with('[');
        let lines = EXAMPLE.lines().map(|l| l.strip_prefix(mark).filter(is_setting).unwrap_or(l));
        let text = lines.collect::<Vec<_>>().join("\n");
        assert_ne!(text, EXAMPLE.trim_end());
        load(text, &[], &[]).unwrap()
    };
    let as_written = load(EXAMPLE, &[], &[]).unwrap();
    assert_eq!(uncovered("# "), as_written);
    assert_eq!(uncovered("## ").datasets.len(), 2);
}

#[test]
fn the_settings_for_kubernetes_load() {
    load(include_str!("../../../deploy/kubernetes/base/chunkherd.toml"), &[], &[]).unwrap();
}
