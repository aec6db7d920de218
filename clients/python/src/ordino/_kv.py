"""The messages and enum values of `kv.proto`. `_kv.pyi` has their types."""

from ._descriptors import definitions

globals().update(definitions())
