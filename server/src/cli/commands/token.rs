//! `token new` and `token list`.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::cli::output::{self, Format};
use crate::gate::tokens::{self, Written};
use crate::text::escape::{escape, unescape};
use crate::text::small_file::SmallFile;
use crate::text::table::table;

/// Enough of a hash to tell two tokens of one name apart, and to find their entries in the file.
const SHOWN_DIGITS: usize = 12;

#[derive(Subcommand)]
pub(crate) enum Action {
    /// Print a new token, and add its hash to the file. To revoke it, delete its entry there
    New(New),
    /// Print the name, grants and caps of each token in the file. The tokens themselves are not stored
    List {
        /// The tokens file
        #[arg(long, env = "ORDINO_TOKENS", value_name = "FILE")]
        tokens: PathBuf,
    },
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("grant").required(true).multiple(true))]
pub(crate) struct New {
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
}

impl Action {
    pub(super) fn run(self, format: Format) -> Result<()> {
        match self {
            Self::New(new) => make(new, format),
            Self::List { tokens } => list(&tokens, format),
        }
    }
}

fn list(path: &Path, format: Format) -> Result<()> {
    let entries = tokens::parse_as_written(&SmallFile::read(path)?)?;
    if let Format::Json = format {
        return Ok(entries.iter().try_for_each(|(entry, _)| format.say(String::new, || entry))?);
    }
    let rows = entries.iter().map(|(entry, _)| {
        let prefixes = |prefixes: &[String]| {
            or_dash(prefixes.iter().map(|prefix| format!("\"{}\"", shown(prefix))))
        };
        let counts = [
            ("connections", entry.max_connections),
            ("transactions", entry.max_transactions),
            ("watchers", entry.max_watchers),
        ];
        let counts = counts.into_iter().filter_map(|(name, cap)| Some(format!("{name}={}", cap?)));
        let buffered =
            entry.max_buffered.iter().map(|size| format!("buffered={}", escape(size.as_bytes())));
        [
            entry.name.clone(),
            entry.sha256.chars().take(SHOWN_DIGITS).collect(),
            if entry.admin { "yes" } else { "no" }.into(),
            prefixes(&entry.read),
            prefixes(&entry.write),
            or_dash(counts.chain(buffered)),
        ]
    });
    Ok(output::print(&(table(["NAME", "SHA256", "ADMIN", "READ", "WRITE", "CAPS"], rows) + "\n"))?)
}

/// A prefix as it can be typed. The file may hold a control character itself, in place of its escape.
fn shown(prefix: &str) -> String {
    escape(&unescape(prefix).unwrap_or_default())
}

fn or_dash(words: impl Iterator<Item = String>) -> String {
    Some(Vec::from_iter(words).join(" ")).filter(|text| !text.is_empty()).unwrap_or("-".into())
}

fn make(new: New, format: Format) -> Result<()> {
    let New {
        name,
        tokens: path,
        read,
        write,
        admin,
        max_connections,
        max_transactions,
        max_watchers,
        max_buffered,
    } = new;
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
