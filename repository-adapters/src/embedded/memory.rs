//! `memory:`, a store that is gone when its process ends.

use std::collections::BTreeMap;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;

use super::state::{self, Changes, Rows, State};
use crate::{Error, Finding, Read, Repository, View, Write, Written};

type Map = BTreeMap<Vec<u8>, Bytes>;

#[derive(Default)]
pub(crate) struct Memory(RwLock<Map>);

#[async_trait]
impl Repository for Memory {
    async fn read(&self, read: Read) -> Result<View, Error> {
        // Nothing here ever waits, so without this a caller's loop would never yield its thread.
        tokio::task::coop::consume_budget().await;
        state::answer(&*self.0.read(), &read)
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        tokio::task::coop::consume_budget().await;
        let (mut map, mut changes) = (self.0.write(), Changes::new());
        let written = state::stage(&*map, &mut changes, write)?;
        for (key, value) in changes {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        Ok(written)
    }

    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        let text = "memory: loses all its data when the process ends; use file:PATH";
        Ok(vec![Finding::warning(Finding::DURABILITY, text)])
    }
}

impl State for Map {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn scan(&self, range: Range<Vec<u8>>, reverse: bool) -> Rows<'_> {
        let rows = self.range(range).map(|(key, value)| Ok((key.clone().into(), value.clone())));
        if reverse { Box::new(rows.rev()) } else { Box::new(rows) }
    }
}
