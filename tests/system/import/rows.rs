//! Importing CSV and JSON rows.

use crate::command_line::succeeds;
use crate::support::{Server, on, ordino, piped};

const CSV: &str = "id,name,zip\n1,Ana Sá,01234\n2,\"Bo, \"\"B\"\"\",\n";
const ENTRIES: &str = "users/1\t{\"id\":\"1\",\"name\":\"Ana Sá\",\"zip\":\"01234\"}\n\
                       users/2\t{\"id\":\"2\",\"name\":\"Bo, \\\\\"B\\\\\"\",\"zip\":\"\"}\n";

/// Whether a dry run succeeds, and what it prints on each output.
fn dry_run(flags: &[&str], file: impl AsRef<[u8]>) -> (bool, String, String) {
    let mut command = ordino(&["import", "--dry-run", "--key=users/{id}"]);
    command.args(flags);
    piped(command, file)
}

#[tokio::test]
async fn rows_become_json_objects_of_text() {
    let server = Server::start("serve", "memory:", &[]).await;
    assert!(piped(on(&server, &["import", "--key=users/{id}", "--dry-run"]), CSV).0);
    assert_eq!(succeeds(on(&server, &["scan"])), "");
    assert_eq!(piped(on(&server, &["import", "--key=users/{id}"]), CSV).1, "imported 2 entries\n");
    assert_eq!(succeeds(on(&server, &["scan"])), ENTRIES);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let separated = |by: &str| CSV.replace(", ", "@").replace(',', by).replace('@', ", ");
    let windows = format!("\u{feff}{}", CSV.replace('\n', "\r\n"));
    let json =
        r#"{"id": "1", "name": "Ana Sá", "zip": "01234"}@{"id":"2","name":"Bo, \"B\"","zip":""}"#;
    let variants: [(&[&str], Vec<u8>); 15] = [
        (&["--encoding=windows-1252"], windows.clone().into()),
        (&[], separated(";").into()),
        (&[], separated("\t").into()),
        (&[], separated("|").into()),
        (&["--separator=:"], separated(":").into()),
        (&[], format!("sep=;\n{}", separated(";")).into()),
        (&[], format!("\"Users, by id\",,\n\n{CSV}").into()),
        (&[], CSV.replace('\n', "\n,,\n\n").into()),
        (&[], CSV.replace('\n', ",,\r").into()),
        (&["--trim"], CSV.replace("name,", " name ,").replace("1,Ana Sá", " 1, Ana Sá ").into()),
        (&["--encoding=windows-1252"], CSV.trim_end().chars().map(|c| c as u8).collect()),
        (&[], windows.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        (&[], windows.into()),
        (&[], json.replace('@', "\r\n\r\n").into()),
        (
            &[],
            format!("\u{feff}[\n  {}\n]\n", json.replace('@', ",\n").replace(", \"", ",\n \""))
                .into(),
        ),
    ];
    for (flags, variant) in variants {
        let (_, printed, errors) = dry_run(flags, &variant);
        assert_eq!(
            printed,
            format!("{ENTRIES}would import 2 entries\n"),
            "{}: {errors}",
            variant.escape_ascii()
        );
    }
    assert!(dry_run(&[], format!("{CSV}Total,,2\n")).2.contains("line 4 looks like a total"));
    assert!(dry_run(&[], format!("Users\r\n\r\n{CSV}")).2.contains("the header is on line 3"));
}

#[test]
fn cells_have_the_types_that_the_user_gives() {
    let types = ["--type=n=number", "--type=b=boolean", "--type=j=json", "--json"];
    let (_, printed, _) =
        dry_run(&types, "id,n,b,j\n007,12345678901234567890.10,TRUE,\"[1,\n 2]\"\n8,,,\n");
    let values = Vec::from_iter(
        crate::support::json_lines(&printed).into_iter().map(|it| it["value"].clone()),
    );
    assert_eq!(values[0], r#"{"id":"007","n":12345678901234567890.10,"b":true,"j":[1,2]}"#);
    assert_eq!(values[1], r#"{"id":"8","n":null,"b":null,"j":null}"#);
    assert!(
        dry_run(&["--value=note"], "id,note\n1,\"a\r\nb\"\n").1.starts_with("users/1\ta\\r\\nb\n")
    );
}

#[test]
fn a_file_that_could_be_misread_is_refused_with_the_line_and_the_cause() {
    let cases: [(&[&str], &[u8], &str); 25] = [
        (&[], b"id,sum,note\n1,1,200.00,", "line 2: it has 4 cells"),
        (&["--encoding=shift_jis"], b"id,a\n1,\xff", "line 2: this is not valid Shift_JIS"),
        (&["--type=b=number"], b"{\"id\": 1}", "there is no column \"b\""),
        (&[], b"\"Unit\nprice\",id\n1,2,3", "line 3: it has 3 cells"),
        (&[], b"", "it is empty"),
        (&[], b"ID;name\n1;a", r#"there is no column "id"; the columns are ["ID", "name"]"#),
        (&[], b"id,a,a\n", "line 1: two columns are named \"a\""),
        (&[], b"id, a\n", "pass --trim"),
        (&[], b"id,a\n1 ,x", "line 2: the key would have the spaces"),
        (&[], b"id,a\r\n\r\n1,\"x\r\ny\"\r\n2,b,c", "line 5: it has 3 cells, and the header has 2"),
        (&[], b"id,a\n1,x\nTotal: 1", "line 3: it has 1 cells"),
        (&[], b"id,a\n1,x\nid,a", "line 3: it repeats the header"),
        (&[], b"id,a\n1,\"x\n2,y\n", "line 2: a quoted cell does not end"),
        (&[], b"id,a\n1,\"x\n2,\"y\"\n", "line 2: a quoted cell does not end"),
        (&[], b"id,a\n,x", "line 2: the column \"id\" is empty"),
        (&[], b"id,a\n1,x\n2,y\n1,z", "lines 2 and 4 both have the key users/1"),
        (&[], b"id,a\n1,S\xe1", "line 2: this is not UTF-8; name its encoding"),
        (&[], b"i\0d\0", "--encoding utf-16le"),
        (&["--type=a=number"], b"id;a\n1;1,5", "line 2: the column \"a\" holds \"1,5\""),
        (&[], b"{\"id\": 1}\n{\"id\": null}", "line 2: the column \"id\" is null"),
        (&[], b"{\"users\": [{\"id\": 1}]}", r#"the columns are ["users"]"#),
        (&[], b"[{\"id\": 1},\n{\"id\": 2}", "line 2: a row must be followed by , or ]"),
        (&[], b"[{\"id\": 1}]\n[]", "line 2: there is more after the array"),
        (&[], b"[{\"id\": 1},]", "the last one has no comma after it"),
        (&[], b"[[1]]", "line 1: a row must be a JSON object"),
    ];
    for (flags, file, why) in cases {
        let (succeeded, printed, error) = dry_run(flags, file);
        assert!(!succeeded && printed.is_empty() && error.contains(why), "{why}: {error}");
    }
}
