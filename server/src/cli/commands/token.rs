//! `token new`.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Subcommand;
use serde_json::json;

use crate::cli::output::Format;
use crate::gate::tokens::{self, Written};
use crate::text::small_file::SmallFile;

#[derive(Subcommand)]
pub(crate) enum Action {
    /// Print a new token, and add its hash to the file. To revoke it, delete its entry there
    #[command(group = clap::ArgGroup::new("grant").required(true).multiple(true))]
    New {
        /// Who the token is for. A token that replaces another token should have the same name
        name: String,
        /// The tokens file. It is created if it does not exist
        #[arg(long, env = "ORDINO_TOKENS", value_name = "FILE")]
        tokens: PathBuf,
        /// Allow reading the keys that start with this prefix; "" means all keys. May be repeated
        #[arg(long, value_name = "PREFIX", group = "grant")]
        read: Vec<String>,
        /// Allow reading and writing the keys that start with this prefix; "" means all keys. May be repeated
        #[arg(long, value_name = "PREFIX", group = "grant")]
        write: Vec<String>,
        /// Allow seeing the status, backing up every key, and using an `ordino store`
        #[arg(long, group = "grant")]
        admin: bool,
        /// The cap on the token's connections to each server [default: only the server's cap]
        #[arg(long, value_name = "COUNT")]
        max_connections: Option<u32>,
        /// The cap on the token's open transactions on each server [default: only the server's cap]
        #[arg(long, value_name = "COUNT")]
        max_transactions: Option<u32>,
        /// The cap on the token's watches on each server [default: only the server's cap]
        #[arg(long, value_name = "COUNT")]
        max_watchers: Option<u32>,
        /// The cap on memory for the token's requests, answers and open transactions on each server [default:
        /// only the server's cap]
        #[arg(long, value_name = "SIZE")]
        max_buffered: Option<String>,
    },
}

pub(super) fn run(action: Action, format: Format) -> Result<()> {
    let Action::New {
        name,
        tokens: path,
        read,
        write,
        admin,
        max_connections,
        max_transactions,
        max_watchers,
        max_buffered,
    } = action;
    let (token, sha256) = tokens::generate();
    let entry = Written {
        name,
        read,
        write,
        admin,
        max_connections,
        max_transactions,
        max_watchers,
        max_buffered,
        sha256,
    };
    entry.check().map_err(|why| anyhow!(why))?;
    append(&path, &format!("[[token]]\n{}", toml::to_string(&entry)?))
        .context("no token was made")?;
    let printed = format.say(|| token.clone(), || json!({ "name": entry.name, "token": token }));
    printed.context("the token is lost; delete its entry from the file")
}

/// Appends in place, so that the file keeps its owner, its mode, its comments and any mount of it.
fn append(path: &Path, entry: &str) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    let opened = OpenOptions::new().append(true).create(true).mode(0o644).open(path);
    let mut out = opened.with_context(cannot_write)?;
    out.lock().with_context(cannot_write)?;

    let mut file = SmallFile::read(path)?;
    tokens::parse(&file)?;
    let is_utf8 = str::from_utf8(&file.bytes).is_ok_and(|text| !text.contains('\0'));
    ensure!(is_utf8, "{file} is UTF-16; save it as UTF-8");
    let gap = match file.bytes.last() {
        None => "",
        Some(b'\n') => "\n",
        Some(_) => "\n\n",
    };
    let (old_length, added) = (file.bytes.len() as u64, [gap, entry].concat());
    file.bytes.extend(added.bytes());
    // Check the result before writing. Appending would break a file that lists its tokens as one inline
    // array, or that is near the size limit.
    tokens::parse(&file.checked()?).with_context(cannot_write)?;
    let written = out.write_all(added.as_bytes()).and_then(|()| out.sync_all());
    written.inspect_err(|_| drop(out.set_len(old_length))).with_context(cannot_write)
}
