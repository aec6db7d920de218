"""Makes the classes of the messages from `_kv.binpb`, which is `kv.proto` compiled.

The classes are in their own descriptor pool, so an application can also import stubs that it has
generated from the same file. Unlike generated code, they are not tied to one release of `protobuf`.
"""

from importlib.resources import files

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessages


def definitions() -> dict[str, object]:
    """Each message class and enum value, by its name."""
    [file] = FileDescriptorSet.FromString((files("ordino") / "_kv.binpb").read_bytes()).file
    found: dict[str, object] = {v.name: v.number for enum in file.enum_type for v in enum.value}
    for name, message in GetMessages([file], DescriptorPool()).items():
        found[name.removeprefix("ordino.v1.")] = message
    return found
