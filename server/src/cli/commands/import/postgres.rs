//! A Postgres table or query as the source of an import. Both passes read the same snapshot.

use anyhow::{Context, Result, anyhow, bail};
use futures::TryStreamExt;
use ordino_repository::Location;
use ordino_repository::sources::{self, PostgresClient};
use tokio::runtime::Handle;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use super::rows::Shape;
use super::source::{Sink, Source};

/// The settings last only for the transaction. It may be long, and waits while its rows are written elsewhere.
/// With `row_security` off, a policy that would hide rows is an error.
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = 0; \
    SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL extra_float_digits = 1; SET LOCAL timezone = 'UTC'; \
    SET LOCAL row_security = off";

pub(super) struct PostgresSource {
    connection: PostgresClient,
    /// Gives each row as a JSON object.
    sql: String,
    shape: Shape,
}

impl PostgresSource {
    pub(super) async fn open(
        location: &Location,
        table: Option<&str>,
        query: Option<&str>,
        shape: Shape,
    ) -> Result<Self> {
        let connection = sources::postgres(location).await?;
        connection.client.batch_execute(BEGIN).await.map_err(explain)?;
        let query = match (table, query) {
            (Some(table), _) => {
                // Postgres looks the name up and quotes it, so the name is never read as SQL.
                let found = connection
                    .client
                    .query_typed("SELECT $1::regclass::text", &[(&table, Type::TEXT)])
                    .await;
                let found = found.map_err(|error| match error.code() {
                    Some(&SqlState::UNDEFINED_TABLE) if table.contains(char::is_uppercase) => {
                        anyhow!("{}; put a name with capitals in double quotes", explain(error))
                    }
                    _ => explain(error),
                })?;
                let name: String = found.first().context("no answer")?.try_get(0)?;
                format!("SELECT * FROM {name}")
            }
            (None, Some(query)) => query.trim_end().trim_end_matches(';').into(),
            (None, None) => bail!("say what to read, with --table or --query"),
        };
        // The line break ends a comment at the end of the query.
        let sql = format!("SELECT row_to_json(imported.*)::text FROM ({query}\n) imported");
        Ok(Self { connection, sql, shape })
    }
}

impl Source for PostgresSource {
    fn read(&mut self, _: &'static str, sink: Sink) -> Result<Option<String>> {
        let (runtime, no_arguments) = (Handle::current(), std::iter::empty::<(i32, Type)>());
        let rows = self.connection.client.query_typed_raw(&self.sql, no_arguments);
        let (mut rows, mut place) = (Box::pin(runtime.block_on(rows).map_err(explain)?), 0);
        while let Some(row) = runtime.block_on(rows.try_next()).map_err(explain)? {
            place += 1;
            let entry = self.shape.entry_of_json(row.try_get(0)?, place);
            sink(entry.with_context(|| format!("row {place}"))?)?;
        }
        Ok(None)
    }

    fn unique_places(&self) -> Option<&'static str> {
        Some("row")
    }
}

fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    match error.as_db_error() {
        Some(refusal) => anyhow!("Postgres: {}", refusal.message()),
        None => anyhow!(error).context("Postgres"),
    }
}
