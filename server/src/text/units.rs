//! Sizes and durations, as people write them.

use std::time::Duration;

pub(crate) fn size(text: &str) -> Result<usize, String> {
    let bytes =
        text.parse::<bytesize::ByteSize>().ok().and_then(|size| size.as_u64().try_into().ok());
    // Require a unit, except for 0. A bare number would mean bytes, which is unlikely to be intended.
    let bytes = bytes.filter(|&bytes| bytes == 0 || text.contains(char::is_alphabetic));
    bytes.ok_or_else(|| "write a size such as 512MiB or 2GiB".into())
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    // The limit is low enough that computing a deadline cannot overflow.
    const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);
    let parsed = humantime::parse_duration(text).ok().filter(|duration| *duration <= LONGEST);
    parsed.ok_or_else(|| "write a duration such as 500ms, 30s, 10m or 2h".into())
}
