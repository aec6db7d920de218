//! The items of `ordino-repository`, and an adapter written against them.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::str::FromStr;
use std::sync::Arc;

use ordino_repository::{
    Bytes, Condition, Error, ErrorKind, Guard, Key, Location, Namespace, Page, Read, Repository,
    Scan, Space, View, Write, Written, async_trait, conformance, open,
};

use crate::send;

fn traits() {
    implements!(
        Condition, ErrorKind, Guard, Key, Location, Namespace, Page, Read, Scan, Space, View, Write,
        Written: Clone + Debug + Eq + Send + Sync + 'static
    );
    implements!(ErrorKind, Space: Copy);
    implements!(Key, Space: Ord + Hash);
    implements!(Namespace, Page, Read, View, Write: Default);
    implements!(Location, Namespace: Display + FromStr<Err = Error>);
    implements!(Error: Clone + std::error::Error + Send + Sync);
}

struct Adapter;

/// It has only the two methods of the release, so any later method needs a default.
#[async_trait]
impl Repository for Adapter {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let _: (&Vec<Key>, u32) = (&read.gets, read.budget);
        for Scan { space, start, end, reverse, limit, .. } in read.scans.clone() {
            let _: (Space, Bytes, Option<Bytes>, bool, u32) = (space, start, end, reverse, limit);
        }
        Ok(read.answer(vec![None::<Bytes>], vec![vec![(Bytes::new(), Bytes::new())]]))
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        let _: (&BTreeMap<Key, Option<Bytes>>, usize) = (&write.changes, write.bytes());
        for Guard { key: Key { space, bytes }, condition, .. } in write.guards {
            let _: (u8, &'static str, Bytes) = (space.id(), space.name(), bytes);
            let _: bool = condition.holds(Some(&b"value"[..]));
            match condition {
                Condition::Absent | Condition::Exists | Condition::Equals(_) => {}
            }
        }
        Ok(Written::unless(vec![0_usize]))
    }
}

async fn calls(location: Location, namespace: Namespace) -> Result<(), Error> {
    let _: bool = location.is_embedded();
    let repository: Arc<dyn Repository> = send(open(&location, &namespace)).await?;
    let () = conformance::run(Arc::new(Adapter)).await;

    use Space::*;
    let _: [&[Space]; 2] = [Space::ALL, &[Meta, WriteSets, Log, Verdicts, Current, History]];
    let _: [usize; 2] = [Key::MAX_BYTES, Write::MAX_BYTES];
    let scan = Log.scan(1_u32).from("a").before("z").reverse(true);
    let read = Read::default().get(Meta.key("key")).scan(scan).budget(1_u32);
    let View { values, pages, .. } = repository.read(read).await?;
    let _: Vec<Option<Bytes>> = values;
    for Page { rows, more, .. } in pages {
        let _: (Vec<(Bytes, Bytes)>, bool) = (rows, more);
    }

    let (mut write, key) = (Write::default(), Key { space: Meta, bytes: Bytes::new() });
    write.guard(key.clone(), Condition::Equals(Bytes::new())).put(key.clone(), "value").delete(key);
    let _: Vec<usize> = match repository.write(write).await? {
        Written::Applied => Vec::new(),
        Written::Refused(failed) => failed,
    };
    let kind = Error::new(ErrorKind::Unavailable, 1).kind();
    let _ = [kind, ErrorKind::Uncertain, ErrorKind::Misconfigured];
    Ok(())
}
