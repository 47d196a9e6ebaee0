"""The file format of a stored result, and its migrations."""

from semivc.storage.archive import FORMAT, decode, encode, encode_for_pickle

__all__ = ["FORMAT", "decode", "encode", "encode_for_pickle"]
