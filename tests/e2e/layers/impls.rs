//! A type's methods stay with the type, so that a reader can tell what may touch its fields.

use std::{collections::BTreeSet, path::Path};

use super::{
    assert_none,
    modules::{Module, Modules},
    sources::Sources,
};

/// An `impl` block for one of the library's own types.
struct Block<'a> {
    file: &'a Path,
    type_name: String,
    type_file: &'a Path,
    is_inherent: bool,
}

impl Block<'_> {
    fn complaint(&self) -> String {
        let (file, type_file) = (self.file.display(), self.type_file.display());
        format!("{file} has an impl of {}, which is in {type_file}", self.type_name)
    }
}

fn blocks(modules: &Modules) -> impl Iterator<Item = Block<'_>> {
    modules.iter().flat_map(move |module| {
        module.outline.impls.iter().filter_map(move |block| {
            let (home, type_name) = definition(modules, module, &block.self_type)?;
            let is_inherent = block.is_inherent;
            Some(Block { file: &module.file, type_name, type_file: &home.file, is_inherent })
        })
    })
}

/// The module that defines a type, and its name there. An alias counts as the type behind it.
fn definition<'a>(
    modules: &'a Modules,
    from: &'a Module,
    path: &[String],
) -> Option<(&'a Module, String)> {
    let mut targets = modules.resolve(from, path).into_iter();
    let (module, name) = targets.find_map(|target| Some((target.module, target.item?)))?;
    match module.outline.aliases.iter().find(|(alias, _)| *alias == name) {
        Some((_, aliased)) => definition(modules, module, aliased),
        None => Some((module, name)),
    }
}

/// A subfolder is another folder. Trait impls may be anywhere.
fn methods_outside_their_folder(sources: &Sources) -> Vec<String> {
    let modules = Modules::of(sources);
    let strays = blocks(&modules)
        .filter(|block| block.is_inherent && block.file.parent() != block.type_file.parent());
    strays.map(|block| block.complaint()).collect::<BTreeSet<_>>().into_iter().collect()
}

/// Trait impls count too.
fn impls_outside_the_file_of(name: &str, sources: &Sources) -> Vec<String> {
    let modules = Modules::of(sources);
    let all: Vec<_> = blocks(&modules).filter(|block| block.type_name == name).collect();
    assert!(!all.is_empty(), "there is no impl of {name} to check");
    let strays = all.iter().filter(|block| block.file != block.type_file);
    strays.map(Block::complaint).collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn no_type_has_methods_outside_its_folder() {
    assert_none(&methods_outside_their_folder(&Sources::read("src")));
}

#[test]
fn cluster_has_no_impl_outside_its_file() {
    assert_none(&impls_outside_the_file_of("Cluster", &Sources::read("src")));
}

#[test]
fn methods_in_another_folder_are_found_under_any_name() {
    let sources = Sources::made_up(&[
        ("src/lib.rs", "mod a; mod b;"),
        ("src/a/mod.rs", "mod deep; mod home; pub use home::T; impl T {}"),
        ("src/a/home.rs", "pub struct T; impl T {}"),
        ("src/a/deep/mod.rs", "use super::*; impl T {}"),
        ("src/b/mod.rs", "mod alias; mod allowed; mod namesake; mod renamed;"),
        ("src/b/alias.rs", "type U = crate::a::T; impl U {}"),
        ("src/b/allowed.rs", "use crate::a::T; impl Drop for T {} #[cfg(test)] impl T {}"),
        ("src/b/namesake.rs", "use crate::a::*; struct T; impl T {}"),
        ("src/b/renamed.rs", "use crate::a::T as U; #[cfg(not(test))] impl U {}"),
    ]);
    assert_eq!(
        methods_outside_their_folder(&sources),
        ["src/a/deep/mod.rs", "src/b/alias.rs", "src/b/renamed.rs"]
            .map(|file| format!("{file} has an impl of T, which is in src/a/home.rs"))
    );
}

#[test]
fn any_impl_in_another_file_is_found() {
    let sources = Sources::made_up(&[
        ("src/lib.rs", "mod a;"),
        ("src/a/mod.rs", "mod b; mod c; mod d; struct Cluster; impl Cluster {} struct Other;"),
        ("src/a/b.rs", "impl super::Cluster {}"),
        ("src/a/c.rs", "use crate::a::Cluster; impl Drop for Cluster {}"),
        ("src/a/d.rs", "impl From<super::Cluster> for super::Other {}"),
    ]);
    assert_eq!(
        impls_outside_the_file_of("Cluster", &sources),
        ["src/a/b.rs", "src/a/c.rs"]
            .map(|file| format!("{file} has an impl of Cluster, which is in src/a/mod.rs"))
    );
}
