"""Messages from their bytes: standard types by their known layout, others by the definition in the bag."""

import io
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, BinaryIO, cast

from lsq_ros.io.bags.storage import Topic, read_bounded
from lsq_ros.io.messages.livox import is_livox, livox_from_bytes
from lsq_ros.support.errors import InputError

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
_IDL_SEPARATOR = "=" * 80 + "\nIDL: "


def deserialize(topic: Topic, raw: bytes) -> Any:
    """The message, with the attributes of its ROS class."""
    try:
        raw = _decompressed(topic, raw)
        if is_livox(topic.type) and (message := livox_from_bytes(raw, topic.encoding == "cdr")):
            return message
        store = _store(topic.encoding, topic.type, topic.definition)
        return (store.deserialize_cdr if topic.encoding == "cdr" else store.deserialize_ros1)(raw, topic.type)
    except InputError:
        raise
    except Exception as error:  # The generated readers raise whatever damaged bytes lead them to.
        raise InputError(f"A message on {topic.name} is damaged or is not a {topic.type}.") from error


def to_cdr(topic: Topic, raw: bytes) -> bytes:
    """The message as ROS 2 serialises it."""
    try:
        if topic.encoding == "cdr":
            return _decompressed(topic, raw)
        return bytes(_store("cdr", topic.type, topic.definition).ros1_to_cdr(raw, topic.type))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"A message on {topic.name} is damaged or is not a {topic.type}.") from error


def _decompressed(topic: Topic, raw: bytes) -> bytes:
    """Unpacks a message that was compressed singly. CDR starts with a zero byte, so zstd's magic is unambiguous."""
    if topic.encoding == "cdr" and raw[:4] == ZSTD_MAGIC:
        import zstandard

        return read_bounded(cast(BinaryIO, zstandard.ZstdDecompressor().stream_reader(io.BytesIO(raw))))
    return raw


@cache
def _standard_store(encoding: str) -> "Typestore":
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    if encoding not in ("cdr", "ros1"):
        raise InputError(
            f"The bag's messages are encoded as {encoding!r}. Only ROS 1 and ROS 2 (CDR) messages are read."
        )
    store = get_typestore(Stores.ROS2_HUMBLE if encoding == "cdr" else Stores.ROS1_NOETIC)
    for name in TF_TYPES:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", name))
    return store


@lru_cache(maxsize=64)
def _store(encoding: str, message_type: str, definition: str) -> "Typestore":
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    standard = _standard_store(encoding)
    if message_type in standard.types:
        return standard
    if not definition.strip():
        raise InputError(f"The bag has no definition of {message_type}. Record it as MCAP, which keeps definitions.")
    if definition.startswith(_IDL_SEPARATOR):
        parts = [get_types_from_idl(part.partition("\n")[2]) for part in definition.split(_IDL_SEPARATOR)[1:]]
    else:
        parts = [get_types_from_msg(definition, message_type)]
    store = get_typestore(Stores.EMPTY)
    store.register({name: fields for part in (*parts, standard.fielddefs) for name, fields in part.items()})
    return store
