//! The calling side.

use async_trait::async_trait;
use ordino_proto::store::store_client::StoreClient as Stub;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

use super::{MESSAGE_BYTES, wire};
use crate::error::with_causes;
use crate::reconnect::{Reconnecting, in_time};
use crate::server_url::ServerUrl;
use crate::{Error, Read, Repository, View, Write, Written};

/// Where `ordino store` listens unless told otherwise.
const PORT: u16 = 7420;

/// `tonic` would reconnect by itself, but would not say whether a write had been sent.
pub(crate) struct StoreClient(Reconnecting<Stub<Channel>>);

impl StoreClient {
    pub(crate) async fn open(url: &ServerUrl) -> Result<Self, Error> {
        url.expect_no_more_options()?;
        let hosts = url.hosts(PORT)?;
        let ([(host, port)], [], None, None) =
            (&hosts[..], &url.path_segments()[..], url.user(), url.password())
        else {
            return Err(Error::misconfigured("write store://HOST:PORT"));
        };
        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        let endpoint =
            Endpoint::from_shared(format!("http://{host}:{port}")).map_err(Error::misconfigured)?;
        let client = Self(Reconnecting::new(move || {
            let endpoint = endpoint.clone();
            async move {
                let channel = endpoint.connect().await.map_err(|error| {
                    Error::unavailable(with_causes(&error)).context(endpoint.uri())
                })?;
                Ok(Stub::new(channel).max_decoding_message_size(MESSAGE_BYTES))
            }
        }));
        client.read(Read::default()).await?;
        Ok(client)
    }

    async fn call<T, F>(
        &self,
        bytes: usize,
        call: impl FnOnce(Stub<Channel>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let lease = self.0.get().await?;
        let reply = in_time("ordino store", bytes, call(lease.connection.clone())).await;
        let reply = reply.and_then(|reply| reply.map(Response::into_inner).map_err(classify));
        reply.inspect_err(|_| self.0.discard(&lease))
    }
}

#[async_trait]
impl Repository for StoreClient {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let reply = self.call(0, |mut stub| async move { stub.read(wire::from_read(read)).await });
        reply.await.map(wire::to_view).map_err(Error::of_read)
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        let reply = self.call(write.bytes(), |mut stub| async move {
            stub.write(wire::from_write(write)).await
        });
        Ok(Written::unless(
            reply.await?.failed_guards.into_iter().map(|index| index as usize).collect(),
        ))
    }
}

fn classify(status: Status) -> Error {
    let error = match status.code() {
        Code::Unimplemented => {
            return Error::misconfigured("the server there is not `ordino store`");
        }
        Code::InvalidArgument => Error::misconfigured(status.message()),
        Code::FailedPrecondition => Error::unavailable(status.message()),
        _ => Error::uncertain(status.message()),
    };
    error.context("ordino store")
}
