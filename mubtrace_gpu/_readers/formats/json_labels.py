"""Labels that are Python objects, as a JSON list in UTF-8, from which they come back the same.

A tuple is a JSON list. Bytes are {"bytes": hexadecimal digits}, and a frozenset is
{"frozenset": list}. NumPy's numbers and strings come back as Python's, which equal them.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import shown

_PLAIN = {str, int, float, bool, type(None)}
_OF_NUMPY = np.integer, np.bool_, np.float16, np.float32, np.float64, np.str_, np.bytes_


def to_json(labels: list[Any]) -> NDArray[np.uint8]:
    listed = labels if set(map(type, labels)) <= _PLAIN else list(map(_encoded, labels))
    text = json.dumps(listed, ensure_ascii=False, separators=(",", ":"))
    return np.frombuffer(text.encode(errors="surrogatepass"), np.uint8)


def from_json(text: NDArray[np.uint8]) -> NDArray[Any]:
    listed = json.loads(str(text.data, "utf-8", "surrogatepass"))
    if not isinstance(listed, list):
        raise ValueError("the labels are not a list")
    labels = listed if set(map(type, listed)) <= _PLAIN else map(_decoded, listed)
    return np.fromiter(labels, object, len(listed))


def _encoded(label: Any) -> Any:
    kind = type(label)  # a subclass, such as an Enum or a named tuple, would come back as its base
    if kind in _PLAIN:
        return label
    if kind is tuple:
        return list(map(_encoded, label))
    if kind is frozenset:
        return {"frozenset": sorted(map(_encoded, label), key=repr)}
    if kind is bytes:
        return {"bytes": label.hex()}
    if isinstance(label, _OF_NUMPY) and kind is not np.timedelta64:
        return _encoded(label.item())
    raise ValueError(
        f"a label of type {kind.__name__}, such as {shown(str(label))}, cannot be saved; labels "
        "can be integers, floats, strings and bytes, and tuples and frozensets of those"
    )


def _decoded(item: Any) -> Any:
    if isinstance(item, list):
        return tuple(map(_decoded, item))
    if isinstance(item, dict):
        ((kind, content),) = item.items()
        return bytes.fromhex(content) if kind == "bytes" else frozenset(_decoded(item["frozenset"]))
    return item
