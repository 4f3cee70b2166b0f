"""Reads the parts of an Office package, as .xlsx and .xlsb are."""

import posixpath
import zipfile
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import fromstring


def elements(archive: zipfile.ZipFile, part: str, tag: str) -> list[Element]:
    """Return all the elements with this tag in an XML part, in any namespace."""
    return fromstring(archive.read(part)).findall(f".//{{*}}{tag}")


def related(archive: zipfile.ZipFile, part: str) -> dict[str, str]:
    """Return the parts that this one refers to, both by their id and by their kind, such as `styles`."""
    folder, name = posixpath.split(part)
    members = {member.lower(): member for member in archive.namelist()}
    parts = {}
    for link in elements(archive, posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship"):
        target = posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/")
        member = members.get(target.lower())
        if member is not None:
            kind = link.get("Type", "").rpartition("/")[2]
            parts[link.get("Id", "")] = member
            parts[kind] = member
    return parts
