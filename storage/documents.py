"""Large values are kept as gzipped JSON."""

import gzip
import json
from typing import Any


def pack(value: Any) -> bytes:
    return gzip.compress(json.dumps(value, separators=(",", ":")).encode(), compresslevel=5, mtime=0)


def unpack(packed: bytes) -> Any:
    return json.loads(gzip.decompress(packed))
