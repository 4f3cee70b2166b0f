"""From a table's `path` to its files."""

from collections.abc import Mapping

from reconciliation.errors import Refused
from reconciliation.sources.folders import delta, spark, unload
from reconciliation.sources.folders.listing import Listed, Listing, is_hidden, listed_file
from reconciliation.storage import Entry, Location
from reconciliation.text import listed

_DRAFTS = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "._copying_")


def list_table(location: Location, marker: str | None = None) -> Listing:
    """A file, a folder, a manifest, or the prefix of some parts. `marker` is a file that ends a delivery."""
    if entry := location.entry():
        if unload.is_manifest(location.name) and (parts := unload.read_manifest(entry)) is not None:
            beside = _files_in(location.parent)
            prefix = location.name.rpartition("manifest")[0]
            own = {name: entry for name, entry in beside.items() if name.startswith(prefix)}
            return unload.list_manifest(location.parent, parts, own if prefix and len(own) > 1 else beside)
        return Listing(files=[Listed(entry=entry, name=location.name)])
    found = _files_in(location)
    if found and (root := _delta_root(location, found)):
        return delta.list_delta(root, location, found)
    _refuse_other_logs(location, found)
    return _list_parts(location, found or unload.with_prefix(location), marker)


def _files_in(folder: Location) -> dict[str, Entry]:
    return {folder.relative(entry.url): entry for entry in folder.files()}


def _above_partitions(folder: Location) -> Location:
    while "=" in folder.name:
        folder = folder.parent
    return folder


def _delta_root(folder: Location, found: Mapping[str, Entry]) -> Location | None:
    if any(name.startswith(f"{delta.LOG}/") for name in found):
        return folder
    while "=" in folder.name:
        folder = folder.parent
        if (folder / delta.LOG).children_if_allowed():
            return folder
    return None


def _refuse_other_logs(folder: Location, found: Mapping[str, Entry]) -> None:
    """Such a folder keeps files that no longer count, and only its log tells which."""
    if nested := next((name for name in found if f"/{delta.LOG}/" in name), None):
        inner = folder / nested.partition(f"/{delta.LOG}/")[0]
        raise Refused(f"{folder} holds a Delta table further down. Give its own folder as the `path`: {inner}.")
    names, root = list(found), _above_partitions(folder)
    if found and root.name == "data":
        names += (root.parent / "metadata").children_if_allowed()
    is_iceberg = any(name.endswith((".metadata.json", ".metadata.json.gz")) and not is_hidden(name) for name in names)
    is_hudi = any(step.startswith(".hoodie") for name in names if ".hoodie" in name for step in name.split("/"))
    if is_iceberg or is_hudi:
        raise Refused(
            f"{folder} belongs to an Apache {'Hudi' if is_hudi else 'Iceberg'} table, whose log is not read here: "
            "replaced and deleted rows would count. Export the table as plain Parquet, and give that as its `path`."
        )


def _list_parts(folder: Location, found: Mapping[str, Entry], marker: str | None) -> Listing:
    visible = {name: entry for name, entry in found.items() if not is_hidden(name)}
    if not visible:
        return Listing(unfinished=f"there are no files at {folder}")
    drafts = [name for name in visible if name.lower().endswith(_DRAFTS)]
    if drafts := drafts + [name for name in found if "_temporary" in name.split("/")]:
        return Listing(unfinished=f"{folder} is still being written ({listed(drafts, 2)})")
    manifests = [unload.read_manifest(entry) for name, entry in visible.items() if unload.is_manifest(name)]
    if any(parts is not None for parts in manifests):
        return unload.list_manifest(folder, {url: n for some in manifests for url, n in (some or {}).items()}, visible)
    if marker and marker not in found:
        return Listing(unfinished=f"{folder} has no {marker} file yet")
    is_finished, replaced = bool(marker) or "_SUCCESS" in found, spark.overwritten(found)
    files = [
        listed_file(name, entry)
        for name, entry in visible.items()
        if name not in replaced and not ((is_finished or unload.is_part(name)) and spark.was_written_empty(name, found))
    ]
    return Listing(files=files, is_finished=is_finished)
