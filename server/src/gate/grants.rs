//! Which keys a token may read and write.

use bytes::Bytes;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Grants {
    /// The prefixes that may be read. They cover the prefixes that may be written.
    pub(crate) read: Prefixes,
    pub(crate) write: Prefixes,
    pub(crate) admin: bool,
}

impl Grants {
    pub(crate) fn new(read: Vec<Bytes>, write: Vec<Bytes>, admin: bool) -> Self {
        Self {
            read: Prefixes::new([read, write.clone()].concat()),
            write: Prefixes::new(write),
            admin,
        }
    }
}

/// A sorted list in which no prefix starts with another prefix. So all the keys under a prefix sort before
/// the keys under the next prefix.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Prefixes(Vec<Bytes>);

impl Prefixes {
    fn new(mut prefixes: Vec<Bytes>) -> Self {
        prefixes.sort();
        prefixes.dedup_by(|next, kept| next.starts_with(kept));
        Self(prefixes)
    }

    pub(crate) fn cover(&self, key: &[u8]) -> bool {
        let not_above = &self.0[..self.0.partition_point(|prefix| prefix <= key)];
        not_above.last().is_some_and(|prefix| key.starts_with(prefix))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether one prefix covers all the keys that start with `prefix`, from `start` up to `end`. An empty `end` is
    /// no bound.
    pub(crate) fn cover_range(&self, prefix: &[u8], start: &[u8], end: &[u8]) -> bool {
        let ends_inside = |own: &Bytes| {
            // The first key after all that start with `own`, if there is such a key.
            let raised = own.iter().rposition(|&byte| byte < 0xff);
            raised.is_none_or(|last| {
                !end.is_empty() && *end <= [&own[..last], &[own[last] + 1]].concat()[..]
            })
        };
        self.cover(prefix) || self.0.iter().any(|own| start.starts_with(own) && ends_inside(own))
    }

    /// The prefixes of the keys that are covered and start with `prefix`, in order.
    pub(crate) fn within(&self, prefix: &Bytes) -> Vec<Bytes> {
        match self.cover(prefix) {
            true => vec![prefix.clone()],
            false => self.0.iter().filter(|own| own.starts_with(prefix)).cloned().collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn prefixes_answer_as_a_plain_list_does(
            listed in prop::collection::vec("[ab]{0,3}", 0..5),
            asked in "[ab]{0,3}",
            key in "[ab]{1,4}",
        ) {
            let prefixes = Prefixes::new(listed.iter().cloned().map(Bytes::from).collect());
            let is_covered = listed.iter().any(|prefix| key.starts_with(prefix));
            prop_assert_eq!(prefixes.cover(key.as_bytes()), is_covered);

            let within = prefixes.within(&asked.clone().into());
            let holders = within.iter().filter(|prefix| key.as_bytes().starts_with(prefix)).count();
            prop_assert_eq!(holders, usize::from(is_covered && key.starts_with(&asked)));
            prop_assert!(within.is_sorted());
        }

        #[test]
        fn a_covered_range_has_only_covered_keys(
            listed in prop::collection::vec("[ab]{0,2}", 0..3),
            (prefix, start, end) in ("[ab]{0,2}", "[ab]{0,3}", "[abc]{0,3}"),
            key in "[abc]{1,4}",
        ) {
            let prefixes = Prefixes::new(listed.into_iter().map(Bytes::from).collect());
            let is_inside = key.starts_with(&prefix) && key >= start && (end.is_empty() || key < end);
            let is_covered = prefixes.cover_range(prefix.as_bytes(), start.as_bytes(), end.as_bytes());
            prop_assert!(!is_covered || !is_inside || prefixes.cover(key.as_bytes()));
        }
    }
}
