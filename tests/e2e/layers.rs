//! The source keeps to the layers that ARCHITECTURE.md lists.

use std::{fs, path::Path};

/// The first segment of every path that starts at `crate::`, outside comments and tests.
fn imports(source: &str) -> Vec<String> {
    let product = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines: Vec<_> = product.lines().filter(|line| !line.trim().starts_with("//")).collect();
    let name = |text: &str| text.trim().chars().take_while(char::is_ascii_lowercase).collect();
    let mut names = Vec::new();
    for rest in lines.concat().split("crate::").skip(1) {
        names.push(name(rest));
        let mut depth = 0;
        for (at, character) in rest.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => names.push(name(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    names
}

fn check(path: &Path, above: &[&str]) {
    if path.file_stem().unwrap().to_str().unwrap().starts_with("test") {
        return;
    }
    if path.is_dir() {
        fs::read_dir(path).unwrap().for_each(|entry| check(&entry.unwrap().path(), above));
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        for name in imports(&fs::read_to_string(path).unwrap()) {
            assert!(name.is_empty() || above.contains(&name.as_str()), "{path:?} uses {name}");
        }
    }
}

#[test]
fn no_import_goes_against_the_layers() {
    assert_eq!(
        imports("use crate::{a::{b, c}, d};\nfn f() { crate::e::g() }"),
        ["", "a", "d", "e"]
    );
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(root.join("ARCHITECTURE.md")).unwrap();
    let layers: Vec<_> =
        page.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect();
    for folder in fs::read_dir(root.join("src")).unwrap().map(|entry| entry.unwrap().path()) {
        if folder.is_dir() {
            let at = layers.iter().position(|layer| folder.ends_with(layer));
            check(&folder, &layers[..=at.unwrap_or_else(|| panic!("{folder:?} is not listed"))]);
        }
    }
}
