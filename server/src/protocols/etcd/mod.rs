//! The port that speaks etcd's API. The crate `ordino-etcd` gives the calls their meaning. This module adds
//! connections, tokens, caps and JSON.

pub(crate) mod admin;
mod authority;
mod caller;
mod direct;
mod errors;
mod gateway;
mod gathering;
mod membership;
mod methods;
mod services;

use std::sync::Arc;
use std::time::Duration;

use hyper::body::{Body as _, Incoming};
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::{HeaderMap, Request, Response};
use metrics::{describe_counter, describe_gauge};
use ordino_etcd::Etcd;
use ordino_etcd::proto::auth_server::AuthServer;
use ordino_etcd::proto::cluster_server::ClusterServer;
use ordino_etcd::proto::election_server::ElectionServer;
use ordino_etcd::proto::kv_server::KvServer;
use ordino_etcd::proto::lease_server::LeaseServer;
use ordino_etcd::proto::lock_server::LockServer;
use ordino_etcd::proto::maintenance_server::MaintenanceServer;
use ordino_etcd::proto::watch_server::WatchServer;
use ordino_node::Node;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;

use self::authority::{Mended, Mender};
use self::gateway::Gateway;
use self::gathering::Gathering;
use self::membership::Origin;
use self::methods::Served;
use self::services::{REQUEST_BYTES, Services};
use crate::gate::caller::Caller;
use crate::gate::connection::Connection;
use crate::gate::listener::{Protocol, Socket};
use crate::gate::policy::Gate;
use crate::protocols::grpc::admission::{Grpc, Method, is_grpc};
use crate::protocols::grpc::meters::CallTimer;
use crate::protocols::grpc::port::serve_routes;

/// A node that has been unable to commit for this long counts as having no leader. A failover takes less.
const CUT_OFF_AFTER: Duration = Duration::from_secs(3);
const READINESS_POLL: Duration = Duration::from_millis(100);

/// Serves until `stop`, then lets the calls under way finish.
pub(crate) async fn serve(
    node: Node,
    (listener, gate): (TcpListener, Arc<Gate>),
    stop: CancellationToken,
) -> anyhow::Result<()> {
    describe_counter!("ordino_etcd_calls_total", "Calls on the etcd port, by method");
    describe_gauge!("ordino_etcd_watchers", "Watchers on the etcd port");
    describe_counter!(
        "ordino_etcd_skips_total",
        "Skips of etcd's revisions after a restore or a rollback"
    );
    let (etcd, cut_off) = (Etcd::new(node.clone()), watch::Sender::new(false));
    let services = Arc::new(Services {
        etcd: etcd.clone(),
        gate: Arc::clone(&gate),
        port: listener.local_addr()?.port(),
        is_cut_off: cut_off.subscribe(),
        stop: stop.clone(),
    });
    let shared = || Arc::clone(&services);
    let routes = Routes::new(KvServer::from_arc(shared()))
        .add_service(WatchServer::from_arc(shared()))
        .add_service(LeaseServer::from_arc(shared()))
        .add_service(LockServer::from_arc(shared()))
        .add_service(ElectionServer::from_arc(shared()))
        .add_service(ClusterServer::from_arc(shared()))
        .add_service(MaintenanceServer::from_arc(shared()))
        .add_service(AuthServer::from_arc(shared()));
    let has_tokens = gate.has_tokens();
    let gateway = Gateway::new(node.clone(), has_tokens)?;
    let protocol =
        |grpc| EtcdPort(Arc::new(Parts { grpc, services: shared(), gateway, has_tokens }));
    // The watchers' hub gets a task of its own, so that it never holds up new connections.
    let _background = AbortOnDropHandle::new(tokio::spawn(async move { etcd.run().await }));
    tokio::select! {
        () = serve_routes(routes, REQUEST_BYTES, protocol, (listener, gate), || node.is_ready(), &stop) => {}
        () = notice_outages(&node, &cut_off) => {}
    }
    Ok(())
}

/// Never returns.
async fn notice_outages(node: &Node, cut_off: &watch::Sender<bool>) {
    let mut ready_at = Instant::now();
    loop {
        sleep(READINESS_POLL).await;
        ready_at = if node.is_ready() { Instant::now() } else { ready_at };
        let is_cut_off = ready_at.elapsed() >= CUT_OFF_AFTER;
        cut_off.send_if_modified(|was| std::mem::replace(was, is_cut_off) != is_cut_off);
    }
}

#[derive(Clone)]
struct EtcdPort(Arc<Parts>);

struct Parts {
    grpc: Grpc,
    services: Arc<Services>,
    gateway: Gateway,
    has_tokens: bool,
}

impl Protocol for EtcdPort {
    fn adapt(socket: impl Socket) -> impl Socket {
        Gathering::new(Mended(socket, Mender::default()))
    }

    async fn call(
        self,
        connection: Arc<Connection>,
        mut request: Request<Incoming>,
    ) -> (Response<Body>, Option<Caller>) {
        let has_token = move_token(request.headers_mut());
        let (parts, is_anonymous) = (&*self.0, self.0.has_tokens && !has_token);
        if !is_grpc(&request) {
            return Box::pin(parts.gateway.call(
                parts.grpc.clone(),
                connection,
                request,
                is_anonymous,
            ))
            .await;
        }
        let served = methods::at_grpc_path(request.uri().path());
        let timer = served.map(|served| CallTimer::start(served.names()));
        let (response, caller) =
            match served.and_then(|it| Some((it, direct::Call::named(it.names().1)?))) {
                Some((served, call)) => {
                    let method = served.count_call(is_anonymous);
                    let (answer, caller) =
                        call.serve(&parts.services, &connection, request, method).await;
                    let refuse = |status| errors::in_etcds_words(status, is_anonymous).into_http();
                    (answer.unwrap_or_else(refuse), caller)
                }
                None => Box::pin(parts.route(connection, request, served, is_anonymous)).await,
            };
        timer.into_iter().for_each(|timer| timer.stop_at(&response));
        (response, caller)
    }
}

impl Parts {
    /// Passes a gRPC call to its service.
    async fn route(
        &self,
        connection: Arc<Connection>,
        mut request: Request<Incoming>,
        served: Option<&Served>,
        is_anonymous: bool,
    ) -> (Response<Body>, Option<Caller>) {
        let path = request.uri().path();
        let (method, refusal) = match served {
            Some(served) => (served.count_call(is_anonymous), None),
            None if path.starts_with("/grpc.health.v1.Health/") => (Method::at(path), None),
            None => (Method::default(), Some(methods::unimplemented(path))),
        };
        let origin = Origin::of(&connection, request.uri(), request.headers());
        request.extensions_mut().insert(origin);
        let (response, caller) = self.grpc.clone().serve(connection, request, method).await;
        let failure =
            response.body().is_end_stream().then(|| Status::from_header_map(response.headers()));
        match failure.flatten() {
            Some(failure) => {
                let failure = refusal.filter(|_| caller.is_some()).unwrap_or(failure);
                (errors::in_etcds_words(failure, is_anonymous).into_http(), caller)
            }
            None => (response, caller),
        }
    }
}

/// Puts the token of an etcd client into the header where the gate looks for it. Returns whether there is a token.
fn move_token(headers: &mut HeaderMap) -> bool {
    let Some(given) = headers.get("token").or(headers.get(AUTHORIZATION)) else { return false };
    if !given.as_bytes().contains(&b' ')
        && let Ok(bearer) = HeaderValue::from_bytes(&[b"Bearer ", given.as_bytes()].concat())
    {
        headers.insert(AUTHORIZATION, bearer);
    }
    true
}
