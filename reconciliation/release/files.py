"""Where things are inside a release, and digests of its files."""

import xxhash

from reconciliation.storage import Location

MANIFEST = "manifest.json"
REPORT = "report.html"
CONSTRAINTS = "constraints"
MULTIPLIERS = f"{CONSTRAINTS}/multipliers.npz"
TOTALS = f"{CONSTRAINTS}/totals.npz"
_CHUNK = 2**21


def part_name(table: str, number: int) -> str:
    return f"tables/{table}/part-{number:05}.parquet"


def content_digest(location: Location) -> str:
    """The same for the same bytes, in a folder or on S3, so a copied release still verifies."""
    digest = xxhash.xxh3_128()
    with location.open() as file:
        while chunk := file.read_buffer(_CHUNK):
            digest.update(chunk)
    return f"xxh128:{digest.hexdigest()}"
