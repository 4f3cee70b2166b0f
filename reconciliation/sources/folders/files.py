"""Has the source for plain files: one file, a folder, a manifest, or the prefix of some numbered parts."""

from collections.abc import Mapping

from reconciliation.errors import Refused
from reconciliation.sources.folders import delta, spark, unload
from reconciliation.sources.folders.listing import Listed, Listing, is_hidden, listed_file
from reconciliation.sources.folders.paths import PathSource, Place, files_in, folder_with
from reconciliation.storage import Changed, Entry, Location
from reconciliation.text import listed, shown

_DRAFT_SUFFIXES = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "._copying_")
_ICEBERG_SUFFIXES = (".metadata.json", ".metadata.json.gz")


class FileSource(PathSource):
    """Takes all the visible files at a path, unless a manifest or a marker there says otherwise."""

    def __init__(self, place: Place, marker: str | None) -> None:
        super().__init__(place)
        self._marker = marker  # the name of a file that ends a delivery

    def pin(self) -> Listing:
        location = self.place.location
        file, files = self.place.contents()
        if file:
            return _list_file(location, file)
        _refuse_other_logs(location, files)
        return _list_parts(location, files or unload.with_prefix(location), self._marker)

    def check_unchanged(self, pinned: Listing) -> None:
        """Raise Changed if any file has come, gone or been written again."""
        changed = set(pinned.entries) ^ set(self.pin().entries)
        if changed:
            raise Changed(min(entry.url for entry in changed))


def _list_file(location: Location, file: Entry) -> Listing:
    """List a single file, or the parts beside it if it is a manifest."""
    parts = unload.read_manifest(file) if unload.is_manifest(location.name) else None
    if parts is None:
        return Listing(files=[Listed(entry=file, name=location.name)])
    candidates = files_in(location.parent)
    prefix = location.name.rpartition("manifest")[0]
    with_prefix = {name: entry for name, entry in candidates.items() if name.startswith(prefix)}
    if len(with_prefix) > 1:  # the manifest itself is one
        candidates = with_prefix
    return unload.list_manifest(location.parent, parts, candidates)


def _refuse_other_logs(folder: Location, files: Mapping[str, Entry]) -> None:
    """Refuse a folder that keeps files which no longer count, where only a log that is not read here tells which."""
    nested_log = f"/{delta.LOG}/"
    for name in files:
        if nested_log in name:
            inner = folder / name.partition(nested_log)[0]
            raise Refused(f"{folder} holds a Delta table further down. Give its own folder as the `path`: {inner}.")

    names = list(files)
    root = _above_partitions(folder)
    if files and root.name == "data":
        names += (root.parent / "metadata").children_if_allowed()
    is_iceberg = any(name.endswith(_ICEBERG_SUFFIXES) and not is_hidden(name) for name in names)
    is_hudi = any(name.startswith(".hoodie") or "/.hoodie" in name for name in names)
    if is_iceberg or is_hudi:
        raise Refused(
            f"{folder} belongs to an Apache {'Hudi' if is_hudi else 'Iceberg'} table, whose log is not read here: "
            "replaced and deleted rows would count. Export the table as plain Parquet, and give that as its `path`."
        )


def _above_partitions(folder: Location) -> Location:
    while "=" in folder.name:
        folder = folder.parent
    return folder


def _list_parts(folder: Location, files: Mapping[str, Entry], marker: str | None) -> Listing:
    """List those of a folder's files that are its table's rows."""
    visible = {name: entry for name, entry in files.items() if not is_hidden(name)}
    if not visible:
        return Listing(unfinished=f"there are no files at {folder}")
    drafts = [name for name in visible if name.lower().endswith(_DRAFT_SUFFIXES)]
    drafts += [name for name in files if "_temporary" in name.split("/")]
    if drafts:
        return Listing(unfinished=f"{folder} is still being written ({listed(drafts, 2)})")

    stated_parts = _parts_in_manifests(visible)
    if stated_parts is not None:
        return unload.list_manifest(folder, stated_parts, visible)
    if marker and marker not in files:
        return Listing(unfinished=f"{folder} has no {marker} file yet")

    is_finished = bool(marker) or "_SUCCESS" in files
    transactions = spark.Transactions(files)
    uncommitted = {name for name in visible if transactions.is_uncommitted(name)}
    if root := folder_with(spark.STREAM_LOG, folder, files):
        logged = spark.streamed_parts(root)
        uncommitted |= {name for name in visible if name.rpartition("/")[2] not in logged}
        absent = sorted(logged - {name.rpartition("/")[2] for name in visible})
        if absent and root == folder:
            return Listing(unfinished=f"{folder} lacks {listed(absent, 2)}, which its {spark.STREAM_LOG} lists")
    parts = []
    for name, entry in visible.items():
        is_empty = (is_finished or unload.is_part(name)) and spark.was_written_empty(name, files)
        if not (is_empty or name in uncommitted or name in transactions.overwritten):
            parts.append(listed_file(name, entry))
    if not uncommitted:
        return Listing(files=parts, is_finished=is_finished)
    names = listed(map(shown, sorted(uncommitted)), 2)
    if not parts:
        return Listing(unfinished=f"{folder} has only parts that Spark has not committed ({names})")
    return Listing(files=parts, is_finished=is_finished, notes=[f"left out {names}, which Spark has not committed"])


def _parts_in_manifests(files: Mapping[str, Entry]) -> unload.Manifest | None:
    """Return all that the manifests among some files list, or None if there is no manifest."""
    merged: unload.Manifest | None = None
    for name, entry in files.items():
        manifest = unload.read_manifest(entry) if unload.is_manifest(name) else None
        if manifest is not None:
            merged = (merged or {}) | manifest
    return merged
