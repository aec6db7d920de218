//! Checks that the imports in the node and in the server follow their layers, and have no cycles.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::Visit;

use crate::support::checkout;

/// A module's path, without `crate`.
type Module = Vec<String>;
/// The modules that each module imports from.
type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// Collects the paths that a file names, outside its tests.
#[derive(Default)]
struct Paths(Vec<Vec<String>>);

impl Paths {
    fn add_tree(&mut self, mut prefix: Vec<String>, tree: &syn::UseTree) {
        match tree {
            syn::UseTree::Path(path) => {
                prefix.push(path.ident.to_string());
                self.add_tree(prefix, &path.tree);
            }
            syn::UseTree::Group(group) => {
                group.items.iter().for_each(|it| self.add_tree(prefix.clone(), it))
            }
            syn::UseTree::Name(syn::UseName { ident })
            | syn::UseTree::Rename(syn::UseRename { ident, .. }) => {
                prefix.push(ident.to_string());
                self.0.push(prefix);
            }
            syn::UseTree::Glob(_) => self.0.push(prefix),
        }
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_tree(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.0.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if item.ident != "tests" {
            syn::visit::visit_item_mod(self, item);
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn read_folder(folder: &Path, module: &Module, files: &mut BTreeMap<Module, Paths>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let inner = if ["mod", "lib"].contains(&&*name) {
            module.clone()
        } else {
            [module, &[name.clone()][..]].concat()
        };
        if path.is_dir() {
            read_folder(&path, &inner, files);
        } else if path.extension().is_some_and(|it| it == "rs") && !name.ends_with("tests") {
            files
                .entry(inner)
                .or_default()
                .visit_file(&syn::parse_file(&fs::read_to_string(path).unwrap()).unwrap());
        }
    }
}

fn imports_of(folder: &str) -> Imports {
    let mut files = BTreeMap::new();
    read_folder(&checkout().join(folder), &Vec::new(), &mut files);
    let defining_file = |from: &Module, path: &[String]| {
        let mut target = match &*path[0] {
            "crate" => Vec::new(),
            "self" | "super" if path.len() > 1 => from.clone(),
            child
                if path.len() > 1 && files.contains_key(&[from, &[child.into()][..]].concat()) =>
            {
                from.clone()
            }
            _ => return None,
        };
        for segment in path {
            match &**segment {
                "crate" | "self" => {}
                "super" => drop(target.pop()),
                _ => target.push(segment.clone()),
            }
        }
        while !files.contains_key(&target) {
            target.pop();
        }
        (target != *from).then_some(target)
    };
    let targets = |(from, paths): (&Module, &Paths)| {
        (from.clone(), paths.0.iter().filter_map(|it| defining_file(from, it)).collect())
    };
    files.iter().map(targets).collect()
}

/// The modules that are in an import cycle, or whose imports lead to a cycle.
fn modules_in_cycles(mut imports: Imports) -> Imports {
    while let Some(leaf) =
        imports.iter().find(|(_, targets)| targets.is_empty()).map(|it| it.0.clone())
    {
        imports.remove(&leaf);
        imports.values_mut().for_each(|targets| _ = targets.remove(&leaf));
    }
    imports
}

/// `layers` are the folders and files at the top of `folder`. No layer may import from an earlier layer.
fn check(folder: &str, layers: &[&str]) {
    let imports = imports_of(folder);
    assert!(imports.values().flatten().count() > imports.len(), "the imports were not found");
    let depth = |module: &Module| {
        layers.iter().position(|layer| module.first().is_some_and(|top| top == layer))
    };
    for (from, to) in imports.iter().flat_map(|(from, all)| all.iter().map(move |to| (from, to))) {
        assert!(depth(to).is_some() && depth(from) <= depth(to), "{from:?} imports from {to:?}");
    }
    assert_eq!(modules_in_cycles(imports), Imports::new());
}

#[test]
fn the_node_has_no_import_cycle() {
    let parts = ["api", "maintenance", "transaction", "commit", "store", "replica"];
    check(
        "node/src",
        &[
            &parts[..],
            &["context", "meters", "contended_keys", "options", "keys", "value", "error"],
        ]
        .concat(),
    );
}

#[test]
fn the_server_has_no_import_cycle() {
    check("server/src", &["fuzzing", "cli", "protocols", "session", "gate", "text"]);
}
