//! The stores that a cluster can share.

use tempfile::TempDir;

use crate::{Postgres, Process, Redis, Server};

pub enum Store {
    Redis(Redis),
    Postgres(Postgres),
    /// `ordino store`, and the directory that it serves.
    Shared(Server, TempDir),
}

impl Store {
    pub fn redis() -> Self {
        Self::Redis(Redis::start())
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
            Self::Postgres(postgres) => postgres.url(),
            Self::Shared(server, _) => format!("store://{}", server.address),
        }
    }

    pub fn port(&self) -> u16 {
        match self {
            Self::Redis(redis) => redis.port,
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
            Self::Postgres(postgres) => postgres.process.processor_time(),
            Self::Shared(server, _) => server.process.processor_time(),
        }
    }

    pub fn process(&mut self) -> &mut Process {
        match self {
            Self::Redis(redis) => &mut redis.process,
            Self::Postgres(postgres) => &mut postgres.process,
            Self::Shared(server, _) => &mut server.process,
        }
    }

    /// Kills the store with SIGKILL if it is running, starts it again, and waits until it is up.
    pub fn restart(&mut self) {
        match self {
            Self::Redis(redis) => redis.restart(),
            Self::Postgres(postgres) => postgres.restart(),
            Self::Shared(server, _) => {
                server.process.restart();
                server.process.address();
            }
        }
    }
}
