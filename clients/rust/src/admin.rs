//! The `Admin` service, for the `ordino` command. Not a public API.

use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use ordino_proto::v1::admin_client::AdminClient;
use ordino_proto::v1::{
    BackupRequest, BackupResponse, StatusRequest, StatusResponse, UpgradeRequest, UpgradeResponse,
};

use crate::{Client, Result};

impl Client {
    #[doc(hidden)]
    pub async fn status(&self) -> Result<StatusResponse> {
        self.on_any_node(|node| async move {
            let status = AdminClient::new(node.channel()).status(StatusRequest {}).await;
            Ok(status.map_err(|status| node.error(&status))?.into_inner())
        })
        .await
    }

    #[doc(hidden)]
    pub async fn upgrade(&self) -> Result<UpgradeResponse> {
        self.on_any_node(|node| async move {
            let upgraded = AdminClient::new(node.channel()).upgrade(UpgradeRequest {}).await;
            Ok(upgraded.map_err(|status| node.error(&status))?.into_inner())
        })
        .await
    }

    #[doc(hidden)]
    pub async fn backup(&self) -> Result<BoxStream<'static, Result<BackupResponse>>> {
        self.on_any_node(|node| async move {
            let opened =
                AdminClient::new(node.own_channel()).backup(BackupRequest { full: true }).await;
            let pages = opened.map_err(|status| node.error(&status))?.into_inner();
            Ok(pages.map_err(move |status| node.error(&status)).boxed())
        })
        .await
    }
}
