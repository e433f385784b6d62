//! Benchmarks link the library, and don't compile its files a second time with `#[path]`.

use syn::{Attribute, Expr, ExprLit, Lit, Meta, Token, punctuated::Punctuated, visit::Visit};

use super::{assert_none, sources::Sources};

/// The value of each `#[path]` in a file.
#[derive(Default)]
struct PathAttributes(Vec<String>);

impl PathAttributes {
    fn add(&mut self, meta: &Meta) {
        match meta {
            Meta::NameValue(pair) if pair.path.is_ident("path") => {
                if let Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) = &pair.value {
                    self.0.push(path.value());
                }
            }
            Meta::List(list) if list.path.is_ident("cfg_attr") => {
                let parts = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
                parts.unwrap().iter().skip(1).for_each(|part| self.add(part));
            }
            _ => {}
        }
    }
}

impl Visit<'_> for PathAttributes {
    fn visit_attribute(&mut self, attribute: &Attribute) {
        self.add(&attribute.meta);
    }
}

fn paths_into_src(benches: &Sources) -> Vec<String> {
    let mut complaints = Vec::new();
    for file in benches.paths() {
        let mut paths = PathAttributes::default();
        paths.visit_file(&benches.parse(file).unwrap());
        for path in paths.0.iter().filter(|path| path.split('/').any(|part| part == "src")) {
            complaints.push(format!("{} reaches {path}", file.display()));
        }
    }
    complaints
}

#[test]
fn no_benchmark_reaches_into_src() {
    assert_none(&paths_into_src(&Sources::read("benches")));
}

#[test]
fn a_path_into_src_is_found_and_one_to_shared_support_is_not() {
    let benches = Sources::made_up(&[
        ("benches/a.rs", r#"#[path = "support/scheduler.rs"] mod scheduler;"#),
        ("benches/b/main.rs", r#"#[path = "../../src/table/mod.rs"] mod table;"#),
        ("benches/c.rs", r#"#[cfg_attr(unix, path = "../src")] mod core { mod table; }"#),
    ]);
    assert_eq!(
        paths_into_src(&benches),
        ["benches/b/main.rs reaches ../../src/table/mod.rs", "benches/c.rs reaches ../src"]
    );
}
