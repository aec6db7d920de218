//! Checks the `.proto` files against `proto/promised.txt`, which has a line for every definition that a
//! generated client may depend on.

use std::collections::BTreeSet;
use std::fs;

use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorProto};

use crate::raw;
use crate::support::checkout;

fn lines(files: &[FileDescriptorProto]) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for file in files {
        let package = file.package();
        lines.insert(format!("file {} {package}", file.name()));
        for (service, call) in
            file.service.iter().flat_map(|it| it.method.iter().map(move |call| (it, call)))
        {
            let stream = |is_stream| if is_stream { "stream " } else { "" };
            let (takes, gives) = (stream(call.client_streaming()), stream(call.server_streaming()));
            let (name, input, output) = (call.name(), call.input_type(), call.output_type());
            lines.insert(format!(
                "rpc {package}.{}/{name}({takes}{input}) {gives}{output}",
                service.name()
            ));
        }
        add_types(&mut lines, package, &file.message_type, &file.enum_type);
    }
    lines
}

fn add_types(
    lines: &mut BTreeSet<String>,
    scope: &str,
    messages: &[DescriptorProto],
    enums: &[EnumDescriptorProto],
) {
    for message in messages {
        let name = format!("{scope}.{}", message.name());
        lines.insert(format!("message {name}"));
        for field in &message.field {
            let presence = match field.oneof_index {
                _ if field.proto3_optional() => "optional".into(),
                Some(place) => format!("oneof {}", message.oneof_decl[place as usize].name()),
                None if field.label() == prost_types::field_descriptor_proto::Label::Repeated => {
                    "repeated".into()
                }
                None => "plain".into(),
            };
            let kind =
                field.type_name.clone().unwrap_or(format!("{:?}", field.r#type()).to_lowercase());
            lines.insert(format!(
                "field {name}.{} = {} {presence} {kind}",
                field.name(),
                field.number()
            ));
        }
        add_types(lines, &name, &message.nested_type, &message.enum_type);
    }
    for (kind, value) in enums.iter().flat_map(|it| it.value.iter().map(move |value| (it, value))) {
        lines.insert(format!(
            "value {scope}.{}.{} = {}",
            kind.name(),
            value.name(),
            value.number()
        ));
    }
}

fn files() -> Vec<FileDescriptorProto> {
    raw::files(&[ordino_proto::v1::FILE_DESCRIPTOR_SET, ordino_proto::store::FILE_DESCRIPTOR_SET])
}

#[test]
fn the_proto_files_only_grow() {
    let (path, now) = (checkout().join("proto/promised.txt"), lines(&files()));
    let mut promised =
        BTreeSet::from_iter(fs::read_to_string(&path).unwrap().lines().map(String::from));
    if super::is_recording() {
        promised.extend(now.clone());
        fs::write(&path, String::from_iter(promised.iter().map(|line| format!("{line}\n"))))
            .unwrap();
    }
    assert_eq!(Vec::from_iter(promised.difference(&now)), [""; 0], "these were removed or changed");
    assert_eq!(
        Vec::from_iter(now.difference(&promised)),
        [""; 0],
        "new: run scripts/make-fixtures"
    );
}

#[test]
fn each_kind_of_break_is_noticed() {
    let breaks: [fn(&mut FileDescriptorProto); 8] = [
        |file| file.message_type[0].field[0].number = Some(99),
        |file| file.message_type[0].field[0].name = Some("renamed".into()),
        |file| file.message_type[0].field[0].r#type = Some(9),
        |file| file.message_type[0].field[0].label = Some(3),
        |file| file.message_type[0].field[2].oneof_index = None,
        |file| file.enum_type[0].value[1].number = Some(99),
        |file| file.service[0].method[0].server_streaming = Some(true),
        |file| drop(file.service[0].method.pop()),
    ];
    for change in breaks {
        let mut changed = files();
        change(changed.iter_mut().find(|file| file.name().ends_with("kv.proto")).unwrap());
        assert!(!lines(&files()).is_subset(&lines(&changed)));
    }
}
