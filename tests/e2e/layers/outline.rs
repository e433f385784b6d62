//! What one module defines and names, as it is written. Test code is left out.
//!
//! Whatever is declared inside a function counts as the module's. Code under any feature counts,
//! but code that a macro generates is not seen.

use proc_macro2::{TokenStream, TokenTree};
use syn::{
    Attribute, ImplItemFn, Item, ItemImpl, ItemMod, Macro, Meta, Token, Type, TypeParamBound,
    UseTree, Visibility,
    punctuated::Punctuated,
    visit::{self, Visit},
};

/// A path in the code, such as `super::node::Node`.
pub type Segments = Vec<String>;

#[derive(Default)]
pub struct Outline {
    pub children: Vec<ItemMod>,
    pub defined: Vec<String>,
    /// Each name that a `use` brings in, with the path that it stands for.
    pub imports: Vec<(String, Segments)>,
    pub globs: Vec<Segments>,
    /// Each type alias, with the type that it stands for.
    pub aliases: Vec<(String, Segments)>,
    /// The paths outside `use` declarations, including those in the arguments of macros.
    pub mentions: Vec<Segments>,
    pub impls: Vec<Impl>,
}

pub struct Impl {
    pub self_type: Segments,
    pub is_inherent: bool,
}

impl Outline {
    pub fn of(items: &[Item]) -> Self {
        let mut outline = Self::default();
        items.iter().for_each(|item| outline.visit_item(item));
        outline
    }

    /// The paths in `use` declarations.
    pub fn used(&self) -> impl Iterator<Item = &Segments> {
        self.imports.iter().map(|(_, path)| path).chain(&self.globs)
    }

    fn add_use(&mut self, mut path: Segments, tree: &UseTree) {
        let (last, rename) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree));
            }
            UseTree::Glob(_) => return self.globs.push(path),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(renamed) => (&renamed.ident, Some(renamed.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        self.imports.push((rename.unwrap_or_else(|| path.last().unwrap().clone()), path));
    }

    /// A macro's arguments need not be Rust, so any run of names joined by `::` counts as a path.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Segments::new(), 0);
        for token in tokens {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            let goes_on = std::mem::take(&mut colons) == 2 && matches!(token, TokenTree::Ident(_));
            if !goes_on && !path.is_empty() {
                self.mentions.push(std::mem::take(&mut path));
            }
            match token {
                TokenTree::Ident(name) => path.push(name.to_string()),
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                _ => {}
            }
        }
        self.mentions.extend((!path.is_empty()).then_some(path));
    }
}

impl Visit<'_> for Outline {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Union(item) => (&item.attrs, Some(&item.ident)),
            Item::Impl(item) => (&item.attrs, None),
            Item::Mod(item) => (&item.attrs, None),
            Item::Use(item) => (&item.attrs, None),
            _ => return,
        };
        if is_test_code(attributes) {
            return;
        }
        self.defined.extend(name.map(ToString::to_string));
        match item {
            Item::Mod(child) => return self.children.push(child.clone()),
            Item::Use(declaration) => return self.add_use(Segments::new(), &declaration.tree),
            Item::Type(alias) => {
                self.aliases.extend(name_of(&alias.ty).map(|path| (alias.ident.to_string(), path)));
            }
            Item::Impl(ItemImpl { self_ty, trait_, .. }) => {
                let is_inherent = trait_.is_none();
                self.impls
                    .extend(name_of(self_ty).map(|self_type| Impl { self_type, is_inherent }));
            }
            _ => {}
        }
        visit::visit_item(self, item);
    }

    fn visit_impl_item_fn(&mut self, method: &ImplItemFn) {
        if !is_test_code(&method.attrs) {
            visit::visit_impl_item_fn(self, method);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentions.push(segments(path));
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    /// The path in `pub(in path)` says who may use an item, and is not itself a use.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn segments(path: &syn::Path) -> Segments {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

fn name_of(of: &Type) -> Option<Segments> {
    match of {
        Type::Path(named) => Some(segments(&named.path)),
        Type::Reference(reference) => name_of(&reference.elem),
        Type::TraitObject(object) => object.bounds.iter().find_map(|bound| match bound {
            TypeParamBound::Trait(bound) => Some(segments(&bound.path)),
            _ => None,
        }),
        _ => None,
    }
}

fn is_test_code(attributes: &[Attribute]) -> bool {
    attributes
        .iter()
        .any(|attribute| attribute.path().is_ident("cfg") && needs_test(&attribute.meta))
}

/// Whether a `cfg` condition holds only in tests, which `any(test, ..)` and `not(test)` don't.
fn needs_test(condition: &Meta) -> bool {
    match condition {
        Meta::Path(path) => path.is_ident("test"),
        Meta::List(list) if list.path.is_ident("cfg") || list.path.is_ident("all") => {
            let parts = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
            parts.unwrap().iter().any(needs_test)
        }
        _ => false,
    }
}
