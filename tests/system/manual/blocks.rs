//! The code blocks of the manual. `build.rs` uses this too.

/// The pages of which every block is run.
pub const PAGES: [&str; 6] = [
    "README.md",
    "docs/rust.md",
    "docs/python.md",
    "docs/command-line.md",
    "docs/operations.md",
    "docs/security.md",
];

pub struct Block {
    /// Or, for one that a script runs instead, the comment above it that names the script.
    pub language: String,
    pub code: String,
}

pub fn of(page: &str) -> Vec<Block> {
    let (mut blocks, mut lines, mut previous) = (Vec::new(), page.lines(), "");
    while let Some(line) = lines.next() {
        if let Some(language) = line.trim_start().strip_prefix("```") {
            let language = if previous.starts_with("<!-- run by ") { previous } else { language };
            let code = lines.by_ref().take_while(|line| line.trim() != "```");
            blocks.push(Block {
                language: language.into(),
                code: code.flat_map(|it| [it, "\n"]).collect(),
            });
        }
        previous = line;
    }
    blocks
}
