"""The parts of an Office package, as .xlsx and .xlsb are."""

import posixpath
import zipfile
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import fromstring


def elements(archive: zipfile.ZipFile, part: str, tag: str) -> list[Element]:
    return fromstring(archive.read(part)).findall(f".//{{*}}{tag}")


def related(archive: zipfile.ZipFile, part: str) -> dict[str, str]:
    """The parts that this one refers to, by their id and by their kind, such as `styles`."""
    folder, name = posixpath.split(part)
    own_names, found = {member.lower(): member for member in archive.namelist()}, {}
    for link in elements(archive, posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship"):
        target = posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/")
        if target.lower() in own_names:
            found[link.get("Id", "")] = found[link.get("Type", "").rpartition("/")[2]] = own_names[target.lower()]
    return found
