//! Checks that this crate's parsers must pass for any input. A failed check panics. Not a public API.

use bytes::Bytes;

use crate::cli::commands::shell::{put_of, words};
use crate::gate::tokens;
use crate::protocols::grpc::framing::Framing;
use crate::text::jsonl;
use crate::text::lines::Lines;
use crate::text::small_file::SmallFile;

/// Parses `input` as a script, an import, a request in JSON and a tokens file. Each accepted `put` or import line must parse to
/// the same key and value after it is printed.
pub fn text(input: &[u8]) {
    for line in Lines::new(input, 4096).map_while(Result::ok) {
        if let Some(put) = put_of(&line) {
            let printed = format!("put {} {}", words::quote(&put[0]), words::quote(&put[1]));
            assert_eq!(put_of(&printed), Some(put));
        }
        if let Ok((key, value)) = jsonl::parse(&line) {
            let printed = jsonl::entry(&key, Some(&value)).to_string();
            assert_eq!(jsonl::parse(&printed), Ok((key, value)));
        }
    }
    let _ = crate::protocols::http::execute::parse(input);
    let mut records = crate::text::csv::Records::new(input, b',', 1);
    while let Ok(Some(_)) = records.next() {}
    let _ = tokens::parse(&SmallFile { path: "tokens".into(), bytes: input.into() });
}

/// Parses `input` as a stream of gRPC requests. The requests must come out whole and unchanged, however the
/// stream is split into chunks.
pub fn requests(input: &[u8]) {
    let read = |step: usize| {
        let (mut framing, mut passed, mut weight) = (Framing::new(4096, 2), Vec::new(), 0);
        for chunk in input.chunks(step) {
            let messages = framing.push(Bytes::copy_from_slice(chunk))?;
            passed.extend(messages.bytes);
            weight = messages.decoded_bytes.max(weight);
        }
        assert!(input.starts_with(&passed) && passed.len() + framing.gathered() == input.len());
        Ok::<_, crate::protocols::grpc::framing::TooLarge>((passed.len(), weight))
    };
    let whole = read(usize::MAX);
    assert!([1, 7].into_iter().all(|step| read(step) == whole));
}
