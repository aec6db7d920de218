//! Counts the resources that callers hold, against the server's caps and each token's caps.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::refusal::Refusal;

#[derive(Clone, Copy)]
pub(crate) enum Cap {
    Connections,
    Transactions,
    Watchers,
    Bytes,
}

/// The limits, in the order of [`Cap`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caps([usize; 4]);

impl Caps {
    pub(crate) const NONE: Self = Self([usize::MAX; 4]);

    pub(crate) fn with(mut self, cap: Cap, limit: impl Into<Option<usize>>) -> Self {
        self.0[cap as usize] = limit.into().unwrap_or(usize::MAX);
        self
    }
}

pub(super) struct Quota {
    /// Names the quota's owner in error messages, after "the limit on ...". Empty for the server's quota.
    whose: String,
    limits: [AtomicUsize; 4],
    used: [AtomicUsize; 4],
}

impl Quota {
    pub(super) fn new(whose: String, caps: Caps) -> Self {
        Self { whose, limits: caps.0.map(AtomicUsize::new), used: Default::default() }
    }

    /// Changes the limits. Callers keep what they already hold, even if it is over a new limit.
    pub(super) fn set(&self, caps: Caps) {
        self.limits.iter().zip(caps.0).for_each(|(limit, new)| limit.store(new, Relaxed));
    }

    pub(super) fn used(&self, cap: Cap) -> usize {
        self.used[cap as usize].load(Relaxed)
    }

    fn take(&self, cap: Cap, more: usize) -> Result<(), Refusal> {
        let limit = self.limits[cap as usize].load(Relaxed);
        let add = |used: usize| used.checked_add(more).filter(|total| *total <= limit);
        let Err(used) = self.used[cap as usize].fetch_update(Relaxed, Relaxed, add) else {
            return Ok(());
        };
        let what = ["connections", "open transactions", "watchers", "buffered bytes"][cap as usize];
        let (whose, total) = (&self.whose, used.saturating_add(more));
        Err(Refusal::Capped(format!(
            "the limit on {what}{whose} is {limit}, and this would make {total}"
        )))
    }
}

/// An amount that is counted against up to two quotas. Dropping it releases the amount.
pub(crate) struct QuotaShare {
    quotas: [Option<Arc<Quota>>; 2],
    cap: Cap,
    amount: usize,
}

impl QuotaShare {
    /// Starts with an amount of zero.
    pub(super) fn new(cap: Cap, quotas: [Option<&Arc<Quota>>; 2]) -> Self {
        Self { quotas: quotas.map(|quota| quota.cloned()), cap, amount: 0 }
    }

    /// Grows to `amount`, in all its quotas or in none.
    pub(crate) fn grow_to(&mut self, amount: usize) -> Result<(), Refusal> {
        if amount <= self.amount {
            return Ok(());
        }
        let (more, quotas) = (amount - self.amount, self.quotas.iter().flatten());
        for (place, quota) in quotas.clone().enumerate() {
            quota.take(self.cap, more).inspect_err(|_| {
                for taken in quotas.clone().take(place) {
                    taken.used[self.cap as usize].fetch_sub(more, Relaxed);
                }
            })?;
        }
        self.amount = amount;
        Ok(())
    }

    /// Whether one of its quotas is more than half used.
    pub(super) fn is_scarce(&self) -> bool {
        let limit = |quota: &Quota| quota.limits[self.cap as usize].load(Relaxed);
        self.quotas.iter().flatten().any(|quota| quota.used(self.cap) > limit(quota) / 2)
    }

    /// Sets the amount without checking the limits. Use it for resources that are already in use.
    pub(crate) fn set(&mut self, amount: usize) {
        let change = amount.wrapping_sub(std::mem::replace(&mut self.amount, amount));
        for quota in self.quotas.iter().flatten().filter(|_| change != 0) {
            quota.used[self.cap as usize].fetch_add(change, Relaxed);
        }
    }
}

impl Drop for QuotaShare {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_in_both_quotas_or_in_neither() {
        let quota = |limit| Arc::new(Quota::new(String::new(), Caps::NONE.with(Cap::Bytes, limit)));
        let (token, node) = (quota(20), quota(10));
        let used = || (token.used(Cap::Bytes), node.used(Cap::Bytes));
        let mut held = QuotaShare::new(Cap::Bytes, [Some(&token), Some(&node)]);
        held.grow_to(10).unwrap();
        let Err(Refusal::Capped(message)) = held.grow_to(11) else { panic!("it grew") };
        assert_eq!(message, "the limit on buffered bytes is 10, and this would make 11");
        assert_eq!(used(), (10, 10));
        held.set(30);
        assert_eq!(used(), (30, 30));
        drop(held);
        assert_eq!(used(), (0, 0));
    }
}
