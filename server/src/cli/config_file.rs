//! The file that `--config` names. Its keys are the flags, with `_` for `-`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use clap::{Arg, Command};
use toml::de::{DeTable, DeValue};

use crate::text::small_file::{LineError, SmallFile};

/// Settings by name, as they would be typed after their flags.
pub(crate) type Values = BTreeMap<String, String>;

/// Reads the file, and checks each value with the flag of the same name in `known`.
pub(crate) fn read(path: &Path, known: &[Arg]) -> Result<Values> {
    SmallFile::read(path)?.parse(|text| parse(text, known))
}

fn parse(text: &str, known: &[Arg]) -> Result<Values, LineError> {
    let table = DeTable::parse(text).map_err(|error| {
        let what = format!("{}; a line reads like cache_size = \"512MiB\"", error.message());
        LineError::at(text, error.span().map_or(0, |span| span.start), what)
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let mut values = Values::new();
    for (key, value) in entries {
        let mistake = |what| LineError::at(text, key.span().start, what);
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
