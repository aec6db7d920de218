//! Values as text, and as JSON.

use bytes::Bytes;
use ordino_api::internals::{from_json, from_utf8, to_json};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, ErrorKind, Result};
use crate::transaction::Transaction;
use crate::transaction::scan::Scan;

impl Transaction {
    /// Like [`get`](Self::get), for a UTF-8 value. Any other value gives [`ErrorKind::Invalid`].
    pub async fn get_string(&mut self, key: impl AsRef<[u8]>) -> Result<Option<String>> {
        let (key, value) = (key.as_ref(), self.get(key.as_ref()).await?);
        value.map(|value| from_utf8(key, &value)).transpose().map_err(invalid)
    }

    /// Like [`get`](Self::get), for a `T` stored as JSON. Any other value gives [`ErrorKind::Invalid`].
    pub async fn get_json<T: DeserializeOwned>(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>> {
        let value = self.get(key.as_ref()).await?;
        value.map(|value| from_json(key.as_ref(), &value)).transpose().map_err(invalid)
    }

    /// Like [`scan`](Self::scan), for values that are each a `T` in JSON.
    pub async fn scan_json<T: DeserializeOwned>(&mut self, scan: Scan) -> Result<Vec<(Bytes, T)>> {
        let entries = self.scan(scan).await?.into_iter();
        entries
            .map(|(key, value)| from_json(&key, &value).map(|it| (key, it)).map_err(invalid))
            .collect()
    }

    /// Sets `key` to `value` in JSON.
    pub fn put_json(
        &mut self,
        key: impl AsRef<[u8]>,
        value: &(impl Serialize + ?Sized),
    ) -> Result<()> {
        let json = to_json(key.as_ref(), value).map_err(invalid)?;
        self.put(key, json)
    }
}

fn invalid(message: String) -> Error {
    ErrorKind::Invalid.because(message)
}
