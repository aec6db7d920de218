//! `postgres://`. All rows are in one table. A read or a write calls a general function in
//! `schema.sql`. The common cases use quicker functions, in `get.sql` and `shortcut.sql`.

mod connect;
mod failure;
mod parameters;
mod passfile;
mod pool;
mod settings;
mod shortcut;
mod ssl;
mod verifier;

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, Type};

use self::pool::{FIRST_ARGUMENT, Pool};
use self::settings::Settings;
use self::shortcut::Shortcut;
use crate::reconnect::ReadTimeLimit;
use crate::server_url::ServerUrl;
use crate::{Condition, Error, Key, Namespace, Read, Repository, View, Write, Written};

/// `get.sql` runs a query for each row, so a read with more gets than this uses the general function.
const FEW_GETS: usize = 5;
/// Above every key, for a scan with no end.
static NO_END: [u8; Key::MAX_BYTES + 1] = [0xff; _];

pub(crate) struct Postgres {
    pool: Pool,
    read_limit: ReadTimeLimit,
    read: String,
    write: String,
    /// These two are `None` if their functions could not be created.
    get: Option<String>,
    shortcut: Option<String>,
}

impl Postgres {
    pub(crate) async fn open(url: &ServerUrl, namespace: &Namespace) -> Result<Self, Error> {
        // A namespace has no character that needs escaping.
        let setup = concat!(
            include_str!("schema.sql"),
            include_str!("get.sql"),
            include_str!("shortcut.sql")
        );
        let pool =
            Pool::new(Settings::new(url)?, &setup.replace("{schema}", &namespace.to_string()))?;
        let [get, shortcut] =
            ["get", "shortcut"].map(|it| format!(r#""{namespace}".ordino_{it}_1"#));
        let ask =
            format!("SELECT to_regproc('{get}') IS NOT NULL, to_regproc('{shortcut}') IS NOT NULL");
        let found = pool.read(&ask, &[], 0).await.map_err(Error::with_no_effect)?;
        let exists = |index| found.first().map_or(Ok(false), |row| column::<bool>(row, index));
        let arguments = |count| {
            (2..=count).fold(FIRST_ARGUMENT.to_owned(), |list, number| format!("{list}, ${number}"))
        };
        Ok(Self {
            pool,
            read_limit: ReadTimeLimit::default(),
            get: exists(0)?.then(|| format!("SELECT {get}({})", arguments(3))),
            shortcut: exists(1)?.then(|| format!("SELECT {shortcut}({})", arguments(6))),
            read: format!(r#"SELECT * FROM "{namespace}".ordino_read_1({})"#, arguments(8)),
            write: format!(r#"SELECT unnest("{namespace}".ordino_write_1({}))"#, arguments(10)),
        })
    }

    /// `None` if `read` is not a few gets.
    async fn try_get(&self, read: &Read, gets: &Columns<'_>) -> Result<Option<View>, Error> {
        let is_few = read.scans.is_empty() && read.gets.len() <= FEW_GETS;
        let Some(sql) = self.get.as_ref().filter(|_| is_few) else { return Ok(None) };
        let arguments: &[pool::Argument] = &[
            (&i64::from(read.budget), Type::INT8),
            (&gets.spaces, Type::INT2_ARRAY),
            (&gets.keys, Type::BYTEA_ARRAY),
        ];
        let rows =
            self.read_limit.apply(read, |bytes| self.pool.read(sql, arguments, bytes)).await?;
        let row = rows.first().ok_or_else(|| Error::misconfigured("Postgres: no answer"))?;
        let values = column::<Vec<Option<&[u8]>>>(row, 0)?.into_iter();
        Ok(Some(read.answer(values.map(|it| it.map(Bytes::copy_from_slice)).collect(), Vec::new())))
    }

    /// Returns whether it made the write. If not, nothing has changed.
    async fn try_shortcut(&self, write: &Write) -> Result<bool, Error> {
        let Some((sql, shortcut)) = self.shortcut.as_ref().zip(Shortcut::of(write)) else {
            return Ok(false);
        };
        let arguments: &[pool::Argument] = &[
            (&shortcut.verbs, Type::TEXT_ARRAY),
            (&shortcut.ends, Type::INT4_ARRAY),
            (&shortcut.rows.spaces, Type::INT2_ARRAY),
            (&shortcut.rows.keys, Type::BYTEA_ARRAY),
            (&shortcut.rows.values, Type::BYTEA_ARRAY),
            (&shortcut.must_equal, Type::BYTEA_ARRAY),
        ];
        let rows = self.pool.write(sql, arguments, write.bytes()).await?;
        let applied = rows.first().and_then(|row| row.try_get(0).ok());
        applied.ok_or_else(|| Error::uncertain("Postgres: an unexpected answer"))
    }
}

#[async_trait]
impl Repository for Postgres {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let gets = Columns::of(read.gets.iter().map(|key| (key, None)));
        if let Some(view) = self.try_get(&read, &gets).await? {
            return Ok(view);
        }
        let (mut spaces, mut starts, mut ends) = (Vec::new(), Vec::new(), Vec::new());
        let (mut reverses, mut limits) = (Vec::new(), Vec::new());
        for scan in &read.scans {
            spaces.push(i16::from(scan.space.id()));
            starts.push(&scan.start[..]);
            ends.push(scan.end.as_deref().unwrap_or(&NO_END));
            reverses.push(scan.reverse);
            limits.push(i64::from(scan.limit));
        }
        let arguments: &[pool::Argument] = &[
            (&i64::from(read.budget), Type::INT8),
            (&gets.spaces, Type::INT2_ARRAY),
            (&gets.keys, Type::BYTEA_ARRAY),
            (&spaces, Type::INT2_ARRAY),
            (&starts, Type::BYTEA_ARRAY),
            (&ends, Type::BYTEA_ARRAY),
            (&reverses, Type::BOOL_ARRAY),
            (&limits, Type::INT8_ARRAY),
        ];
        let (mut values, mut pages) = (Vec::new(), vec![Vec::new(); read.scans.len()]);
        let rows =
            self.read_limit.apply(&read, |bytes| self.pool.read(&self.read, arguments, bytes));
        for row in rows.await? {
            let bytes =
                |index| Ok(column::<Option<&[u8]>>(&row, index)?.map(Bytes::copy_from_slice));
            let scan = usize::try_from(column::<i32>(&row, 0)? - 1).ok();
            match scan.and_then(|scan| pages.get_mut(scan)) {
                Some(page) => page.extend(bytes(1)?.zip(bytes(2)?)),
                None => values.push(bytes(2)?),
            }
        }
        Ok(read.answer(values, pages))
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        if self.try_shortcut(&write).await? {
            return Ok(Written::Applied);
        }
        let mut first: BTreeMap<_, _> =
            write.changes.iter().map(|(key, to)| (key, to.as_deref())).collect();
        let mut late: BTreeMap<_, _> =
            first.iter().filter(|(_, to)| to.is_none()).map(|(key, _)| (*key, None)).collect();
        for guard in &write.guards {
            first.insert(&guard.key, None);
            match write.changes.get(&guard.key) {
                Some(to) => late.insert(&guard.key, to.as_deref()),
                // Delete the placeholder row that was inserted to lock the absent key.
                None if guard.condition == Condition::Absent => late.insert(&guard.key, None),
                None => None,
            };
        }
        let guards = Columns::of(write.guards.iter().map(|guard| match &guard.condition {
            Condition::Equals(value) => (&guard.key, Some(&value[..])),
            _ => (&guard.key, None),
        }));
        let must_exist: Vec<_> =
            write.guards.iter().map(|guard| guard.condition != Condition::Absent).collect();
        let (first, late) = (Columns::of(first), Columns::of(late));
        let arguments: &[pool::Argument] = &[
            (&first.spaces, Type::INT2_ARRAY),
            (&first.keys, Type::BYTEA_ARRAY),
            (&first.values, Type::BYTEA_ARRAY),
            (&guards.spaces, Type::INT2_ARRAY),
            (&guards.keys, Type::BYTEA_ARRAY),
            (&must_exist, Type::BOOL_ARRAY),
            (&guards.values, Type::BYTEA_ARRAY),
            (&late.spaces, Type::INT2_ARRAY),
            (&late.keys, Type::BYTEA_ARRAY),
            (&late.values, Type::BYTEA_ARRAY),
        ];
        let rows = self.pool.write(&self.write, arguments, write.bytes()).await?;
        let failed = rows.iter().map(|row| column::<i64>(row, 0).map(|index| index as usize));
        failed.collect::<Result<_, _>>().map(Written::unless)
    }
}

/// Rows, as the arrays that `unnest` turns back into rows.
#[derive(Default)]
struct Columns<'a> {
    spaces: Vec<i16>,
    keys: Vec<&'a [u8]>,
    values: Vec<Option<&'a [u8]>>,
}

impl<'a> Columns<'a> {
    fn of(rows: impl IntoIterator<Item = (&'a Key, Option<&'a [u8]>)>) -> Self {
        let mut columns = Self::default();
        for (key, value) in rows {
            columns.spaces.push(key.space.id().into());
            columns.keys.push(&key.bytes);
            columns.values.push(value);
        }
        columns
    }
}

fn column<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Result<T, Error> {
    row.try_get(index)
        .map_err(|error| Error::misconfigured(format_args!("an unexpected answer: {error}")))
}
