//! Postgres, used directly: a table with an integer key, prepared statements, and pipelining.

use anyhow::{Result, ensure};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls, Statement};

use super::{Key, Row, Scans, Session, System, added};

#[derive(Clone)]
pub struct Postgres {
    url: String,
    table: String,
    /// Whether to make all of a transaction's reads in one `ANY()` query.
    pub batched: bool,
}

impl Postgres {
    pub async fn new(url: &str) -> Result<Self> {
        let table = format!("ordino_bench_{:08x}", rand::random::<u32>());
        let postgres = Self { url: url.into(), table, batched: true };
        // The fillfactor leaves free space on each page, so that an update need not touch the index.
        postgres
            .run("CREATE TABLE {} (key integer PRIMARY KEY, value bytea) WITH (fillfactor = 80)")
            .await?;
        Ok(postgres)
    }

    pub async fn remove(self) -> Result<()> {
        self.run("DROP TABLE {}").await
    }

    /// Runs `sql`, with `{}` replaced by the table's name.
    pub async fn run(&self, sql: &str) -> Result<()> {
        Ok(connect(&self.url).await?.batch_execute(&sql.replace("{}", &self.table)).await?)
    }

    /// Opens a connection, and prepares these statements, with `{}` replaced by the table's name.
    pub async fn prepare<const COUNT: usize>(
        &self,
        sql: [&str; COUNT],
    ) -> Result<(Client, [Statement; COUNT])> {
        let (client, mut statements) = (connect(&self.url).await?, Vec::new());
        // A sequential scan of a small table would make every transaction conflict with every
        // other transaction.
        client
            .batch_execute(
                "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET jit = off",
            )
            .await?;
        for sql in sql {
            statements.push(client.prepare(&sql.replace("{}", &self.table)).await?);
        }
        Ok((client, std::array::from_fn(|place| statements[place].clone())))
    }
}

pub async fn connect(url: &str) -> Result<Client> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

impl System for Postgres {
    type Session = PostgresSession;

    async fn session(&self, _: usize) -> Result<PostgresSession> {
        let statements = self.prepare([
            "BEGIN ISOLATION LEVEL SERIALIZABLE",
            "COMMIT",
            "SELECT value FROM {} WHERE key = $1",
            "SELECT key, value FROM {} WHERE key = ANY($1)",
            "SELECT value FROM {} WHERE key >= $1 ORDER BY key LIMIT $2",
            "UPDATE {} SET value = $2 WHERE key = $1",
            "INSERT INTO {} SELECT * FROM unnest($1::integer[], $2::bytea[]) \
             ON CONFLICT (key) DO UPDATE SET value = excluded.value",
        ]);
        let (client, [begin, commit, get, get_many, scan, update, upsert]) = statements.await?;
        Ok(PostgresSession {
            client,
            batched: self.batched,
            begin,
            commit,
            get,
            get_many,
            scan,
            update,
            upsert,
        })
    }
}

pub struct PostgresSession {
    client: Client,
    batched: bool,
    begin: Statement,
    commit: Statement,
    get: Statement,
    get_many: Statement,
    scan: Statement,
    update: Statement,
    upsert: Statement,
}

/// The rows found, in the order of their keys.
struct Found(Vec<tokio_postgres::Row>);

impl Found {
    fn value(&self, key: Key) -> Option<&[u8]> {
        let place = self.0.binary_search_by_key(&(key as i32), |row| row.get(0)).ok()?;
        self.0[place].get(1)
    }
}

impl PostgresSession {
    async fn get_many(
        &self,
        keys: impl Iterator<Item = Key>,
    ) -> Result<Found, tokio_postgres::Error> {
        let keys: Vec<_> = keys.map(|key| key as i32).collect();
        let mut rows = self.client.query(&self.get_many, &[&keys]).await?;
        rows.sort_by_cached_key(|row| row.get::<_, i32>(0));
        Ok(Found(rows))
    }

    /// Makes one attempt in two round trips: the begin with the read, and then the writes with the commit.
    async fn try_add(&self, changes: &[(Key, i64)]) -> Result<()> {
        let client = &self.client;
        let read = self.get_many(changes.iter().map(|(key, _)| *key));
        let (begun, found) = futures::join!(client.execute(&self.begin, &[]), read);
        if found.is_err() {
            client.batch_execute("ROLLBACK").await?;
        }
        let found = begun.and(found)?;
        let mut rows = Vec::new();
        for &(key, change) in changes {
            rows.push((key as i32, added(found.value(key), change)?));
        }
        // Every transaction updates its rows in key order, so that no two transactions deadlock.
        rows.sort();
        let update =
            async |(key, value): &(i32, Vec<u8>)| client.execute(&self.update, &[key, value]).await;
        let updates = futures::future::join_all(rows.iter().map(update));
        let (updated, committed) = futures::join!(updates, client.execute(&self.commit, &[]));
        updated.into_iter().chain([committed]).try_for_each(|done| done.map(drop))?;
        Ok(())
    }
}

impl Session for PostgresSession {
    async fn read_write(
        &mut self,
        keys: &[Key],
        mut see: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
        rows: &[Row],
    ) -> Result<u64> {
        if self.batched && keys.len() > 1 {
            let found = self.get_many(keys.iter().copied()).await?;
            keys.iter().try_for_each(|&key| see(key, found.value(key)))?;
        } else {
            for &key in keys {
                let row = self.client.query_opt(&self.get, &[&(key as i32)]).await?;
                see(key, row.as_ref().map(|row| row.get(0)))?;
            }
        }
        match rows {
            [(key, value)] => {
                let updated = self.client.execute(&self.update, &[&(*key as i32), value]).await?;
                ensure!(updated == 1, "key {key} is missing");
                Ok(0)
            }
            [] => Ok(0),
            _ => self.insert(rows).await,
        }
    }

    async fn insert(&mut self, rows: &[Row]) -> Result<u64> {
        let sorted: std::collections::BTreeMap<_, _> =
            rows.iter().map(|(key, value)| (*key as i32, value)).collect();
        let (keys, values): (Vec<_>, Vec<_>) = sorted.into_iter().unzip();
        self.client.execute(&self.upsert, &[&keys, &values]).await?;
        Ok(0)
    }

    async fn add(&mut self, changes: &[(Key, i64)]) -> Result<u64> {
        let mut aborts = 0;
        while let Err(error) = self.try_add(changes).await {
            let code = error.downcast_ref().and_then(tokio_postgres::Error::code);
            if code != Some(&SqlState::T_R_SERIALIZATION_FAILURE) {
                return Err(error);
            }
            aborts += 1;
        }
        Ok(aborts)
    }
}

impl Scans for PostgresSession {
    async fn scan(&mut self, start: Key, limit: usize) -> Result<Vec<Vec<u8>>> {
        let rows = self.client.query(&self.scan, &[&(start as i32), &(limit as i64)]).await?;
        Ok(rows.iter().map(|row| row.get(0)).collect())
    }
}
