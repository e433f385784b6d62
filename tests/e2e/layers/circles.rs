//! No files import each other in a circle.
//!
//! A file imports the file that defines what it names, whatever re-exports lie between. The only
//! imports that are exempt are those between a folder's `mod.rs` and the files below it, in either
//! direction: it composes them, and holds what they share.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    path::Path,
};

use super::{assert_none, modules::Modules, sources::Sources};

type Imports<'a> = BTreeMap<&'a Path, BTreeSet<&'a Path>>;

fn imports(modules: &Modules) -> Imports<'_> {
    let mut imports = Imports::new();
    for module in modules.iter() {
        let used = module.outline.used().flat_map(|path| modules.resolve(module, path));
        // Outside a `use`, what looks like a module's name is a variable's.
        let mentioned =
            module.outline.mentions.iter().flat_map(|path| modules.resolve(module, path));
        for target in used.chain(mentioned.filter(|target| target.item.is_some())) {
            let (from, to) = (module.file.as_path(), target.module.file.as_path());
            if from != to && !is_below(from, to) && !is_below(to, from) {
                imports.entry(from).or_default().insert(to);
            }
        }
    }
    imports
}

fn is_below(file: &Path, mod_rs: &Path) -> bool {
    mod_rs.ends_with("mod.rs") && file.starts_with(mod_rs.parent().unwrap())
}

fn shortest_circle<'a>(imports: &Imports<'a>, start: &'a Path) -> Option<Vec<&'a Path>> {
    let (mut routes, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(route) = routes.pop_front() {
        for &next in imports.get(route[route.len() - 1]).into_iter().flatten() {
            if next == start {
                return Some(route);
            } else if seen.insert(next) {
                routes.push_back([&route[..], &[next]].concat());
            }
        }
    }
    None
}

/// Names the shortest circle through each file that is in one.
fn circles(sources: &Sources) -> Vec<String> {
    let modules = Modules::of(sources);
    let imports = imports(&modules);
    let mut complaints = BTreeSet::new();
    for mut circle in imports.keys().filter_map(|file| shortest_circle(&imports, file)) {
        let first = (0..circle.len()).min_by_key(|&at| circle[at]).unwrap();
        circle.rotate_left(first);
        circle.push(circle[0]);
        let files: Vec<_> = circle.iter().map(|file| file.display().to_string()).collect();
        complaints.insert(files.join(" -> "));
    }
    complaints.into_iter().collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_none(&circles(&Sources::read("src")));
}

/// The circles in a folder where `a.rs` imports `b.rs`, and `b.rs` has this text.
fn circles_with(b: &str) -> Vec<String> {
    circles(&Sources::made_up(&[
        ("src/lib.rs", "mod f;"),
        ("src/f/mod.rs", "mod a; mod b; mod c; pub use self::a::A as Outer; struct Shared(b::B);"),
        ("src/f/a.rs", "use super::b::B; pub struct A;"),
        ("src/f/b.rs", &format!("pub struct B; {b}")),
        ("src/f/c.rs", "pub struct C(super::a::A);"),
    ]))
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    for b in [
        "use super::a::A;",
        "use super::a::{self};",
        "use super::a::*;",
        "use crate::f::Outer;",
        "use super::*; fn f(_: Outer) {}",
        "fn f() { use super::Outer; }",
        "fn f() -> Vec<self::super::a::A> {}",
        "fn f() { select! { x = super::Outer::new() => x } }",
        "mod inner { use super::super::a::A; }",
        "#[cfg(any(test, feature = \"x\"))] use super::a::A;",
    ] {
        assert_eq!(circles_with(b), ["src/f/a.rs -> src/f/b.rs -> src/f/a.rs"], "{b}");
    }
    assert_eq!(
        circles_with("use super::c::C;"),
        ["src/f/a.rs -> src/f/b.rs -> src/f/c.rs -> src/f/a.rs"]
    );
}

#[test]
fn tests_comments_and_the_folders_own_mod_rs_make_no_circle() {
    for b in [
        "use super::Shared;",
        "use super::*; fn f(a: u8) -> u8 { a }",
        "#[cfg(test)] mod tests { use crate::f::a::A; }",
        "#[cfg(all(test, feature = \"x\"))] mod tests;",
        "impl B { #[cfg(test)] fn f(_: super::Outer) {} }",
        "/// See [`super::a::A`].\nconst TEXT: &str = \"super::a::A\";",
    ] {
        assert_eq!(circles_with(b), [""; 0], "{b}");
    }
}

#[test]
fn the_mod_rs_of_another_folder_is_not_exempt() {
    let sources = Sources::made_up(&[
        ("src/lib.rs", "mod f;"),
        ("src/f/mod.rs", "mod a; mod g;"),
        ("src/f/a.rs", "pub struct A(super::g::G);"),
        ("src/f/g/mod.rs", "pub struct G(super::a::A);"),
    ]);
    assert_eq!(circles(&sources), ["src/f/a.rs -> src/f/g/mod.rs -> src/f/a.rs"]);
}
