//! The compares of a transaction. They see the keys as they were before the transaction, even if they are nested.

use ordino_node::Transaction;

use super::range::{Pages, get};
use crate::error::Result;
use crate::keys;
use crate::proto::compare::{CompareResult, CompareTarget, TargetUnion};
use crate::proto::{Compare, KeyValue};

/// Whether every key of the compare's range passes.
pub(super) async fn holds(txn: &mut Transaction, compare: &Compare) -> Result<bool> {
    let keys = keys::range(&compare.key, &compare.range_end);
    if keys::is_single(&keys) {
        return Ok(passes(compare, get(txn, &keys.start).await?.as_ref()));
    }
    let (mut pages, mut is_empty) = (Pages::new(keys), true);
    while let Some(page) = pages.next(txn).await? {
        if !page.iter().all(|(_, found)| passes(compare, Some(found))) {
            return Ok(false);
        }
        is_empty = false;
    }
    Ok(!is_empty || passes(compare, None))
}

/// An absent key has zeros for its numbers, and fails every compare of its value.
fn passes(compare: &Compare, found: Option<&KeyValue>) -> bool {
    let number = |field: fn(&KeyValue) -> i64| found.map_or(0, field);
    // An operand of another kind than the target counts as zero, or as empty.
    let (version, create, modified, lease, value) = match &compare.target_union {
        Some(TargetUnion::Version(it)) => (*it, 0, 0, 0, &[][..]),
        Some(TargetUnion::CreateRevision(it)) => (0, *it, 0, 0, &[][..]),
        Some(TargetUnion::ModRevision(it)) => (0, 0, *it, 0, &[][..]),
        Some(TargetUnion::Lease(it)) => (0, 0, 0, *it, &[][..]),
        Some(TargetUnion::Value(it)) => (0, 0, 0, 0, &it[..]),
        None => Default::default(),
    };
    let order = match (compare.target(), found) {
        (CompareTarget::Version, _) => number(|it| it.version).cmp(&version),
        (CompareTarget::Create, _) => number(|it| it.create_revision).cmp(&create),
        (CompareTarget::Mod, _) => number(|it| it.mod_revision).cmp(&modified),
        (CompareTarget::Lease, _) => number(|it| it.lease).cmp(&lease),
        (CompareTarget::Value, Some(found)) => found.value[..].cmp(value),
        (CompareTarget::Value, None) => return false,
    };
    match compare.result() {
        CompareResult::Equal => order.is_eq(),
        CompareResult::NotEqual => order.is_ne(),
        CompareResult::Greater => order.is_gt(),
        CompareResult::Less => order.is_lt(),
    }
}
