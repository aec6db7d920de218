//! Values as text, and as JSON.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, ErrorKind, Result, quoted};
use crate::transaction::Transaction;
use crate::transaction::scan::Scan;

impl Transaction {
    /// Like [`get`](Self::get), for a value that is UTF-8. Any other is [`ErrorKind::Invalid`].
    pub async fn get_string(&mut self, key: impl AsRef<[u8]>) -> Result<Option<String>> {
        let (key, value) = (key.as_ref(), self.get(key.as_ref()).await?);
        let text = value.map(|value| String::from_utf8(value.to_vec()));
        text.transpose().map_err(|why| unfit(key, why))
    }

    /// Like [`get`](Self::get), for a value that is a `T` in JSON. Any other is [`ErrorKind::Invalid`].
    pub async fn get_json<T: DeserializeOwned>(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>> {
        self.get(key.as_ref()).await?.map(|value| from_json(key.as_ref(), &value)).transpose()
    }

    /// Like [`scan`](Self::scan), for values that are each a `T` in JSON.
    pub async fn scan_json<T: DeserializeOwned>(&mut self, scan: Scan) -> Result<Vec<(Bytes, T)>> {
        let entries = self.scan(scan).await?.into_iter();
        entries.map(|(key, value)| from_json(&key, &value).map(|value| (key, value))).collect()
    }

    /// Sets `key` to `value` in JSON.
    pub fn put_json(
        &mut self,
        key: impl AsRef<[u8]>,
        value: &(impl Serialize + ?Sized),
    ) -> Result<()> {
        let json = serde_json::to_vec(value).map_err(|why| unfit(key.as_ref(), why))?;
        self.put(key, json)
    }
}

fn from_json<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T> {
    serde_json::from_slice(value).map_err(|why| unfit(key, why))
}

fn unfit(key: &[u8], why: impl std::fmt::Display) -> Error {
    ErrorKind::Invalid.because(format_args!("cannot convert the value of {}: {why}", quoted(key)))
}
