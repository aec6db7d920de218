//! The methods of etcd's API: which are served, at which paths, and what to use in place of the others.

use tonic::Status;

use crate::gate::connection::Needs;
use crate::protocols::grpc::admission::Method;

/// How deep `prost` lets messages nest.
pub(super) const DEEPEST: usize = 100;

pub(super) struct Served {
    /// The gRPC path.
    pub(super) path: &'static str,
    /// The path of the JSON gateway, after `/v3/`.
    json_path: &'static str,
    /// Clients make the call before they have a token.
    pub(super) is_public: bool,
}

const fn served(path: &'static str, json_path: &'static str) -> Served {
    Served { path, json_path, is_public: false }
}

const SERVED: &[Served] = &[
    served("/etcdserverpb.KV/Range", "kv/range"),
    served("/etcdserverpb.KV/Put", "kv/put"),
    served("/etcdserverpb.KV/Txn", "kv/txn"),
    served("/etcdserverpb.KV/DeleteRange", "kv/deleterange"),
    served("/etcdserverpb.KV/Compact", "kv/compaction"),
    served("/etcdserverpb.Watch/Watch", "watch"),
    served("/etcdserverpb.Lease/LeaseGrant", "lease/grant"),
    served("/etcdserverpb.Lease/LeaseRevoke", "lease/revoke"),
    served("/etcdserverpb.Lease/LeaseKeepAlive", "lease/keepalive"),
    served("/etcdserverpb.Lease/LeaseTimeToLive", "lease/timetolive"),
    served("/etcdserverpb.Lease/LeaseLeases", "lease/leases"),
    served("/v3lockpb.Lock/Lock", "lock/lock"),
    served("/v3lockpb.Lock/Unlock", "lock/unlock"),
    served("/v3electionpb.Election/Campaign", "election/campaign"),
    served("/v3electionpb.Election/Proclaim", "election/proclaim"),
    served("/v3electionpb.Election/Leader", "election/leader"),
    served("/v3electionpb.Election/Observe", "election/observe"),
    served("/v3electionpb.Election/Resign", "election/resign"),
    served("/etcdserverpb.Maintenance/Status", "maintenance/status"),
    served("/etcdserverpb.Maintenance/Alarm", "maintenance/alarm"),
    served("/etcdserverpb.Maintenance/Defragment", "maintenance/defragment"),
    served("/etcdserverpb.Auth/AuthStatus", "auth/status"),
    Served { is_public: true, ..served("/etcdserverpb.Auth/Authenticate", "auth/authenticate") },
    Served { is_public: true, ..served("/etcdserverpb.Cluster/MemberList", "cluster/member/list") },
];

pub(super) fn at_grpc_path(path: &str) -> Option<&'static Served> {
    SERVED.iter().find(|it| it.path == path)
}

pub(super) fn at_json_path(path: &str) -> Option<&'static Served> {
    let path = ["/v3/", "/v3beta/", "/v3alpha/"].iter().find_map(|it| path.strip_prefix(it))?;
    // Older clients have some of the calls on leases under `kv/`.
    let path = path.strip_prefix("kv/").filter(|it| it.starts_with("lease/")).unwrap_or(path);
    SERVED.iter().find(|it| it.json_path == path)
}

impl Served {
    /// The full name of the service, and the name of the method.
    pub(super) fn names(&self) -> (&'static str, &'static str) {
        self.path[1..].split_once('/').unwrap_or_default()
    }

    /// Counts a call in the metrics, and says how to admit it. An anonymous caller has no token, though the server
    /// asks for tokens.
    pub(super) fn count_call(&self, is_anonymous: bool) -> Method {
        let (_, name) = self.names();
        metrics::counter!("ordino_etcd_calls_total", "method" => name).increment(1);
        // A client that renews its token sends the old token too.
        let is_public = self.is_public && (is_anonymous || name == "Authenticate");
        Method {
            needs: Needs {
                is_public,
                may_be_spare: is_public || name == "LeaseKeepAlive",
                needs_admin: false,
            },
            is_large: !self.is_public,
            nesting: match name {
                "Txn" => DEEPEST,
                _ => usize::from(name == "Watch"),
            },
            is_stream: matches!(name, "Watch" | "LeaseKeepAlive"),
        }
    }
}

/// The answer for a gRPC or a JSON path that is not served.
pub(super) fn unimplemented(path: &str) -> Status {
    let path = path.to_ascii_lowercase();
    let has = |words: &[&str]| words.iter().any(|word| path.contains(word));
    Status::unimplemented(if has(&["auth/"]) {
        "Ordino has no users or roles; make a token with `ordino token new`, and give it as the password"
    } else if has(&["snapshot"]) {
        "Ordino has no snapshots of etcd's kind; use `ordino backup` and `ordino restore`"
    } else if has(&["member", "leader"]) {
        "Ordino has no members to manage; start or stop `ordino node` and `ordino sequencer`, and see `ordino status`"
    } else if has(&["hash"]) {
        "Ordino's nodes keep no copies to compare; `ordino backup` checks every row of the store"
    } else {
        "Ordino does not serve this call; docs/etcd.md lists the calls that it serves"
    })
}
