//! The serving side.

use std::sync::Arc;

use ordino_proto::store::store_server::{Store, StoreServer};
use ordino_proto::store::{ReadRequest, ReadResponse, WriteRequest, WriteResponse};
use tonic::{Request, Response, Status};

use super::{MESSAGE_BYTES, wire};
use crate::embedded::Purpose;
use crate::{Error, ErrorKind, Location, Repository, Written, metered};

/// Opens an embedded store, with all its namespaces, as a gRPC service.
pub async fn store_service(location: &Location) -> Result<StoreServer<impl Store + use<>>, Error> {
    let store = crate::open_embedded(location, Purpose::Serving).await;
    let store = metered(store.map_err(|error| error.opening(location))?);
    Ok(StoreServer::new(Service(store)).max_decoding_message_size(MESSAGE_BYTES))
}

struct Service(Arc<dyn Repository>);

#[tonic::async_trait]
impl Store for Service {
    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<ReadResponse>, Status> {
        let view = self.0.read(wire::to_read(request.into_inner())?).await.map_err(status)?;
        Ok(wire::from_view(view).into())
    }

    async fn write(
        &self,
        request: Request<WriteRequest>,
    ) -> Result<Response<WriteResponse>, Status> {
        let failed_guards =
            match self.0.write(wire::to_write(request.into_inner())?).await.map_err(status)? {
                Written::Applied => Vec::new(),
                Written::Refused(failed) => failed.into_iter().map(|index| index as u32).collect(),
            };
        Ok(WriteResponse { failed_guards }.into())
    }
}

fn status(error: Error) -> Status {
    match error.kind() {
        ErrorKind::Uncertain => Status::unknown(error.to_string()),
        ErrorKind::Corrupt => Status::data_loss(error.to_string()),
        _ => Status::failed_precondition(error.to_string()),
    }
}
