//! The code blocks of the manual. `build.rs` uses this too.

/// The pages whose code blocks are all run.
pub const PAGES: [&str; 10] = [
    "README.md",
    "docs/rust.md",
    "docs/python.md",
    "docs/recipes.md",
    "docs/command-line.md",
    "docs/import.md",
    "docs/http.md",
    "docs/etcd.md",
    "docs/operations.md",
    "docs/security.md",
];

pub struct Block {
    /// The block's language. For a block that a script runs instead, this is the comment above
    /// the block, which names the script.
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
