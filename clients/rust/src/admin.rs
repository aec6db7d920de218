//! The `Admin` service, for the `ordino` command. Not a public API.

use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use ordino_proto::v1::admin_client::AdminClient;
use ordino_proto::v1::{
    BackupRequest, BackupResponse, CopyEtcdRequest, SkipEtcdRevisionsRequest, StatusRequest,
    StatusResponse, UpgradeRequest, UpgradeResponse,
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
    pub async fn skip_etcd_revisions(&self) -> Result<i64> {
        self.on_any_node(|node| async move {
            let request = SkipEtcdRevisionsRequest {};
            let skipped = AdminClient::new(node.channel()).skip_etcd_revisions(request).await;
            Ok(skipped.map_err(|status| node.error(&status))?.into_inner().revision)
        })
        .await
    }

    #[doc(hidden)]
    pub async fn copy_etcd(&self, step: &CopyEtcdRequest) -> Result<i64> {
        self.on_any_node(|node| async move {
            let copied = AdminClient::new(node.channel()).copy_etcd(step.clone()).await;
            Ok(copied.map_err(|status| node.error(&status))?.into_inner().revision)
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
