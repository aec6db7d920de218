//! `postgres://`. All rows are in one table. A read or a write calls a general function, in `read.sql` or
//! `write.sql`. The common cases use quicker functions, in `get.sql` and `shortcut.sql`.

mod arrays;
mod connect;
mod failure;
mod parameters;
mod passfile;
mod pool;
mod settings;
mod settings_check;
mod shortcut;
mod ssl;
mod verifier;

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, Type};

use self::arrays::{Columns, Ranges};
pub use self::connect::Connection;
use self::connect::Connector;
use self::pool::{FIRST_ARGUMENT, Pool};
use self::settings::Settings;
use self::shortcut::Shortcut;
use crate::reconnect::ReadTimeLimit;
use crate::server_url::ServerUrl;
use crate::{Condition, Error, Finding, Key, Namespace, Read, Repository, View, Write, Written};

/// `get.sql` runs a query for each row, so a read of more rows than this uses the general function.
const FEW_ROWS: usize = 6;

pub(crate) struct Postgres {
    pool: Pool,
    read_limit: ReadTimeLimit,
    read: String,
    write: String,
    /// These two are `None` if their functions could not be created.
    get: Option<String>,
    shortcut: Option<String>,
}

/// Connects to a database that holds someone else's data.
pub(crate) async fn connect_to_read(url: &ServerUrl) -> Result<Connection, Error> {
    deadpool::managed::Manager::create(&Connector::new(Settings::new(url)?, None)).await
}

impl Postgres {
    pub(crate) async fn open(url: &ServerUrl, namespace: &Namespace) -> Result<Self, Error> {
        // A namespace has no character that needs escaping.
        let general = concat!(include_str!("read.sql"), include_str!("write.sql"));
        let quick = concat!(include_str!("get.sql"), include_str!("shortcut.sql"));
        let setup = include_str!("schema.sql")
            .replace("{general_functions}", general)
            .replace("{quick_functions}", quick)
            .replace("{view}", include_str!("view.sql"));
        let pool =
            Pool::new(Settings::new(url)?, &setup.replace("{schema}", &namespace.to_string()))?;
        let [get, shortcut] =
            ["get", "shortcut"].map(|it| format!(r#""{namespace}".ordino_{it}_2"#));
        let ask =
            format!("SELECT to_regproc('{get}') IS NOT NULL, to_regproc('{shortcut}') IS NOT NULL");
        let found = pool.read(&ask, &[], 0).await.map_err(Error::with_no_effect)?;
        let exists = |index| found.first().map_or(Ok(false), |row| column::<bool>(row, index));
        if !exists(1)? {
            tracing::warn!(
                "Ordino is slower without the functions {get} and {shortcut}; grant CREATE on the schema for one start"
            );
        }
        let arguments = |count| {
            (2..=count).fold(FIRST_ARGUMENT.to_owned(), |list, number| format!("{list}, ${number}"))
        };
        Ok(Self {
            pool,
            read_limit: ReadTimeLimit::default(),
            get: exists(0)?.then(|| format!("SELECT {get}({})", arguments(5))),
            shortcut: exists(1)?.then(|| format!("SELECT {shortcut}({})", arguments(6))),
            read: format!(r#"SELECT * FROM "{namespace}".ordino_read_1({})"#, arguments(8)),
            write: format!(r#"SELECT unnest("{namespace}".ordino_write_1({}))"#, arguments(10)),
        })
    }

    /// `None` unless `read` asks for only a few rows, each by a get or by a scan of its own.
    async fn try_get(&self, read: &Read) -> Result<Option<View>, Error> {
        let is_few = read.gets.len() + read.scans.len() <= FEW_ROWS
            && read.scans.iter().all(|scan| scan.limit == 1);
        let Some(sql) = self.get.as_ref().filter(|_| is_few) else { return Ok(None) };
        let as_scan = |Key { space, bytes }: &Key| {
            space.scan(1).from(bytes.clone()).before([bytes, &[0][..]].concat()).reverse(true)
        };
        let gets = Vec::from_iter(read.gets.iter().map(as_scan));
        let ranges = Ranges::of(gets.iter().chain(&read.scans));
        let arguments: &[pool::Argument] = &[
            (&i64::from(read.budget), Type::INT8),
            (&ranges.spaces, Type::INT2_ARRAY),
            (&ranges.starts, Type::BYTEA_ARRAY),
            (&ranges.ends, Type::BYTEA_ARRAY),
            (&ranges.reverses, Type::BOOL_ARRAY),
        ];
        let rows =
            self.read_limit.apply(read, |bytes| self.pool.read(sql, arguments, bytes)).await?;
        let row = rows.first().ok_or_else(|| Error::misconfigured("Postgres: no answer"))?;
        let answer = column::<Vec<Option<&[u8]>>>(row, 0)?;
        let mut found = answer.as_chunks().0.iter().map(|[key, value]| {
            key.map(Bytes::copy_from_slice).zip(value.map(Bytes::copy_from_slice))
        });
        let values =
            found.by_ref().take(gets.len()).map(|row| row.map(|(_, value)| value)).collect();
        let pages = read.scans.iter().map(|_| Vec::from_iter(found.next().flatten()));
        Ok(Some(read.answer(values, pages.collect())))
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
        if let Some(view) = self.try_get(&read).await? {
            return Ok(view);
        }
        let gets = Columns::of(read.gets.iter().map(|key| (key, None)));
        let scans = Ranges::of(&read.scans);
        let arguments: &[pool::Argument] = &[
            (&i64::from(read.budget), Type::INT8),
            (&gets.spaces, Type::INT2_ARRAY),
            (&gets.keys, Type::BYTEA_ARRAY),
            (&scans.spaces, Type::INT2_ARRAY),
            (&scans.starts, Type::BYTEA_ARRAY),
            (&scans.ends, Type::BYTEA_ARRAY),
            (&scans.reverses, Type::BOOL_ARRAY),
            (&scans.limits, Type::INT8_ARRAY),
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

    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        settings_check::check(&self.pool, self.shortcut.is_some()).await
    }
}

fn column<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Result<T, Error> {
    row.try_get(index)
        .map_err(|error| Error::misconfigured(format_args!("an unexpected answer: {error}")))
}
