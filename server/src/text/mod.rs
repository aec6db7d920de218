//! Reading and showing text that people write.

pub(crate) mod escape;
pub(crate) mod lines;
pub(crate) mod small_file;
pub(crate) mod units;
