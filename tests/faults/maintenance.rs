//! Events in the operation of a store: a switchover, a failover, or a full disk.

use ordino_tests::{Postgres, Proxy, Redis, Sentinel, SmallDisk, Store};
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
            Self::None | Self::FullDisk(_) => through_proxy,
        }
    }

    /// The URL for the test's own checks. It bypasses the proxies, so these connections are never cut.
    pub fn direct_url(&self, store: &Store) -> String {
        match self {
            Self::Switchover(standby, _) => {
                store.url().replace('@', &format!("@127.0.0.1:{},", standby.port))
            }
            Self::Failover(_, sentinel) => format!("{}?min_replicas=1", sentinel.url()),
            Self::None | Self::FullDisk(_) => store.url(),
        }
    }

    /// The event's name in the test's report.
    pub fn name(&self) -> Option<&'static str> {
        match self {
            Self::None => None,
            Self::Switchover(..) => Some("switchover"),
            Self::Failover(..) => Some("Sentinel failover"),
            Self::FullDisk(_) => Some("full disk"),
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
            _ => unreachable!("there is no maintenance for this store"),
        }
    }

    pub fn end(&mut self) {
        match self {
            // Until the sentinel has made the old master a replica, `min_replicas` holds commits back.
            Self::Failover(replica, _) => replica.wait_until_following(),
            Self::FullDisk(disk) => disk.free(),
            Self::None | Self::Switchover(..) => {}
        }
    }
}
