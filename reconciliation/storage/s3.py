"""Keeps files on S3, or on anything that speaks its protocol and honours conditional writes."""

import io
import math
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any, ClassVar

import boto3
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import ClientError, IncompleteReadError, ReadTimeoutError, ResponseStreamingError
from urllib3.exceptions import SSLError

from reconciliation.errors import Refused
from reconciliation.machine import available_cores
from reconciliation.storage.copies import current_copies
from reconciliation.storage.location import Changed, Entry, Location

_IO_THREADS = max(2 * available_cores(), 8)
CLIENT_CONFIG = Config(retries={"mode": "standard", "max_attempts": 10}, max_pool_connections=2 * _IO_THREADS + 48)
_REQUEST_BYTES = 2**32  # S3 refuses more than 5 GB
_COPYING = TransferConfig(multipart_threshold=_REQUEST_BYTES, multipart_chunksize=2**28)
_ABSENT = {"404", "NoSuchKey"}
_LOST_RACE = {"PreconditionFailed", "ConditionalRequestConflict"}
_MOST_WHOLE_PARTS = 9_999  # S3 takes 10,000, and the last one has the remainder
_COPY_THREADS = 16
_FIRST_PAUSE_SECONDS = 0.05
_BODY_ATTEMPTS = 6
_KEYS_PER_DELETE = 1000

_client: Any = None
_client_lock = threading.Lock()


def use_client(s3_client: Any) -> None:
    """Use this boto3 client from now on; None returns to the default credential chain."""
    global _client
    _client = s3_client


def client() -> Any:
    """Return the client that the whole process shares."""
    with _client_lock:
        if _client is None:
            use_client(boto3.Session().client("s3", config=CLIENT_CONFIG))
        return _client


def _error_code(error: ClientError) -> str:
    return error.response.get("Error", {}).get("Code", "")


def _listed(action: str, items: str, **options: str) -> Iterator[dict[str, Any]]:
    """Return the items on all pages of a listing. `items` is their JMESPath in a page."""
    pages = client().get_paginator(action).paginate(**options)
    return filter(None, pages.search(items))


class S3(Location):
    """An object on S3 is a file, and the objects under a prefix are a folder."""

    is_remote = True
    request_bytes: ClassVar[int] = _REQUEST_BYTES  # a larger file is sent in parts
    part_bytes: ClassVar[int] = 2**27

    @property
    def _address(self) -> dict[str, str]:
        bucket, _, key = self.url.removeprefix("s3://").partition("/")
        return {"Bucket": bucket, "Key": key}

    def entry(self) -> Entry | None:
        if not self._address["Key"]:
            return None
        try:
            head = client().head_object(**self._address)
        except ClientError as error:
            if _error_code(error) in _ABSENT:
                return None
            raise
        return Entry(self.url, head["ContentLength"], int(head["LastModified"].timestamp()), head["ETag"])

    def _pages(self, **options: str) -> Iterator[dict[str, Any]]:
        """Yield the pages that list this folder."""
        bucket, key = self._address.values()
        paginator = client().get_paginator("list_objects_v2")
        try:
            yield from paginator.paginate(Bucket=bucket, Prefix=f"{key}/" if key else "", **options)
        except ClientError as error:
            if _error_code(error) == "NoSuchBucket":
                raise Refused(f"There is no bucket {bucket}, which {self.url} names.") from error
            raise

    def files(self) -> list[Entry]:
        root = f"s3://{self._address['Bucket']}"
        entries = []
        for page in self._pages():
            for item in page.get("Contents", []):
                if item["Key"].endswith("/"):  # the console makes such an object for a folder
                    continue
                modified = int(item["LastModified"].timestamp())
                entries.append(Entry(f"{root}/{item['Key']}", item["Size"], modified, item["ETag"]))
        return sorted(entries, key=lambda entry: entry.url)

    def children(self) -> list[str]:
        names: set[str] = set()
        for page in self._pages(Delimiter="/"):
            names.update(item["Prefix"][:-1].rpartition("/")[2] for item in page.get("CommonPrefixes", []))
            names.update(item["Key"].rpartition("/")[2] for item in page.get("Contents", []))
        return sorted(names - {""})

    def children_if_allowed(self) -> list[str]:
        if not self.url.startswith("s3://"):  # nothing is above a bucket
            return []
        try:
            return self.children()
        except ClientError as error:
            if _error_code(error) == "AccessDenied":
                return []
            raise

    def get(self, **options: str) -> tuple[bytes, str]:
        """Fetch the body and its ETag. botocore retries a request, but not a body that breaks off."""
        attempt = 0
        while True:
            try:
                reply = client().get_object(**self._address, **options)
                return reply["Body"].read(), reply["ETag"]
            except (IncompleteReadError, ReadTimeoutError, ResponseStreamingError, SSLError):
                attempt += 1
                if attempt == _BODY_ATTEMPTS:
                    raise
                time.sleep(_FIRST_PAUSE_SECONDS * 2**attempt)
            except ClientError as error:
                if "IfMatch" in options and _error_code(error) in _ABSENT | _LOST_RACE:
                    raise Changed(self.url) from error
                if _error_code(error) in _ABSENT:
                    raise FileNotFoundError(self.url) from error
                raise

    def read(self) -> bytes:
        body, _ = self.get()
        return body

    @contextmanager
    def open(self, pinned: Entry | None = None) -> Iterator[Any]:
        import pyarrow as pa

        entry = pinned or self.entry()
        if entry is None:
            raise FileNotFoundError(self.url)
        if pa.io_thread_count() < _IO_THREADS:  # Arrow has 8 on any machine, and they make all the requests
            pa.set_io_thread_count(_IO_THREADS)
        with pa.PythonFile(_Ranges(self, entry), mode="r") as file:
            yield file

    def arrived(self, entry: Entry) -> float | None:
        """Return the object's date, unless it came in parts: then it is dated when its upload began."""
        came_in_parts = "-" in entry.stamp
        return None if came_in_parts else entry.modified

    def last_part_arrived(self) -> float:
        bucket, key = self._address.values()
        times = [0.0]
        try:
            for upload in _listed("list_multipart_uploads", "Uploads[]", Bucket=bucket, Prefix=key):
                next_character = upload["Key"][len(key) : len(key) + 1]
                if next_character.isalnum():  # the upload is a neighbour's, with a longer name
                    continue
                times.append(upload["Initiated"].timestamp())
                parts = _listed("list_parts", "Parts[]", Bucket=bucket, Key=upload["Key"], UploadId=upload["UploadId"])
                times.extend(part["LastModified"].timestamp() for part in parts)
        except ClientError as error:
            if _error_code(error) == "NoSuchUpload":  # it has just ended
                return time.time()
            if _error_code(error) not in ("AccessDenied", "NotImplemented"):
                raise
        return max(times)

    def fingerprint(self, entry: Entry) -> str:
        return "etag:" + entry.stamp.strip('"')

    def write(self, data: bytes) -> None:
        self._upload(io.BytesIO(data))

    @contextmanager
    def writing(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "draft")
            yield draft
            with draft.open("rb") as file:
                self._upload(file)

    def _upload(self, file: IO[bytes], **condition: str) -> None:
        """Send a file, and keep a local copy of it for reading back."""
        etag = self._send(file, condition)
        copies = current_copies()
        if copies:
            copies.keep_written((self.url, etag), file)

    def _send(self, file: IO[bytes], condition: dict[str, str]) -> str:
        """Send a file, and return its ETag. boto3's own transfers give none, and take no condition."""
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        if size <= self.request_bytes:
            return client().put_object(**self._address, Body=file, **condition)["ETag"]
        return self._send_in_parts(file, max(self.part_bytes, size // _MOST_WHOLE_PARTS), condition)

    def _send_in_parts(self, file: IO[bytes], part_bytes: int, condition: dict[str, str]) -> str:
        started = client().create_multipart_upload(**self._address, ChecksumAlgorithm="CRC32")
        upload = self._address | {"UploadId": started["UploadId"]}
        parts: list[dict[str, Any]] = []
        try:
            while body := file.read(part_bytes):
                number = len(parts) + 1
                reply = client().upload_part(**upload, PartNumber=number, Body=body, ChecksumAlgorithm="CRC32")
                receipt = {key: reply[key] for key in ("ETag", "ChecksumCRC32") if key in reply}
                parts.append({"PartNumber": number, **receipt})
            return client().complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **condition)["ETag"]
        except BaseException:
            with suppress(ClientError):
                client().abort_multipart_upload(**upload)
            raise

    def replace_if(self, expected: bytes | None, data: bytes, flush: bool = True) -> bool:
        try:
            condition = {"IfNoneMatch": "*"}
            if expected is not None:
                current, etag = self.get()
                if current != expected:
                    return False
                condition = {"IfMatch": etag}
            self._upload(io.BytesIO(data), **condition)
        except FileNotFoundError:
            return False
        except ClientError as error:
            if _error_code(error) in _LOST_RACE | _ABSENT:
                return False
            raise
        return True

    def flush(self) -> None:
        """An object is durable once it is written."""

    def begin_flush(self) -> None:
        """Nothing waits to be written."""

    def evict(self) -> None:
        """No memory caches an object."""

    def move_to(self, target: Location, last: str) -> None:
        def copy(entry: Entry) -> None:
            destination = S3(target.url) / self.relative(entry.url)
            client().copy(S3(entry.url)._address, **destination._address, Config=_COPYING)

        entries = {self.relative(entry.url): entry for entry in self.files()}
        if last not in entries:
            raise FileNotFoundError((self / last).url)
        final = entries.pop(last)
        with ThreadPoolExecutor(_COPY_THREADS) as pool:
            list(pool.map(copy, entries.values()))
        copy(final)
        self.delete()

    def delete(self) -> None:
        entries = [self.entry(), *self.files()]
        keys = [{"Key": S3(entry.url)._address["Key"]} for entry in entries if entry is not None]
        for start in range(0, len(keys), _KEYS_PER_DELETE):
            batch = {"Objects": keys[start : start + _KEYS_PER_DELETE], "Quiet": True}
            reply = client().delete_objects(Bucket=self._address["Bucket"], Delete=batch)
            errors = reply.get("Errors")  # a failed key comes back in the reply, not as an exception
            if errors:
                raise OSError(f"Could not delete {errors[0]['Key']} in {self.url}: {errors[0].get('Message')}")

    def lock(self) -> AbstractContextManager[None]:
        """S3 has no locks. Runs that share a folder adopt the first solution stored, and so write the same bytes."""
        return nullcontext()

    def free_bytes(self) -> float:
        return math.inf


class _Ranges(io.RawIOBase):
    """Reads one version of an object by ranged requests."""

    def __init__(self, location: S3, entry: Entry) -> None:
        self._location = location
        self._entry = entry
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._entry.size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int = -1) -> bytes:
        end = self._entry.size if size < 0 else min(self._position + size, self._entry.size)
        if end <= self._position:
            return b""
        copies = current_copies()
        if copies:
            version = (self._entry.url, self._entry.stamp)
            data = copies.read(version, self._position, end, self._fetch)
        else:
            data = self._fetch(self._position, end)
        self._position += len(data)
        return data

    def _fetch(self, start: int, end: int) -> bytes:
        last_byte = min(end, self._entry.size) - 1
        body, _ = self._location.get(Range=f"bytes={start}-{last_byte}", IfMatch=self._entry.stamp)
        return body
