//! Checks that every link in the manual has a target.

use std::fs;
use std::path::Path;

use crate::support::checkout;

/// The text and the target of each link.
fn links(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.match_indices("](").filter_map(|(middle, _)| {
        Some((page[..middle].rsplit_once('[')?.1, page[middle + 2..].split_once(')')?.0))
    })
}

fn has_heading(page: &str, anchor: &str) -> bool {
    page.lines().filter(|line| line.starts_with('#')).any(|line| {
        let words = line.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "")
            == anchor
    })
}

/// Checks one link. If the link leads to source code and its text is a name in backticks, the file must have a
/// function of that name.
fn check(page: &Path, text: &str, target: &str) {
    let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
    let path = if file.is_empty() { page.into() } else { page.with_file_name(file) };
    let broken = format!("{} links to {target} as {text}", page.display());
    assert!(path.exists(), "{broken}");
    let content = fs::read_to_string(path).unwrap_or_default();
    assert!(anchor.is_empty() || has_heading(&content, anchor), "{broken}");
    let name = text.strip_prefix('`').and_then(|rest| rest.strip_suffix('`'));
    if let Some(name) = name.filter(|name| file.ends_with(".rs") && !name.contains('.')) {
        assert!(
            ["(", "<"].iter().any(|next| content.contains(&format!("fn {name}{next}"))),
            "{broken}"
        );
    }
}

#[test]
fn every_link_has_a_target() {
    let docs = checkout().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.chain(["README.md", "CONTRIBUTING.md"].map(|name| checkout().join(name)));
    let mut checked = 0;
    for page in pages.filter(|path| path.extension().is_some_and(|it| it == "md")) {
        let content = fs::read_to_string(&page).unwrap();
        for (text, target) in links(&content).filter(|(_, target)| !target.contains("://")) {
            check(&page, text, target);
            checked += 1;
        }
    }
    assert!(checked > 100, "only {checked} links were found");
}
