//! `ordino import` and `export`.

mod databases;
mod rows;

use crate::command_line::{fails, succeeds};
use crate::support::{Server, connect, on, piped, write};

const CLEAN: &str =
    "{\"key\":\"a\",\"value\":\"olá 😀\"}\n{\"key\":\"b\",\"value\":\"two\\r\\nlines\"}\n";

#[tokio::test]
async fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let variants: [Vec<u8>; 7] = [
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        format!("\n \t\n{}", CLEAN.replace('\n', "\n\n")).into(),
        CLEAN.replace("\n{", "\n\u{feff}{").into(),
        CLEAN.trim_end().into(),
        windows.into(),
    ];
    for variant in variants {
        let server = Server::start("serve", "memory:", &[]).await;
        assert_eq!(
            piped(on(&server, &["import"]), variant),
            (true, "imported 2 entries\n".into(), "".into())
        );
        assert_eq!(succeeds(on(&server, &["export"])), CLEAN);
    }
}

#[tokio::test]
async fn a_bad_line_is_named_before_anything_is_written() {
    let server = Server::start("serve", "memory:", &[]).await;
    // The bad line comes after more good lines than one transaction can hold.
    let good =
        String::from_iter((0..15_000).map(|n| format!("{{\"key\": {n}, \"value\": true}}\r\n")));
    let large = format!("{{\"key\": \"k\", \"value\": \"{}\"}}", "v".repeat((2 << 20) + 1));
    for (bad, why) in [
        (&b"{\"key\": \"k\", \"value\": "[..], "EOF while parsing"),
        (b"key,value", "this is not a JSON object"),
        (b"{\"key\": \"k\", \"value\": \"ol\xe1\"}", "this is not UTF-8 or UTF-16"),
        (large.as_bytes(), "the limit on the bytes in a value is 2097152, and this has 2097153"),
    ] {
        let (succeeded, _, error) =
            piped(on(&server, &["import"]), [good.as_bytes(), b"\r\n", bad, b"\n"].concat());
        let expected = format!("error: nothing was imported: standard input, line 15002: {why}");
        assert!(!succeeded && error.starts_with(&expected), "{error}");
        assert_eq!(succeeds(on(&server, &["export"])), "");
    }
    fails(on(&server, &["import", "/nowhere.jsonl"]), "cannot read /nowhere.jsonl: No such file");
    assert_eq!(piped(on(&server, &["import", "--json"]), &good).1, "{\"entries\":15000}\n");
}

#[tokio::test]
async fn an_export_imports_as_it_was_however_slowly_it_is_read() {
    let from = [Server::start("serve", "memory:", &["--idle-timeout", "100ms"]).await];
    let (client, to) = (connect(&from).await, [Server::start("serve", "memory:", &[]).await]);
    let entries =
        Vec::from_iter((0..=255).map(|byte: u8| (vec![byte; 3], Some(vec![byte; 20_000]))));
    let import = client.transact(async |txn| {
        entries.iter().try_for_each(|(k, v)| txn.put(k, v.as_ref().unwrap()))
    });
    import.await.unwrap();

    let mut export =
        on(&from[0], &["export"]).stdout(std::process::Stdio::piped()).spawn().unwrap();
    let mut pipe = std::io::BufReader::new(export.stdout.take().unwrap());
    std::io::BufRead::fill_buf(&mut pipe).unwrap();
    // The export's transaction expires during the sleep, and this commit is not in the export's snapshot.
    write(&client, [([255; 3], None::<&str>)]).await;
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    let exported = std::io::read_to_string(pipe).unwrap();
    assert!(export.wait().unwrap().success() && piped(on(&to[0], &["import"]), exported).0);

    let copy =
        connect(&to).await.transact(async |txn| txn.scan(ordino_client::Scan::all()).await).await;
    assert!(copy.unwrap().into_iter().map(|(k, v)| (k.to_vec(), Some(v.to_vec()))).eq(entries));
}
