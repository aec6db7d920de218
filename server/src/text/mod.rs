//! Reading and showing text that people write.

pub(crate) mod csv;
pub(crate) mod escape;
pub(crate) mod json;
pub(crate) mod jsonl;
pub(crate) mod lines;
pub(crate) mod small_file;
pub(crate) mod status;
pub(crate) mod table;
pub(crate) mod units;
