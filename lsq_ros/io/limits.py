"""The largest inputs that are read. They are far above real use, and stop a damaged file from filling memory."""

from lsq_ros.support.errors import InputError

MAX_LINE_CHARACTERS = 1 << 20
MAX_LINES = 100_000_000
MAX_TEXT_CHARACTERS = 16 << 30  # After decompression.
MAX_TABLE_ROWS = 5_000_000  # Poses, stamps or relations, which are held in memory.
MAX_SCAN_POINTS = 20_000_000
MAX_CLOUD_POINTS = 500_000_000
MAX_TEXT_CLOUD_POINTS = 50_000_000  # Their rows are held in memory as text.
MAX_POINT_VALUES = 10_000  # Of one point in a file.
MAX_IMAGE_PIXELS = 50_000_000
MAX_RECORD_BYTES = 1 << 30  # One message or chunk of a bag, after decompression.
MAX_ID = (1 << 64) - 1


def check_limit(count: int, limit: int, what: str, where: object) -> None:
    """Refuses `count` things called `what` if they are more than `limit`."""
    if count > limit:
        raise InputError(
            f"{where} has more than {limit:,} {what}, the most that is read. Is it damaged? If not, split it."
        )
