//! Takes the fields out of a request's JSON objects or its query, and refuses any that are left over. A misspelt
//! condition must not be ignored.

use std::str::FromStr;

use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde_json::value::RawValue;

use crate::text::escape::excerpt;
use crate::text::jsonl::{self, Object};

pub(super) type Parsed<T> = Result<T, String>;

pub(super) struct Fields<'a>(Vec<(String, Field<'a>)>);

enum Field<'a> {
    Json(&'a RawValue),
    /// A parameter of a query.
    Plain(Bytes),
}

impl<'a> Fields<'a> {
    /// Lets `take` take fields from the JSON object `json`.
    pub(super) fn of<T>(json: &'a str, take: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        // The parser's own message would quote the whole of a string.
        if !json.trim_start().starts_with('{') {
            return Err("this is not a JSON object".into());
        }
        let Object(fields) =
            serde_json::from_str(json).map_err(|why| format!("this is not valid JSON: {why}"))?;
        Self(fields.into_iter().map(|(name, it)| (name, Field::Json(it))).collect()).finish(take)
    }

    pub(super) fn of_query<T>(query: &str, take: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let decode = |text: &str| Vec::from_iter(percent_decode_str(&text.replace('+', " ")));
        let fields = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, "true"));
            (String::from_utf8_lossy(&decode(name)).into(), Field::Plain(decode(value).into()))
        });
        Self(fields.collect()).finish(take)
    }

    fn finish<T>(mut self, take: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let taken = take(&mut self)?;
        match self.0.first() {
            Some((name, _)) => {
                Err(format!("the field {} is unknown here, or is repeated", excerpt(name)))
            }
            None => Ok(taken),
        }
    }

    fn take(&mut self, name: &str) -> Option<Field<'a>> {
        let place = self.0.iter().position(|(found, _)| found == name)?;
        Some(self.0.remove(place).1)
    }

    /// Takes the field if it is null, and returns whether it was.
    pub(super) fn is_null(&mut self, name: &str) -> bool {
        let is_null = |(found, field): &(String, Field)| {
            found == name && matches!(field, Field::Json(json) if json.get() == "null")
        };
        self.0.iter().position(is_null).map(|place| self.0.remove(place)).is_some()
    }

    /// The bytes of the field `name`, or of `name_base64`.
    pub(super) fn optional_bytes(&mut self, name: &str) -> Parsed<Option<Bytes>> {
        let base64 = self.parse(&format!("{name}_base64"))?;
        match self.take(name) {
            None if base64.is_none() => Ok(None),
            None => jsonl::bytes(name, None, base64).map(Some),
            Some(Field::Json(json)) if json.get() == "null" => Err(format!("{name} is null")),
            Some(Field::Json(json)) => jsonl::bytes(name, Some(json), base64).map(Some),
            Some(Field::Plain(bytes)) if base64.is_none() => Ok(Some(bytes)),
            Some(Field::Plain(_)) => Err(format!("there are both {name} and {name}_base64")),
        }
    }

    pub(super) fn bytes(&mut self, name: &str) -> Parsed<Bytes> {
        self.optional_bytes(name)?.ok_or_else(|| format!("there is no {name} field"))
    }

    /// A number, a Boolean or a text. A number may be in a string, because JavaScript would round a large one.
    pub(super) fn parse<T: FromStr<Err: std::fmt::Display>>(
        &mut self,
        name: &str,
    ) -> Parsed<Option<T>> {
        let bytes = match self.take(name) {
            None => return Ok(None),
            // JavaScript writes a number that is not valid as null, and a bound must not vanish that way.
            Some(Field::Json(json)) if json.get() == "null" => {
                return Err(format!("{name} is null"));
            }
            Some(Field::Json(json)) => jsonl::bytes(name, Some(json), None)?,
            Some(Field::Plain(bytes)) => bytes,
        };
        let text = String::from_utf8_lossy(&bytes);
        text.parse().map(Some).map_err(|why| format!("{name}: {why}, in {}", excerpt(&text)))
    }

    pub(super) fn required<T: FromStr<Err: std::fmt::Display>>(&mut self, name: &str) -> Parsed<T> {
        self.parse(name)?.ok_or_else(|| format!("there is no {name} field"))
    }

    /// Parses each element of an array, which may be absent.
    pub(super) fn list<T>(
        &mut self,
        name: &str,
        parse: impl Fn(&'a RawValue) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        let Some(Field::Json(json)) = self.take(name) else { return Ok(Vec::new()) };
        if !json.get().starts_with(['[', 'n']) {
            return Err(format!("{name} must be an array"));
        }
        let elements: Option<Vec<&RawValue>> =
            serde_json::from_str(json.get()).map_err(|error| error.to_string())?;
        let parse = |(place, json)| parse(json).map_err(|why| format!("{name}[{place}]: {why}"));
        elements.into_iter().flatten().enumerate().map(parse).collect()
    }
}
