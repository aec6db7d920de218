//! The stores that a cluster can share.

use tempfile::TempDir;

#[cfg(feature = "mongodb")]
use crate::MongoCluster;
use crate::{Postgres, Process, Redis, RedisCluster, Server};

pub enum Store {
    Redis(Redis),
    RedisCluster(RedisCluster),
    Postgres(Postgres),
    #[cfg(feature = "mongodb")]
    MongoDb(MongoCluster),
    /// `ordino store`, and the directory that it serves.
    Shared(Server, TempDir),
}

impl Store {
    pub fn redis() -> Self {
        Self::Redis(Redis::start())
    }

    /// A Redis Cluster in which the slot never stops migrating.
    pub fn redis_cluster() -> Self {
        Self::RedisCluster(RedisCluster::start().keep_migrating())
    }

    #[cfg(feature = "mongodb")]
    pub fn mongodb() -> Self {
        Self::MongoDb(MongoCluster::start(1))
    }

    pub fn postgres() -> Self {
        Self::Postgres(Postgres::start())
    }

    pub fn file() -> Self {
        Self::shared("file")
    }

    pub fn rocksdb() -> Self {
        Self::shared("rocksdb")
    }

    fn shared(scheme: &str) -> Self {
        Self::shared_in(scheme, TempDir::new().unwrap())
    }

    /// Starts `ordino store` on this directory.
    pub fn shared_in(scheme: &str, directory: TempDir) -> Self {
        let mut server =
            Server::spawn("store", &format!("{scheme}:{}", directory.path().display()), &[]);
        server.process.address();
        Self::Shared(server, directory)
    }

    pub fn url(&self) -> String {
        match self {
            Self::Redis(redis) => redis.url(),
            Self::RedisCluster(cluster) => cluster.url(),
            #[cfg(feature = "mongodb")]
            Self::MongoDb(cluster) => cluster.router().url(),
            Self::Postgres(postgres) => postgres.url(),
            Self::Shared(server, _) => format!("store://{}", server.address),
        }
    }

    pub fn port(&self) -> u16 {
        match self {
            Self::Redis(redis) => redis.port,
            Self::RedisCluster(cluster) => cluster.masters[cluster.owner].port,
            #[cfg(feature = "mongodb")]
            Self::MongoDb(cluster) => cluster.router().port,
            Self::Postgres(postgres) => postgres.port,
            Self::Shared(server, _) => server.port,
        }
    }

    /// The URL that reaches the store through a proxy on `port`.
    pub fn url_through(&self, port: u16) -> String {
        self.url().replace(&format!("127.0.0.1:{}", self.port()), &format!("127.0.0.1:{port}"))
    }

    pub fn processor_time(&self) -> f64 {
        match self {
            Self::Redis(redis) => redis.process.processor_time(),
            Self::RedisCluster(cluster) => {
                cluster.masters.iter().map(|it| it.process.processor_time()).sum()
            }
            #[cfg(feature = "mongodb")]
            Self::MongoDb(cluster) => cluster.processor_time(),
            Self::Postgres(postgres) => postgres.process.processor_time(),
            Self::Shared(server, _) => server.process.processor_time(),
        }
    }

    pub fn process(&mut self) -> &mut Process {
        match self {
            Self::Redis(redis) => &mut redis.process,
            Self::RedisCluster(cluster) => &mut cluster.masters[cluster.owner].process,
            #[cfg(feature = "mongodb")]
            Self::MongoDb(cluster) => cluster.victim(),
            Self::Postgres(postgres) => &mut postgres.process,
            Self::Shared(server, _) => &mut server.process,
        }
    }

    /// Kills the store with SIGKILL if it is running, starts it again, and waits until it is up.
    pub fn restart(&mut self) {
        match self {
            Self::Redis(redis) => redis.restart(),
            Self::RedisCluster(cluster) => cluster.restart(),
            #[cfg(feature = "mongodb")]
            Self::MongoDb(cluster) => cluster.restart_victim(),
            Self::Postgres(postgres) => postgres.restart(),
            Self::Shared(server, _) => {
                server.process.restart();
                server.process.address();
            }
        }
    }
}
