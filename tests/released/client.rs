//! The items that only `ordino-client` has.

use std::fmt::Debug;
use std::time::Duration;

use ordino_client::{Client, ErrorKind, Identity, Options, Outcome, Point, Result};

use crate::send;

use_common_items!(ordino_client, ordino_client::Client, Bytes);

async fn connect(mut options: Options) -> Result<()> {
    implements!(Identity: Clone + Debug + Send + Sync);
    options.retry_for = Duration::ZERO;
    options.token = Some(String::new());
    options.ca = Some(Vec::<u8>::new());
    options.identity = Some(Identity::from_pem("certificate", b"key"));
    let _: Client = send(Client::connect_with([String::new()], options)).await?;
    let db: Client = send(Client::connect(["address"])).await?;

    let mut txn = db.begin().await?;
    let (id, _): (String, Point) = (send(txn.id()).await?, send(txn.snapshot()).await?);
    let _: Outcome = send(db.resolve(&id)).await?;
    let _ = ErrorKind::Denied;
    Ok(())
}
