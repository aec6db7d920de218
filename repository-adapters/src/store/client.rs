//! The calling side.

use async_trait::async_trait;
use ordino_proto::store::store_client::StoreClient as Stub;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};

use super::target::Target;
use super::{MESSAGE_BYTES, wire};
use crate::error::with_causes;
use crate::reconnect::{ReadTimeLimit, Reconnecting, with_timeout};
use crate::server_url::ServerUrl;
use crate::{Error, ErrorKind, Read, Repository, View, Write, Written};

/// `tonic` would reconnect by itself, but would not say whether a write had been sent.
pub(crate) struct StoreClient {
    connection: Reconnecting<(Stub<Channel>, Option<AsciiMetadataValue>)>,
    read_limit: ReadTimeLimit,
}

impl StoreClient {
    pub(crate) async fn open(url: &ServerUrl) -> Result<Self, Error> {
        let url = url.clone();
        let connection = Reconnecting::new(move || {
            let target = Target::read(url.clone());
            async move {
                let Target { endpoint, authorization } = target?;
                let channel = endpoint.connect().await.map_err(|error| {
                    Error::unavailable(with_causes(&error)).context(endpoint.uri())
                })?;
                Ok((Stub::new(channel).max_decoding_message_size(MESSAGE_BYTES), authorization))
            }
        });
        drop(connection.get().await?);
        let client = Self { connection, read_limit: ReadTimeLimit::default() };
        // If the client and the server disagree about TLS, each sees only a broken connection.
        client.read(Read::default()).await.map_err(|error| match error.kind() {
            ErrorKind::Unavailable => Error::unavailable(format_args!(
                "{error}; a store with TLS takes stores://, and may ask for cert and key"
            )),
            _ => error,
        })?;
        Ok(client)
    }

    async fn call<M, T, F>(
        &self,
        (bytes, message): (usize, M),
        call: impl FnOnce(Stub<Channel>, Request<M>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let lease = self.connection.get().await?;
        let ((stub, authorization), mut request) =
            (lease.connection.clone(), Request::new(message));
        if let Some(token) = authorization {
            request.metadata_mut().insert("authorization", token);
        }
        let reply = with_timeout("ordino store", bytes, call(stub, request)).await;
        let reply = reply.and_then(|reply| reply.map(Response::into_inner).map_err(classify));
        reply.inspect_err(|_| self.connection.discard(&lease))
    }
}

#[async_trait]
impl Repository for StoreClient {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let request = wire::from_read(read.clone());
        let call =
            |bytes| self.call((bytes, request), |mut stub, it| async move { stub.read(it).await });
        self.read_limit.apply(&read, call).await.map(wire::to_view)
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        let request = (write.bytes(), wire::from_write(write));
        let reply = self.call(request, |mut stub, it| async move { stub.write(it).await });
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
        // With details, these are the store's own refusals, and not a failure of the connection.
        Code::Unauthenticated | Code::PermissionDenied if !status.details().is_empty() => {
            Error::misconfigured(format_args!(
                "{}; the repository URL takes an admin's token, as :TOKEN@HOST",
                status.message()
            ))
        }
        Code::ResourceExhausted if !status.details().is_empty() => {
            Error::unavailable(status.message())
        }
        Code::DataLoss => Error::corrupt(status.message()),
        Code::FailedPrecondition => Error::unavailable(status.message()),
        _ => Error::uncertain(
            std::error::Error::source(&status).map_or(status.message().into(), with_causes),
        ),
    };
    error.context("ordino store")
}
