//! Tuple keys. The Python client's tests read the same vectors.

use ordino_node::tuple::{Part, pack, range, unpack};
use proptest::prelude::*;
use serde_json::Value;

use crate::support::checkout;

fn bytes(hex: &Value) -> Vec<u8> {
    let hex = hex.as_str().unwrap();
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

fn part(json: &Value) -> Part {
    match json {
        Value::Null => Part::Null,
        Value::Bool(value) => Part::Bool(*value),
        Value::String(text) => text.into(),
        Value::Array(parts) => Part::Tuple(parts.iter().map(part).collect()),
        _ => match json.as_object().unwrap().iter().next().unwrap() {
            (kind, hex) if kind == "bytes" => Part::Bytes(bytes(hex)),
            (kind, hex) if kind == "uuid" => Part::Uuid(bytes(hex).try_into().unwrap()),
            (kind, text) if kind == "int" => Part::Integer(text.as_str().unwrap().parse().unwrap()),
            (_, text) => Part::Double(text.as_str().unwrap().parse().unwrap()),
        },
    }
}

#[test]
fn the_vectors_pack_unpack_and_sort() {
    let text = std::fs::read_to_string(checkout().join("tests/fixtures/tuples.jsonl")).unwrap();
    let mut last = None;
    for vector in crate::support::json_lines(&text) {
        let (Part::Tuple(parts), key) = (part(&vector["parts"]), bytes(&vector["key"])) else {
            panic!()
        };
        assert_eq!((pack(parts.clone()), unpack(&key).unwrap()), (key.clone(), parts));
        assert!(last.replace(key.clone()) < Some(key));
    }
    assert!(last.is_some());
}

proptest! {
    #[test]
    fn keys_sort_as_their_parts_do(a: (Vec<u8>, i128, String), b: (Vec<u8>, i128, String), shift in 0..128u32, shares_start: bool) {
        let b = (if shares_start { a.0.clone() } else { b.0 }, b.1 >> shift, b.2);
        let a = (a.0, a.1 >> shift, a.2);
        prop_assert_eq!(pack(a.clone()).cmp(&pack(b.clone())), a.cmp(&b));
    }

    #[test]
    fn floats_sort_by_value(a: f64, b: f64, c: f32, d: f32) {
        prop_assert_eq!(pack((a,)).cmp(&pack((b,))), a.total_cmp(&b));
        prop_assert_eq!(pack((c,)).cmp(&pack((d,))), c.total_cmp(&d));
    }

    #[test]
    fn a_range_holds_exactly_the_longer_tuples(first in "[a\0]{0,3}", other in "[a\0]{0,3}", rest: Option<i64>) {
        let (start, end) = range((&first,));
        prop_assert_eq!((start..end).contains(&pack((&other, rest))), first == other);
    }

    #[test]
    fn any_bytes_unpack_or_give_an_error(key in prop::collection::vec(prop_oneof![0..0x31u8, Just(0), Just(0xff)], 0..12)) {
        if let Ok(parts) = unpack(&key) {
            let key = pack(parts);
            prop_assert_eq!(pack(unpack(&key).unwrap()), key);
        }
    }
}

#[test]
fn deep_nesting_is_an_error() {
    assert!(unpack(vec![0x05; 100_000]).unwrap_err().to_string().contains("is not a tuple"));
}
