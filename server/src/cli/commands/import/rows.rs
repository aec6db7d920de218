//! From a row with named cells to a key and a value. CSV, JSON and Postgres all give such rows.

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, ValueEnum};
use serde_json::value::RawValue;

use super::source::Entry;
use super::template::Template;
use crate::text::escape::excerpt;
use crate::text::json;
use crate::text::jsonl::Object;

/// How many of a row's names an error lists.
const LISTED: usize = 20;

#[derive(Args)]
#[command(next_help_heading = "Rows")]
pub(super) struct RowOptions {
    /// How to make each row's key from its columns, such as 'users/{id}'. From Redis, {key} is the key there.
    /// Without this, a file must have lines such as {"key": "a", "value": "b"}
    #[arg(long, value_name = "TEMPLATE", value_parser = Template::parse)]
    pub(super) key: Option<Template>,
    /// Store only this column [default: the whole row, as a JSON object]
    #[arg(long, value_name = "COLUMN", requires = "key", conflicts_with = "types")]
    value: Option<String>,
    /// Store a column's text as a number, a boolean or json, as in --type age=number. An empty cell becomes null
    #[arg(long = "type", value_name = "COLUMN=TYPE", requires = "key", value_parser = typed_column)]
    types: Vec<(String, Type)>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Type {
    Number,
    Boolean,
    Json,
}

fn typed_column(text: &str) -> Result<(String, Type), &'static str> {
    let typed = text
        .rsplit_once('=')
        .and_then(|(name, kind)| Some((name.into(), Type::from_str(kind, true).ok()?)));
    typed.ok_or("write COLUMN=number, COLUMN=boolean or COLUMN=json")
}

impl RowOptions {
    pub(super) fn shape(self) -> Result<Shape> {
        let key = self.key.context("say how to make the keys, as in --key 'users/{id}'")?;
        Ok(Shape { key, value: self.value, types: self.types })
    }
}

/// What to make of each row.
pub(super) struct Shape {
    key: Template,
    value: Option<String>,
    types: Vec<(String, Type)>,
}

pub(super) enum Cell<'a> {
    Text(&'a str),
    Json(&'a RawValue),
}

impl Cell<'_> {
    fn is_null(&self) -> bool {
        matches!(self, Self::Json(json) if json.get() == "null")
    }

    /// A string's content, or the JSON of any other value.
    fn text(&self) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Text(text) => text.as_bytes().into(),
            Self::Json(json) if json.get().starts_with('"') => {
                let text = serde_json::from_str::<String>(json.get());
                text.map_err(|_| anyhow!("a string has half of a surrogate pair"))?.into()
            }
            Self::Json(json) => json::compact(json.get()),
        })
    }

    fn to_json(&self, name: &str, wanted: Option<Type>) -> Result<Vec<u8>> {
        let wanted = match (self, wanted) {
            (Self::Text(text), None) => return Ok(serde_json::to_vec(text)?),
            (Self::Json(json), None) => return Ok(json::compact(json.get())),
            (_, Some(wanted)) => wanted,
        };
        let text = String::from_utf8(self.text()?)?;
        let (text, is_json) = (text.trim(), json::is_valid(text.trim().as_bytes()));
        let is_boolean = ["true", "false"].iter().any(|word| text.eq_ignore_ascii_case(word));
        let expected = match wanted {
            _ if text.is_empty() || self.is_null() => return Ok(b"null".into()),
            Type::Number
                if is_json && text.starts_with(|c: char| c == '-' || c.is_ascii_digit()) =>
            {
                return Ok(text.into());
            }
            Type::Boolean if is_boolean => return Ok(text.to_ascii_lowercase().into()),
            Type::Json if is_json => return Ok(json::compact(text)),
            Type::Number => "a number such as -1234.5",
            Type::Boolean => "true or false",
            Type::Json => "JSON",
        };
        bail!(
            "the column {name:?} holds {}, which is not {expected}; mend it, or leave out its --type",
            excerpt(text)
        )
    }
}

impl Shape {
    /// The columns that the options name. Those of the key come first.
    pub(super) fn columns(&self) -> impl Iterator<Item = &str> {
        let typed = self.types.iter().map(|(name, _)| &**name);
        self.key_columns().chain(self.value.as_deref()).chain(typed)
    }

    pub(super) fn key_columns(&self) -> impl Iterator<Item = &str> {
        self.key.columns()
    }

    /// The entry for a row that is a JSON object.
    pub(super) fn entry_of_json(&self, row: &str, place: u64) -> Result<Entry> {
        let Object(fields) =
            serde_json::from_str(row).map_err(|_| anyhow!("it is not an object"))?;
        check_names(fields.iter().map(|(name, _)| &**name))?;
        self.entry(
            &Vec::from_iter(fields.iter().map(|(name, it)| (&**name, Cell::Json(it)))),
            place,
        )
    }

    pub(super) fn entry(&self, row: &[(&str, Cell)], place: u64) -> Result<Entry> {
        let cell = |name: &str| {
            let (_, cell) = (row.iter().find(|(found, _)| *found == name))
                .ok_or_else(|| no_such_column(name, row.iter().map(|(name, _)| *name)))?;
            ensure!(
                !cell.is_null(),
                "the column {name:?} is null; give it a value, or leave the row out"
            );
            Ok(cell)
        };
        let key = self.key.fill(|name| {
            let cell = cell(name)?;
            let is_nested = matches!(cell, Cell::Json(json) if json.get().starts_with(['{', '[']));
            ensure!(
                !is_nested,
                "the column {name:?} holds an object or an array, which cannot be in a key"
            );
            let text = cell.text()?;
            ensure!(
                !text.trim_ascii().is_empty(),
                "the column {name:?} is empty, and the key needs it"
            );
            Ok(text)
        })?;
        // A misspelt name would otherwise leave its column as text.
        if let Some((name, _)) =
            self.types.iter().find(|(name, _)| row.iter().all(|(it, _)| it != name))
        {
            return Err(no_such_column(name, row.iter().map(|(name, _)| *name)));
        }
        let value = match &self.value {
            Some(name) => cell(name)?.text()?,
            None => self.object(row)?,
        };
        ordino_node::internals::check_write(&key, Some(&value))?;
        Ok(Entry { key, value: value.into(), ttl: None, place })
    }

    fn object(&self, row: &[(&str, Cell)]) -> Result<Vec<u8>> {
        let mut object = Vec::new();
        for (name, cell) in row {
            object.push(if object.is_empty() { b'{' } else { b',' });
            serde_json::to_writer(&mut object, name)?;
            object.push(b':');
            let wanted = self.types.iter().find(|(typed, _)| typed == name).map(|(_, it)| *it);
            object.extend(cell.to_json(name, wanted)?);
        }
        object.push(b'}');
        Ok(object)
    }
}

/// Refuses a name that comes twice, because a reader of the JSON would keep only one of its cells.
pub(super) fn check_names<'a>(names: impl Iterator<Item = &'a str>) -> Result<()> {
    let mut names = Vec::from_iter(names);
    names.sort_unstable();
    match names.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => bail!("two columns are named {}", excerpt(pair[0])),
        None => Ok(()),
    }
}

pub(super) fn no_such_column<'a>(
    name: &str,
    names: impl Iterator<Item = &'a str>,
) -> anyhow::Error {
    let names = Vec::from_iter(names.take(LISTED).map(excerpt));
    anyhow!("there is no column {name:?}; the columns are [{}]", names.join(", "))
}
