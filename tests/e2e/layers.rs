//! What each folder of `src/` may use, apart from itself. Tests may use anything.

use std::{fs, path::Path};

use syn::{UseTree, visit, visit::Visit};

/// A folder may use all that lies under those on its line. The first line that matches counts.
const MAY_USE: [(&str, &str); 12] = [
    ("rendezvous", ""),
    ("api", "rendezvous"),
    ("routing", "api rendezvous"),
    ("net", ""),
    ("client", "api rendezvous routing net"),
    ("text", "api"),
    ("source", "api net text"),
    ("scheduler/core", "api rendezvous routing text/human"),
    ("scheduler", "api routing client net text source"),
    ("data", "api routing client net text source"),
    ("sim", "api rendezvous routing text scheduler/core data/worker/eviction"),
    ("cli", "api rendezvous client net text source scheduler data sim"),
];
/// The core has no I/O and no clock.
const NOT_IN_CORE: [&str; 5] = ["tokio", "std/fs", "std/net", "std/thread", "std/time/Instant"];

/// Every path that a file names outside its tests, with slashes.
#[derive(Default)]
struct Paths(Vec<String>);

impl Paths {
    fn add_tree(&mut self, start: &str, tree: &UseTree) {
        match tree {
            UseTree::Path(path) => self.add_tree(&format!("{start}{}/", path.ident), &path.tree),
            UseTree::Group(group) => group.items.iter().for_each(|it| self.add_tree(start, it)),
            UseTree::Name(syn::UseName { ident })
            | UseTree::Rename(syn::UseRename { ident, .. }) => {
                self.0.push(format!("{start}{ident}"));
            }
            UseTree::Glob(_) => self.0.push(start.into()),
        }
    }
}

impl Visit<'_> for Paths {
    fn visit_use_tree(&mut self, tree: &UseTree) {
        self.add_tree("", tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.0.push(Vec::from_iter(path.segments.iter().map(|it| it.ident.to_string())).join("/"));
        visit::visit_path(self, path);
    }

    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        if module.ident != "tests" {
            visit::visit_item_mod(self, module);
        }
    }
}

fn forbidden_uses(file: &Path, text: &str) -> Vec<String> {
    let (own, others) = MAY_USE.iter().find(|(folder, _)| file.starts_with(folder)).unwrap();
    let is_forbidden = |path: &String| match Path::new(path).strip_prefix("crate") {
        Ok(used) if used == "" => false,
        Ok(used) => !others.split_whitespace().chain([*own]).any(|it| used.starts_with(it)),
        _ => {
            *own == "scheduler/core" && NOT_IN_CORE.iter().any(|it| Path::new(path).starts_with(it))
        }
    };
    let mut paths = Paths::default();
    paths.visit_file(&syn::parse_file(text).unwrap());
    paths.0.into_iter().filter(is_forbidden).collect()
}

#[test]
fn each_folder_uses_only_what_it_may() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for entry in walkdir::WalkDir::new(&root).min_depth(2).into_iter().map(Result::unwrap) {
        let file = entry.path().strip_prefix(&root).unwrap();
        if file.extension().is_some_and(|it| it == "rs") && !file.to_str().unwrap().contains("test")
        {
            let text = fs::read_to_string(entry.path()).unwrap();
            assert_eq!(forbidden_uses(file, &text), [""; 0], "{file:?}");
        }
    }
}

#[test]
fn the_data_path_cannot_use_the_core_nor_the_core_a_clock() {
    let text = "use crate::{api::Chunk, scheduler::core}; fn f() { std::time::Instant::now(); }";
    assert_eq!(forbidden_uses(Path::new("data/a.rs"), text), ["crate/scheduler/core"]);
    assert_eq!(forbidden_uses(Path::new("scheduler/core/a.rs"), text), ["std/time/Instant/now"]);
}
