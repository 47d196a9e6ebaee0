"""The file format of a stored result, and its migrations."""

from semivc.storage.archive import FORMAT, decode, encode, write

__all__ = ["FORMAT", "decode", "encode", "write"]
