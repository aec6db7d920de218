//! A throwaway tokens file.

use std::fs;

use tempfile::TempDir;

use crate::ordino;

pub struct Tokens(TempDir);

impl Default for Tokens {
    fn default() -> Self {
        Self(TempDir::new().unwrap())
    }
}

impl Tokens {
    pub fn path(&self) -> String {
        format!("{}/tokens.toml", self.0.path().display())
    }

    pub fn flag(&self) -> String {
        format!("--tokens={}", self.path())
    }

    /// Runs `ordino token new WORDS`, and returns the new token.
    pub fn add(&self, words: &str) -> String {
        let made = ordino(&["token", "new", &self.flag()]).args(words.split(' ')).output().unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        String::from_utf8(made.stdout).unwrap().trim_end().into()
    }

    /// Replaces text in the file, as an editor would.
    pub fn edit(&self, old: &str, new: &str) {
        let text = fs::read_to_string(self.path()).unwrap();
        assert!(text.contains(old), "{text}");
        fs::write(self.path(), text.replace(old, new)).unwrap();
    }

    pub fn revoke(&self, name: &str) {
        let text = fs::read_to_string(self.path()).unwrap();
        self.edit(text.split("\n\n").find(|it| it.contains(&format!("{name:?}"))).unwrap(), "");
    }
}
