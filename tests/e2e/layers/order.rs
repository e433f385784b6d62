//! Each folder of `src/` uses only those above it in ARCHITECTURE.md's table.

use std::{collections::BTreeSet, fs, path::Path};

use super::{
    assert_none,
    modules::{Module, Modules},
    sources::{ROOT, Sources},
};

fn uses_against_the_layers(sources: &Sources, page: &str) -> Vec<String> {
    let layers: Vec<_> =
        page.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect();
    let modules = Modules::of(sources);
    let mut complaints = BTreeSet::new();
    for module in modules.iter().filter(|module| module.file.parent() != Some(Path::new("src"))) {
        let folder = &module.name[0];
        let Some(at) = layers.iter().position(|layer| layer == folder) else {
            complaints.insert(format!("src/{folder} is not listed"));
            continue;
        };
        for path in module.outline.used().chain(&module.outline.mentions) {
            if let Some(used) =
                layer_named(module, path).filter(|used| !layers[..=at].contains(used))
            {
                complaints.insert(format!("{} uses {used}", module.file.display()));
            }
        }
    }
    complaints.into_iter().collect()
}

/// The name that follows the crate's root, if `path` goes through the root.
fn layer_named<'a>(from: &Module, path: &'a [String]) -> Option<&'a str> {
    let ups = path.iter().take_while(|segment| *segment == "super").count();
    let at = if path[0] == "crate" { Some(1) } else { (ups == from.name.len()).then_some(ups) };
    path.get(at?).map(String::as_str)
}

#[test]
fn no_import_goes_against_the_layers() {
    let page = fs::read_to_string(Path::new(ROOT).join("ARCHITECTURE.md")).unwrap();
    assert_none(&uses_against_the_layers(&Sources::read("src"), &page));
}

#[test]
fn a_use_of_a_later_layer_and_an_unlisted_folder_are_found() {
    let sources = Sources::made_up(&[
        ("src/lib.rs", "mod first; mod second; mod stray;"),
        ("src/first/mod.rs", "mod a; mod b; #[cfg(test)] use crate::second::f;"),
        ("src/first/a.rs", "use crate::{first::b, second::f};"),
        ("src/first/b.rs", "fn g() { super::super::second::f() }"),
        ("src/second/mod.rs", "use crate::first; pub fn f() {}"),
        ("src/stray/mod.rs", ""),
    ]);
    assert_eq!(
        uses_against_the_layers(&sources, "| `first` | |\n| `second` | |"),
        ["src/first/a.rs uses second", "src/first/b.rs uses second", "src/stray is not listed"]
    );
}
