//! The store under Ordino: ordered bytes to bytes, with no knowledge of transactions.
//!
//! [`Repository`] is the whole contract, and [`open`] picks an adapter by URL. Each adapter but
//! `memory:` is a cargo feature: `file`, `postgres`, `redis` and `store` by default, and `mongodb` and `rocksdb`.

// The adapters share helpers. A build that leaves some adapters out leaves some helpers unused.
#![cfg_attr(
    not(all(feature = "file", feature = "postgres", feature = "redis", feature = "store")),
    allow(dead_code, unused_imports, unused_variables)
)]

mod anchored;
mod call;
#[cfg(feature = "conformance")]
pub mod conformance;
mod embedded;
mod error;
mod files;
mod findings;
mod location;
mod metered;
#[cfg(feature = "mongodb")]
mod mongodb;
mod namespace;
#[cfg(feature = "postgres")]
mod postgres;
mod reconnect;
#[cfg(feature = "redis")]
mod redis;
mod server_url;
#[doc(hidden)]
#[cfg(all(feature = "postgres", feature = "redis"))]
pub mod sources;
#[cfg(feature = "store")]
mod store;
#[cfg(any(feature = "mongodb", feature = "postgres", feature = "redis", feature = "store"))]
mod tls;

use std::sync::Arc;

pub use async_trait::async_trait;
pub use bytes::Bytes;
pub use call::{Condition, Guard, Key, Page, Read, Scan, Space, View, Write, Written};
pub use error::{Error, ErrorKind};
#[doc(hidden)]
pub use files::FileUse;
#[doc(hidden)]
pub use findings::{Finding, Severity};
pub use location::Location;
#[doc(hidden)]
pub use metered::metered;
pub use namespace::Namespace;
#[doc(hidden)]
#[cfg(feature = "store")]
pub use store::{MESSAGE_BYTES as STORE_MESSAGE_BYTES, store_service};

use anchored::Anchored;
use embedded::{Embedded, Memory, Purpose};
use location::Kind;
use namespace::Prefixed;

/// A durable, ordered map from byte strings to byte strings, in a few separate [`Space`]s.
///
/// Calls are linearizable: each call takes effect at one instant between its start and its end. A write
/// whose answer was lost takes effect at one instant after its start, or never. Every call ends within
/// a bounded time, and an adapter reconnects by itself.
#[async_trait]
pub trait Repository: Send + Sync + 'static {
    /// Answers every part of `read` from one state of the store, in one round trip.
    async fn read(&self, read: Read) -> Result<View, Error>;

    /// Applies all of `write` or none of it, in one round trip. It is visible only once durable.
    ///
    /// After an error of kind [`ErrorKind::Uncertain`], the write may have happened, or may still
    /// happen. After any other error, the write did not happen.
    async fn write(&self, write: Write) -> Result<Written, Error>;

    /// Checks the store's settings, for `ordino doctor` and the status. It changes nothing.
    #[doc(hidden)]
    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        Ok(Vec::new())
    }
}

/// Connects to the store at `location`, and uses only the part of the store that `namespace` names.
pub async fn open(
    location: &Location,
    namespace: &Namespace,
) -> Result<Arc<dyn Repository>, Error> {
    open_for(Purpose::Serving, location, namespace).await
}

/// Like [`open`], for a process that will only write keys in order, and should stay small.
#[doc(hidden)]
pub async fn open_to_load(
    location: &Location,
    namespace: &Namespace,
) -> Result<Arc<dyn Repository>, Error> {
    open_for(Purpose::Loading, location, namespace).await
}

async fn open_for(
    purpose: Purpose,
    location: &Location,
    namespace: &Namespace,
) -> Result<Arc<dyn Repository>, Error> {
    let opened = async {
        Ok::<Arc<dyn Repository>, Error>(match &location.kind {
            Kind::Memory => open_embedded(location, purpose).await?,
            Kind::File(_) | Kind::RocksDb(_) => {
                Arc::new(Prefixed::new(open_embedded(location, purpose).await?, namespace))
            }
            #[cfg(feature = "store")]
            Kind::Store(url) => {
                Arc::new(Prefixed::new(Arc::new(store::StoreClient::open(url).await?), namespace))
            }
            #[cfg(not(feature = "store"))]
            Kind::Store(_) => return Err(left_out("store")),
            #[cfg(not(feature = "redis"))]
            Kind::Redis(_) => return Err(left_out("redis")),
            #[cfg(not(feature = "postgres"))]
            Kind::Postgres(_) => return Err(left_out("postgres")),
            #[cfg(not(feature = "mongodb"))]
            Kind::MongoDb(_) => {
                return Err(Error::misconfigured(
                    "this build has no MongoDB; build with `--features mongodb`",
                ));
            }
            #[cfg(feature = "mongodb")]
            Kind::MongoDb(url) => Arc::new(Anchored(mongodb::MongoDb::open(url, namespace).await?)),
            #[cfg(feature = "redis")]
            Kind::Redis(url) => Arc::new(Anchored(redis::Redis::open(url, namespace).await?)),
            #[cfg(feature = "postgres")]
            Kind::Postgres(url) => {
                Arc::new(Anchored(postgres::Postgres::open(url, namespace).await?))
            }
        })
    };
    opened.await.map_err(|error| error.opening(location))
}

async fn open_embedded(
    location: &Location,
    purpose: Purpose,
) -> Result<Arc<dyn Repository>, Error> {
    match &location.kind {
        Kind::Memory => Ok(Arc::new(Memory::default())),
        #[cfg(not(feature = "file"))]
        Kind::File(_) => Err(left_out("file")),
        #[cfg(feature = "file")]
        Kind::File(path) => Ok(Arc::new(Embedded::<embedded::Fjall>::open(path, purpose).await?)),
        #[cfg(feature = "rocksdb")]
        Kind::RocksDb(path) => {
            Ok(Arc::new(Embedded::<embedded::RocksDb>::open(path, purpose).await?))
        }
        #[cfg(not(feature = "rocksdb"))]
        Kind::RocksDb(_) => Err(Error::misconfigured(
            "this build has no RocksDB; build with `--features rocksdb` (it needs a C++ compiler and \
             libclang), or use file:PATH",
        )),
        _ => Err(Error::misconfigured(
            "give that URL directly to the nodes; only rocksdb: and file: need sharing",
        )),
    }
}

#[cfg(not(all(feature = "file", feature = "postgres", feature = "redis", feature = "store")))]
fn left_out(feature: &str) -> Error {
    Error::misconfigured(format_args!(
        "this build lacks that store; turn on the cargo feature `{feature}`"
    ))
}
