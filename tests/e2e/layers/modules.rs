//! The library's tree of modules, and what a path means in each of them.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use super::{
    outline::{Outline, Segments},
    sources::Sources,
};

pub struct Module {
    /// Its path from the crate's root.
    pub name: Segments,
    pub file: PathBuf,
    pub outline: Outline,
}

/// A module, or an item that is defined in one.
pub struct Target<'a> {
    pub module: &'a Module,
    pub item: Option<String>,
}

/// The lookups under way, by module and name. Imports may lead back to one of them.
type Trail = Vec<(Segments, String)>;

pub struct Modules(BTreeMap<Segments, Module>);

impl Modules {
    /// Follows the `mod` declarations from `src/lib.rs`, and so never reaches a file of tests.
    pub fn of(sources: &Sources) -> Self {
        let root = PathBuf::from("src/lib.rs");
        let mut pending = vec![(Segments::new(), sources.parse(&root).unwrap().items, root)];
        let mut modules = BTreeMap::new();
        while let Some((name, items, file)) = pending.pop() {
            let outline = Outline::of(&items);
            for child in &outline.children {
                let name = [&name[..], &[child.ident.to_string()]].concat();
                let (items, file) = match &child.content {
                    Some((_, items)) => (items.clone(), file.clone()),
                    None => read_module(sources, &name),
                };
                pending.push((name, items, file));
            }
            modules.insert(name.clone(), Module { name, file, outline });
        }
        Self(modules)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Module> {
        self.0.values()
    }

    /// Where `path` is defined, through any re-exports. That is nowhere for another crate's item,
    /// and can be two places, because a module and a function may share a name.
    pub fn resolve<'a>(&'a self, from: &'a Module, path: &[String]) -> Vec<Target<'a>> {
        self.follow(from, path, &mut Trail::new())
    }

    fn follow<'a>(
        &'a self,
        from: &'a Module,
        path: &[String],
        trail: &mut Trail,
    ) -> Vec<Target<'a>> {
        let mut found = self.look_up(from, &path[0], trail);
        for name in &path[1..] {
            // What comes after an item is a variant or a method of it.
            let Some(&Target { module, .. }) = found.iter().find(|target| target.item.is_none())
            else {
                break;
            };
            found = self.look_up(module, name, trail);
            if found.is_empty() {
                // The code compiles, so a macro must have defined the name there.
                return vec![Target { module, item: Some(name.clone()) }];
            }
        }
        found
    }

    fn look_up<'a>(&'a self, module: &'a Module, name: &str, trail: &mut Trail) -> Vec<Target<'a>> {
        let whole = |name: &[String]| self.0.get(name).map(|module| Target { module, item: None });
        match name {
            "crate" => return Vec::from_iter(whole(&[])),
            "self" => return Vec::from_iter(whole(&module.name)),
            "super" => return Vec::from_iter(whole(&module.name[..module.name.len() - 1])),
            _ => {}
        }
        let mut found = Vec::from_iter(whole(&[&module.name[..], &[name.to_owned()]].concat()));
        if module.outline.defined.iter().any(|defined| defined == name) {
            found.push(Target { module, item: Some(name.to_owned()) });
        }
        let step = (module.name.clone(), name.to_owned());
        if trail.contains(&step) {
            return found;
        }
        trail.push(step);
        let mut is_shadowed = !found.is_empty();
        for (_, path) in module.outline.imports.iter().filter(|(imported, _)| imported == name) {
            found.extend(self.follow(module, path, trail));
            is_shadowed = true;
        }
        if !is_shadowed {
            for glob in &module.outline.globs {
                for target in self.follow(module, glob, trail) {
                    if target.item.is_none() {
                        found.extend(self.look_up(target.module, name, trail));
                    }
                }
            }
        }
        trail.pop();
        found
    }
}

fn read_module(sources: &Sources, name: &[String]) -> (Vec<syn::Item>, PathBuf) {
    let stem = Path::new("src").join(name.join("/"));
    [stem.with_extension("rs"), stem.join("mod.rs")]
        .into_iter()
        .find_map(|file| Some((sources.parse(&file)?.items, file)))
        .unwrap_or_else(|| panic!("{} is not in the file that its name gives", name.join("::")))
}
