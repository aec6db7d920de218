//! The file that `--config` names. Its keys are the flags, with `_` for `-`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Arg, Command};
use toml::de::{DeTable, DeValue};

use crate::lines::Lines;

/// A larger file is some other file.
const FILE_BYTES: u64 = 1 << 20;

/// Settings by name, as they would be typed after their flags.
pub(crate) type Values = BTreeMap<String, String>;

/// Reads the file, and checks each value with the flag of the same name in `known`.
pub(crate) fn read(path: &Path, known: &[Arg]) -> Result<Values> {
    SmallFile::read(path)?.parse(|text| parse(text, known))
}

/// A file of settings, tokens or certificates. It prints as its path.
#[derive(Clone, PartialEq)]
pub(crate) struct SmallFile {
    pub(crate) path: PathBuf,
    pub(crate) bytes: Vec<u8>,
}

impl SmallFile {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|it| it.take(FILE_BYTES + 1).read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read {}", path.display()))?;
        Self { path: path.into(), bytes }.checked()
    }

    pub(crate) fn checked(self) -> Result<Self> {
        let is_small = self.bytes.len() as u64 <= FILE_BYTES;
        ensure!(is_small, "{self} is over 1 MiB, too large for a config file");
        Ok(self)
    }

    /// Parses it as text, however that was saved.
    pub(crate) fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, Mistake>) -> Result<T> {
        let parsed = decode(&self.bytes).and_then(|text| parse(&text));
        parsed.map_err(|Mistake { line, what }| anyhow!("{self}, line {line}: {what}"))
    }
}

impl std::fmt::Display for SmallFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.display().fmt(f)
    }
}

/// `what` never quotes the line, which may hold a password.
pub(crate) struct Mistake {
    line: usize,
    what: String,
}

impl Mistake {
    pub(crate) fn at(text: &str, offset: usize, what: impl Into<String>) -> Self {
        Self {
            line: 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count(),
            what: what.into(),
        }
    }
}

fn decode(bytes: &[u8]) -> Result<String, Mistake> {
    Lines::new(bytes, usize::MAX).try_fold(String::new(), |text, line| match line {
        Ok(line) => Ok(text + &line + "\n"),
        Err(error) => Err(Mistake::at(&text, text.len(), error.to_string())),
    })
}

fn parse(text: &str, known: &[Arg]) -> Result<Values, Mistake> {
    let table = DeTable::parse(text).map_err(|error| {
        let what = format!("{}; a line reads like cache_size = \"512MiB\"", error.message());
        Mistake::at(text, error.span().map_or(0, |span| span.start), what)
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let mut values = Values::new();
    for (key, value) in entries {
        let mistake = |what| Mistake::at(text, key.span().start, what);
        let name = key.get_ref().replace('-', "_");
        let value = match value.get_ref() {
            DeValue::Table(_) => {
                return Err(mistake(
                    "there are no sections; put every key at the top level".into(),
                ));
            }
            DeValue::String(text) => Some(text.to_string()),
            DeValue::Integer(number) => {
                i64::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string())
            }
            DeValue::Boolean(flag) => Some(flag.to_string()),
            _ => None,
        };
        let flag = known
            .iter()
            .find(|flag| *flag.get_id() == *name)
            .ok_or_else(|| mistake(unknown(&name, known)))?;
        let value = value.ok_or_else(|| {
            mistake(format!("{name} takes a string, a whole number, true or false"))
        })?;
        check(flag, &value).map_err(|why| mistake(format!("bad value for {name}: {why}")))?;
        if values.insert(name.clone(), value).is_some() {
            return Err(mistake(format!("{name} is set twice")));
        }
    }
    Ok(values)
}

fn unknown(name: &str, known: &[Arg]) -> String {
    let likeness = |known: &&str| strsim::jaro_winkler(&name.to_lowercase(), known);
    let nearest = known
        .iter()
        .map(|flag| flag.get_id().as_str())
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    format!("unknown key {name:?}; the nearest is {}", nearest.unwrap_or_default())
}

fn check(flag: &Arg, value: &str) -> Result<(), String> {
    if flag.get_id() == "repository" {
        return value
            .parse::<ordino_repository::Location>()
            .map(drop)
            .map_err(|error| error.to_string());
    }
    let alone = Command::new("")
        .arg(Arg::new("it").long("it").value_parser(flag.get_value_parser().clone()));
    alone.try_get_matches_from(["", &format!("--it={value}")]).map(drop).map_err(|error| {
        let choices: Vec<_> =
            flag.get_possible_values().iter().map(|choice| choice.get_name().to_owned()).collect();
        std::error::Error::source(&error)
            .map_or_else(|| format!("write {}", choices.join(" or ")), ToString::to_string)
    })
}
