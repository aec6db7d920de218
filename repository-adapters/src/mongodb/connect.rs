//! Connecting, and creating a namespace's collections.

use std::time::Duration;

use mongodb::Client;
use mongodb::bson::doc;
use mongodb::options::{ClientOptions, ReadPreference};
use tokio::sync::RwLock;

use super::MongoDb;
use super::abandoned::Sweeper;
use super::documents::Collection;
use super::failure::{Failure, NAMESPACE_EXISTS, UNAUTHORIZED};
use crate::reconnect::{CONNECT_TIMEOUT, ReadTimeLimit};
use crate::server_url::ServerUrl;
use crate::{Error, Namespace, tls};

/// The database, if the URL names none.
const DATABASE: &str = "ordino";
/// The wire version of MongoDB 5.0, which is the first that reads a snapshot outside a transaction.
const OLDEST_WIRE_VERSION: i32 = 13;
/// How long the search for a primary or a router may take. It is within the time limit of a call, so that the
/// caller gets the driver's explanation.
const SERVER_SELECTION: Duration = Duration::from_secs(4);
/// How long opening may take. Sharding a collection takes seconds.
const OPENING: Duration = Duration::from_secs(60);

impl MongoDb {
    pub(crate) async fn open(url: &ServerUrl, namespace: &Namespace) -> Result<Self, Error> {
        let open = async {
            let store = Self::connect(url, namespace).await?;
            store.create_collections().await?;
            Ok::<_, Failure>(store)
        };
        let late = |_| Error::unavailable(format_args!("MongoDB: no answer in {OPENING:?}"));
        tokio::time::timeout(OPENING, open).await.map_err(late)?.map_err(|failure| failure.error)
    }

    async fn connect(url: &ServerUrl, namespace: &Namespace) -> Result<Self, Failure> {
        // The driver brings a second crypto provider, and `rustls` panics if it is left to choose.
        tls::provider();
        let mut options = ClientOptions::parse(url.with_secrets()).await?;
        let database = options.default_database.clone().unwrap_or(DATABASE.into());
        let application = format!("ordino/{database}/{namespace}");
        options.app_name = Some(application.clone());
        // These replace the URL's options, which could only weaken the guarantees.
        options.selection_criteria = Some(ReadPreference::Primary.into());
        (options.read_concern, options.write_concern) = (None, None);
        options.server_selection_timeout = Some(SERVER_SELECTION);
        options.connect_timeout.get_or_insert(CONNECT_TIMEOUT);
        options.max_pool_size.get_or_insert(32);
        let database = Client::with_options(options)?.database(&database);

        let hello = database.run_command(doc! { "hello": 1 }).await?;
        let is_sharded = hello.get_str("msg").is_ok_and(|message| message == "isdbgrid");
        if !is_sharded && !hello.contains_key("setName") {
            return Err(Error::misconfigured(
                "this is a standalone MongoDB server, which has no transactions; start it with --replSet NAME \
                 and run rs.initiate(), which makes it a replica set of one",
            )
            .into());
        }
        if hello.get_i32("maxWireVersion").is_ok_and(|version| version < OLDEST_WIRE_VERSION) {
            return Err(Error::misconfigured("Ordino needs MongoDB 5.0 or later").into());
        }
        Ok(Self {
            database,
            namespace: namespace.clone(),
            is_sharded,
            read_limit: ReadTimeLimit::default(),
            turns: RwLock::new(()),
            sweeper: Sweeper::new(application),
        })
    }

    async fn create_collections(&self) -> Result<(), Failure> {
        let existing = self.database.list_collection_names().authorized_collections(true).await?;
        for name in Collection::BOTH.map(|collection| self.name_of(collection)) {
            if !existing.contains(&name) {
                let create = doc! { "create": name, "writeConcern": { "w": "majority" } };
                match self.database.run_command(create).await.map_err(Failure::from) {
                    Err(failure) if failure.code != Some(NAMESPACE_EXISTS) => return Err(failure),
                    _ => {}
                }
            }
        }
        self.refuse_sharded_control().await?;
        if self.is_sharded && !self.is_collection_sharded(Collection::Data).await? {
            match self.shard_data().await {
                Err(failure) if failure.code == Some(UNAUTHORIZED) => {
                    tracing::warn!("{}", self.how_to_shard());
                }
                sharded => sharded?,
            }
        }
        Ok(())
    }

    /// A read's barrier covers only the commits in which its own shard took part.
    pub(super) async fn refuse_sharded_control(&self) -> Result<(), Failure> {
        if self.is_sharded && self.is_collection_sharded(Collection::Control).await? {
            return Err(Error::misconfigured(format_args!(
                "the MongoDB collection {0}.{1} is sharded, so a read could miss a commit; as an administrator, \
                 run sh.unshardCollection(\"{0}.{1}\")",
                self.database.name(),
                self.name_of(Collection::Control)
            ))
            .into());
        }
        Ok(())
    }

    pub(super) async fn is_collection_sharded(
        &self,
        collection: Collection,
    ) -> Result<bool, Failure> {
        let ask = doc! { "collStats": self.name_of(collection) };
        Ok(self.database.run_command(ask).await?.get_bool("sharded").unwrap_or(false))
    }

    async fn shard_data(&self) -> Result<(), Failure> {
        let (name, key) = (self.name_of(Collection::Data), doc! { "_id": "hashed" });
        // A collection that already has rows needs the index first.
        let index = doc! { "key": &key, "name": "_id_hashed" };
        self.database.run_command(doc! { "createIndexes": &name, "indexes": [index] }).await?;
        self.admin().run_command(doc! { "enableSharding": self.database.name() }).await?;
        let full_name = format!("{}.{name}", self.database.name());
        self.admin().run_command(doc! { "shardCollection": full_name, "key": key }).await?;
        Ok(())
    }

    pub(super) fn how_to_shard(&self) -> String {
        format!(
            "all the data is on one shard; as an administrator, run \
             sh.shardCollection(\"{}.{}\", {{_id: \"hashed\"}})",
            self.database.name(),
            self.name_of(Collection::Data)
        )
    }
}
