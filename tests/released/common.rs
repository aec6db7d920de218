//! The items that `ordino-node` and `ordino-client` both have.

/// Uses them in `$library`, whose entry point is `$database` and whose reads return `$value`.
macro_rules! use_common_items {
    ($library:ident, $database:ty, $value:ty) => {
        mod in_common {
            use std::fmt::{Debug, Display};
            use std::hash::Hash;
            use std::panic::{RefUnwindSafe, UnwindSafe};
            use std::time::SystemTime;

            use $library::{
                Begin, Bytes, Change, Error, ErrorKind, Execute, Executed, History, Isolation,
                Options, Outcome, Point, Result, Revision, Scan, Stamp, Transaction, Version,
                Watch, Watcher,
            };

            use crate::send;

            fn traits() {
                implements!($database, Options, Error: Clone + Debug + Send + Sync + Unpin + 'static);
                implements!(Transaction, History, Watcher: Debug + Send + Unpin + 'static);
                implements!(
                    Begin, Change, ErrorKind, Execute, Executed, Isolation, Outcome, Point, Revision,
                    Scan, Stamp, Version, Watch:
                    Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static
                );
                implements!(Begin, Execute, Isolation, Options, Version: Default);
                implements!(Begin, ErrorKind, Isolation, Outcome, Point, Stamp, Version: Copy);
                implements!(Change, ErrorKind, Executed, Isolation, Outcome, Revision: Eq);
                implements!(Point, Stamp, Version: Eq + Hash);
                implements!(Version: Ord + Display);
                implements!(Error: std::error::Error);
            }

            fn errors(error: Error) -> Result<(), std::io::Error> {
                let _: (Option<Version>, Option<&[u8]>) = (error.oldest_version(), error.key());
                let _: (ErrorKind, bool) = (error.kind(), error.is_retryable());
                use ErrorKind::*;
                let _ = [Conflict, Aborted, Invalid, ReadOnly, OutOfRange, Overloaded, Unavailable];
                let _ = [OutcomeUnknown, Corrupt, Misconfigured];
                Ok(())
            }

            async fn transactions(db: $database) -> Result<()> {
                let point = Point { version: Version(1_u64), stamp: Stamp(1_u64) };
                let begin = Begin::default().read_only().retry_key(1_u64).local();
                let begin = begin.isolation(Isolation::Serializable).isolation(Isolation::Snapshot);
                let begin = begin.min_version(point.version).after(point);
                let begin: Begin = begin.at_version(point.version).at(point);
                let _: Transaction = send(db.begin_with(begin)).await?;
                let _: u8 = send(db.transact::<u8>(async |_: &mut Transaction| Ok(1))).await?;
                let _: Result<u8, Box<dyn std::error::Error>> =
                    db.transact_with::<u8, _>(begin, async |_: &mut Transaction| Ok(1)).await;

                let mut txn: Transaction = send(db.begin()).await?;
                let _: Option<$value> = send(txn.get("key")).await?;
                let _: Option<$value> = send(txn.get_for_update(b"key")).await?;
                let _: Option<$value> = send(txn.peek(vec![1])).await?;
                let _: Vec<Option<$value>> = send(txn.get_many(["key"])).await?;
                let _: Option<String> = send(txn.get_string("key")).await?;
                let _: Option<u8> = send(txn.get_json::<u8>("key")).await?;
                let scan = Scan::prefix("k").from("a").before(b"z").limit(1_usize);
                let mut scan: Scan = scan.reverse().for_update().peek();
                let _: Option<Vec<(Bytes, Bytes)>> = send(txn.scan_page(&mut scan)).await?;
                let _: Vec<(Bytes, Bytes)> = send(txn.scan(scan)).await?;
                let _: Vec<(Bytes, u8)> = send(txn.scan_json::<u8>(Scan::all())).await?;
                let () = txn.put("key", b"value")?;
                let () = txn.put_json("key", "unsized")?;
                let () = txn.delete("key")?;
                let () = txn.release_reads();
                let _: Point = send(txn.commit()).await?;
                Ok(())
            }

            async fn execute(db: $database) -> Result<()> {
                let execute = Execute::default().if_equals("a", b"1").if_exists("b").if_absent("c");
                let execute = execute.get("a").put("a", b"2").delete("b").idempotency_key("once");
                let Executed { applied, point, values, failed_conditions, repeated, .. } =
                    send(db.execute(execute)).await?;
                let _: (bool, Point, bool) = (applied, point, repeated);
                let _: (Vec<Option<Bytes>>, Vec<usize>) = (values, failed_conditions);
                let _ = [Outcome::Committed(point), Outcome::Aborted, Outcome::Forgotten];
                Ok(())
            }

            async fn the_past(db: $database) -> Result<()> {
                let then: Point = send(db.version_at(SystemTime::now())).await?;
                let mut history: History = send(db.history("key")).await?;
                if let Some(Revision { version, time, value, .. }) = send(history.next()).await? {
                    let _: (Version, Option<SystemTime>, Option<Bytes>) = (version, time, value);
                }
                let _: Watch = Watch::all().after_version(then.version);
                let mut watcher: Watcher = send(db.watch(Watch::prefix("k").after(then))).await?;
                let Change { point, writes, .. } = send(watcher.next()).await?;
                let _: (Point, Vec<(Bytes, Option<Bytes>)>) = (point, writes);
                Ok(())
            }
        }
    };
}

/// A program may implement one trait for a type of each crate, so no two of them may become one type.
trait Distinct {}

macro_rules! distinct {
    ($($name:ident),+) => {$(
        impl Distinct for ordino_node::$name {}
        impl Distinct for ordino_client::$name {}
    )+};
}

distinct!(Begin, Change, Error, ErrorKind, Execute, Executed, History, Isolation, Options, Outcome);
distinct!(Point, Revision, Scan, Stamp, Transaction, Version, Watch, Watcher);
