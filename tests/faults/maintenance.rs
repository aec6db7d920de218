//! Events in the operation of a store: a switchover, a failover, a migration, or a full disk.

#[cfg(feature = "mongodb")]
use ordino_tests::MongoCluster;
use ordino_tests::{Migration, Postgres, Proxy, Redis, RedisCluster, Sentinel, SmallDisk, Store};
use tempfile::TempDir;

/// The other parts of a deployment, besides the server that the cluster's `Store` represents.
#[allow(clippy::large_enum_variant, reason = "a test makes one")]
pub enum Maintenance {
    None,
    /// The Postgres standby, and the proxy through which nodes reach it. The standby swaps roles
    /// with the primary.
    Switchover(Postgres, Proxy),
    /// The Redis replica, which swaps roles with the master, and the sentinel.
    Failover(Redis, Sentinel),
    FullDisk(SmallDisk),
    /// The migration of a Redis Cluster's slot, while one is under way.
    SlotMigration(Option<Migration>),
    /// An election in a shard of MongoDB, and then the migration of a chunk.
    #[cfg(feature = "mongodb")]
    Sharding,
}

impl Maintenance {
    pub async fn postgres() -> (Store, Self) {
        let primary = Postgres::start();
        let standby = primary.start_standby();
        let proxy = Proxy::to(standby.port).await;
        (Store::Postgres(primary), Self::Switchover(standby, proxy))
    }

    pub fn sentinel() -> (Store, Self) {
        let master = Redis::start();
        let replica = master.start_replica();
        let sentinel = Sentinel::start(&master);
        (Store::Redis(master), Self::Failover(replica, sentinel))
    }

    pub fn redis_cluster() -> (Store, Self) {
        (Store::RedisCluster(RedisCluster::start()), Self::SlotMigration(None))
    }

    #[cfg(feature = "mongodb")]
    pub fn mongodb() -> (Store, Self) {
        (Store::MongoDb(MongoCluster::start(3)), Self::Sharding)
    }

    pub fn small_disk(scheme: &str) -> (Store, Self) {
        let disk = SmallDisk::new(2048);
        (Store::shared_in(scheme, TempDir::new_in(disk.path("")).unwrap()), Self::FullDisk(disk))
    }

    /// The URL for nodes and sequencers. `proxy` must forward to `store`.
    pub fn url(&self, store: &Store, proxy: &Proxy) -> String {
        let through_proxy = store.url_through(proxy.port);
        match self {
            Self::Switchover(_, standby) => {
                through_proxy.replace('@', &format!("@127.0.0.1:{},", standby.port))
            }
            Self::Failover(_, sentinel) => format!("{}?min_replicas=1", sentinel.url()),
            _ => through_proxy,
        }
    }

    /// The URL for the test's own checks. It bypasses the proxies, so these connections are never cut.
    pub fn direct_url(&self, store: &Store) -> String {
        match self {
            Self::Switchover(standby, _) => {
                store.url().replace('@', &format!("@127.0.0.1:{},", standby.port))
            }
            Self::Failover(_, sentinel) => format!("{}?min_replicas=1", sentinel.url()),
            _ => store.url(),
        }
    }

    /// The event's name in the test's report.
    pub fn name(&self) -> Option<&'static str> {
        match self {
            Self::None => None,
            Self::Switchover(..) => Some("switchover"),
            Self::Failover(..) => Some("Sentinel failover"),
            Self::FullDisk(_) => Some("full disk"),
            Self::SlotMigration(_) => Some("slot migration"),
            #[cfg(feature = "mongodb")]
            Self::Sharding => Some("election and chunk migration"),
        }
    }

    /// Starts the event. Afterwards, `store` is the server that takes writes, and `proxy`
    /// forwards to that server.
    pub fn begin(&mut self, store: &mut Store, proxy: &mut Proxy) {
        match (self, store) {
            (Self::Switchover(standby, its_proxy), Store::Postgres(primary)) => {
                primary.switch_over_to(standby);
                std::mem::swap(primary, standby);
                std::mem::swap(proxy, its_proxy);
            }
            (Self::Failover(replica, sentinel), Store::Redis(master)) => {
                replica.wait_until_following();
                sentinel.fail_over_to(replica);
                std::mem::swap(master, replica);
            }
            (Self::FullDisk(disk), _) => disk.fill(),
            (Self::SlotMigration(migration), Store::RedisCluster(cluster)) => {
                // None, some or all of the keys stay moved for the length of the event.
                let keys = [0, 5, 100][rand::random_range(0..3)];
                migration.insert(cluster.begin_migration()).move_keys(keys);
            }
            #[cfg(feature = "mongodb")]
            (Self::Sharding, Store::MongoDb(cluster)) => {
                cluster.hold_election();
                cluster.choose_next_victim();
            }
            _ => unreachable!("there is no maintenance for this store"),
        }
    }

    pub fn end(&mut self, store: &mut Store) {
        match (self, store) {
            // Until the sentinel has made the old master a replica, `min_replicas` holds commits back.
            (Self::Failover(replica, _), _) => replica.wait_until_following(),
            (Self::FullDisk(disk), _) => disk.free(),
            (Self::SlotMigration(migration), Store::RedisCluster(cluster)) => {
                cluster.owner = migration.take().unwrap().finish();
            }
            #[cfg(feature = "mongodb")]
            (Self::Sharding, Store::MongoDb(cluster)) => cluster.migrate_chunk(),
            _ => {}
        }
    }
}
