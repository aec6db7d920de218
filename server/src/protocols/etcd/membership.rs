//! The services that describe the cluster to etcd's clients, and the service that checks their passwords.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{AUTHORIZATION, HOST};
use hyper::http::uri::Authority;
use hyper::{HeaderMap, Uri};
use ordino_etcd::proto::alarm_request::AlarmAction;
use ordino_etcd::proto::auth_server::Auth;
use ordino_etcd::proto::cluster_server::Cluster;
use ordino_etcd::proto::maintenance_server::Maintenance;
use ordino_etcd::proto::*;
use ordino_etcd::{Error, member_id};
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::authority::UNKNOWN_HOST;
use super::errors::capped;
use super::services::{Reply, Services};
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Needs};
use crate::gate::refusal::Refusal;

/// The release of etcd whose API the port has. Kubernetes asks for a watch's progress only from 3.5.13 on.
pub(super) const VERSION: &str = "3.5.21";
pub(super) const CLUSTER_VERSION: &str = "3.5.0";
/// If the store takes longer than this to list the nodes, a node lists only itself.
const LISTING_TIME: Duration = Duration::from_secs(1);

/// Where a call that may have no token came from.
#[derive(Clone)]
pub(super) struct Origin {
    connection: Arc<Connection>,
    /// The host and port under which the client has reached this node.
    authority: Option<Authority>,
}

impl Origin {
    pub(super) fn of(connection: &Arc<Connection>, uri: &Uri, headers: &HeaderMap) -> Self {
        let host = || Authority::try_from(headers.get(HOST)?.as_bytes()).ok();
        Self {
            connection: Arc::clone(connection),
            authority: uri.authority().cloned().or_else(host),
        }
    }
}

fn member(name: &str, url: String) -> Member {
    Member { id: member_id(name), name: name.into(), client_ur_ls: vec![url], ..Default::default() }
}

fn is_loopback(url: &str) -> bool {
    let is_local = |host: &str| {
        host == "localhost"
            || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    url.parse::<Uri>().is_ok_and(|url| url.host().is_some_and(is_local))
}

impl Services {
    /// This node's URL, if it listens on every address and has been told none to advertise.
    fn url_as_reached(&self, origin: Option<&Origin>) -> String {
        let scheme = if self.gate.has_tls() { "https" } else { "http" };
        match origin
            .and_then(|origin| origin.authority.as_ref())
            .filter(|it| it.host() != UNKNOWN_HOST)
        {
            Some(authority) => format!(
                "{scheme}://{}:{}",
                authority.host(),
                authority.port_u16().unwrap_or(self.port)
            ),
            None => format!("{scheme}://{}:{}", gethostname::gethostname().display(), self.port),
        }
    }
}

#[tonic::async_trait]
impl Cluster for Services {
    async fn member_list(&self, request: Request<MemberListRequest>) -> Reply<MemberListResponse> {
        let node = self.etcd.node();
        let own_url = node.options().etcd_url.clone();
        let own_url = own_url.unwrap_or_else(|| self.url_as_reached(request.extensions().get()));
        let (own_name, is_local) =
            (node.options().name.as_deref().unwrap_or_default(), is_loopback(&own_url));
        let mut members = vec![member(own_name, own_url)];
        // A caller with no token learns only of the node that it has reached.
        if !Caller::split(request)?.0.rights().allow(|_| true) {
            members[0].name = "ordino".into();
        } else if let Ok(Ok(status)) = timeout(LISTING_TIME, node.status()).await {
            let others =
                status.nodes.into_iter().filter(|it| !it.is_silent && it.report.name != own_name);
            members.extend(others.filter_map(|it| {
                let url = it.etcd_url.filter(|url| is_local || !is_loopback(url))?;
                Some(member(&it.report.name, url))
            }));
        }
        members.sort_by_key(|member| member.id);
        Ok(Response::new(MemberListResponse { header: self.etcd.header(0), members }))
    }
}

#[tonic::async_trait]
impl Maintenance for Services {
    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        let known = self.etcd.known_revision().await;
        let revision = known.clone().unwrap_or_default();
        let problem = known.err().or((!self.etcd.node().is_ready()).then_some(Error::NoLeader));
        let header = self.etcd.header(revision).unwrap_or_default();
        Ok(Response::new(StatusResponse {
            header: Some(header),
            version: VERSION.into(),
            // Every node takes writes itself.
            leader: if problem.is_none() { header.member_id } else { 0 },
            raft_index: revision.cast_unsigned(),
            raft_applied_index: revision.cast_unsigned(),
            raft_term: header.raft_term,
            errors: problem.map(|error| Status::from(error).message().into()).into_iter().collect(),
            ..Default::default()
        }))
    }

    async fn alarm(&self, request: Request<AlarmRequest>) -> Reply<AlarmResponse> {
        if request.get_ref().action() == AlarmAction::Activate {
            return Err(Status::unimplemented(
                "Ordino has no alarms; see `ordino health` and the metrics",
            ));
        }
        let header = self.etcd.header(self.etcd.known_revision().await.unwrap_or_default());
        Ok(Response::new(AlarmResponse { header, alarms: Vec::new() }))
    }

    /// The store reclaims its space by itself, so there is nothing to do.
    async fn defragment(&self, _: Request<DefragmentRequest>) -> Reply<DefragmentResponse> {
        Ok(Response::new(DefragmentResponse { header: self.etcd.header(0) }))
    }
}

#[tonic::async_trait]
impl Auth for Services {
    /// The password is one of the server's tokens, and the client gets the same token back.
    async fn authenticate(
        &self,
        request: Request<AuthenticateRequest>,
    ) -> Reply<AuthenticateResponse> {
        let origin = request.extensions().get::<Origin>().filter(|_| self.gate.has_tokens());
        let (origin, token) =
            (origin.ok_or(Error::NoAuthentication)?, request.get_ref().password.trim());
        let bearer = format!("Bearer {token}").parse().map_err(|_| Error::WrongPassword)?;
        match origin
            .connection
            .admit(Needs::default(), &HeaderMap::from_iter([(AUTHORIZATION, bearer)]))
        {
            Ok(_) => Ok(Response::new(AuthenticateResponse {
                header: self.etcd.header(0),
                token: token.into(),
            })),
            Err(refusal @ Refusal::Capped(_)) => Err(capped(refusal).into()),
            Err(_) => {
                metrics::counter!("ordino_refusals_total", "reason" => "token").increment(1);
                Err(Error::WrongPassword.into())
            }
        }
    }

    async fn auth_status(&self, _: Request<AuthStatusRequest>) -> Reply<AuthStatusResponse> {
        let (header, enabled) = (self.etcd.header(0), self.gate.has_tokens());
        Ok(Response::new(AuthStatusResponse { header, enabled, auth_revision: 1 }))
    }
}
