//! Turns the manual's Rust blocks into code that `system/manual/` runs.

#[path = "system/manual/blocks.rs"]
mod blocks;

use std::path::PathBuf;
use std::{env, fs};

fn main() {
    println!("cargo:rerun-if-changed=system/manual/blocks.rs");
    let mut programs = String::new();
    for page in blocks::PAGES {
        println!("cargo:rerun-if-changed=../{page}");
        // A packaged crate does not include the manual, so a page may be missing here. The test
        // fails if a page is missing.
        let text = fs::read_to_string(format!("../{page}")).unwrap_or_default();
        let rust = blocks::of(&text).into_iter().filter(|block| block.language == "rust");
        // Each block that opens `db` makes one program, together with all the blocks that use `db`.
        let (openings, rest): (Vec<_>, Vec<_>) =
            rust.map(|it| it.code).partition(|it| it.contains("let db ="));
        assert!(rest.is_empty() || !openings.is_empty(), "nothing in {page} opens `db`");
        for opening in openings {
            let code = with_local_addresses(&(opening + &rest.concat()));
            programs += &format!("if page == {page:?} {{ {code} }}\n");
        }
    }
    let file = PathBuf::from(env::var("OUT_DIR").unwrap()).join("manual.rs");
    fs::write(file, format!("{{ {programs} }}")).unwrap();
}

/// Wraps each string that holds an address in a call of `local`.
fn with_local_addresses(code: &str) -> String {
    let wrap = |(place, piece): (usize, &str)| match place % 2 {
        0 => piece.to_owned(),
        _ if piece.contains("127.0.0.1:") => format!("&*local(\"{piece}\")"),
        _ => format!("\"{piece}\""),
    };
    code.split('"').enumerate().map(wrap).collect()
}
