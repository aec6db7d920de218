//! Values as text, and as JSON. These are the trait's own calls, for code that does not import the trait.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Bytes, Result, Scan, Transaction, common};

impl Transaction {
    /// Like [`get`](Self::get), for a UTF-8 value. Any other value gives
    /// [`Invalid`](crate::ErrorKind::Invalid).
    pub async fn get_string(&mut self, key: impl AsRef<[u8]>) -> Result<Option<String>> {
        common::Transaction::get_string(self, key.as_ref()).await
    }

    /// Like [`get`](Self::get), for a value that is a `T` in JSON. Any other value gives
    /// [`Invalid`](crate::ErrorKind::Invalid).
    pub async fn get_json<T: DeserializeOwned>(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>> {
        common::Transaction::get_json(self, key.as_ref()).await
    }

    /// Like [`scan`](Self::scan), for values that are each a `T` in JSON.
    pub async fn scan_json<T: DeserializeOwned>(&mut self, scan: Scan) -> Result<Vec<(Bytes, T)>> {
        common::Transaction::scan_json(self, scan).await
    }

    /// Sets `key` to `value` in JSON.
    pub fn put_json(
        &mut self,
        key: impl AsRef<[u8]>,
        value: &(impl Serialize + ?Sized),
    ) -> Result<()> {
        common::Transaction::put_json(self, key, value)
    }
}
