"""The storage side of the Xet protocol, as far as a client can tell: huggingface.co/docs/xet.

A xorb is a run of chunks, each with a header of 8 bytes. A file is a list of terms, each a range of one xorb's
chunks. A shard, which a client uploads last, holds those lists in records of 48 bytes. Chunks are kept as they
came, compressed or not, so nothing here needs to unpack them.
"""

import hashlib
import struct
from dataclasses import dataclass

CHUNK_BYTES, RECORD_BYTES = 65_536, 48
HAS_VERIFICATION, HAS_SHA256 = 1 << 31, 1 << 30
BOOKEND = b"\xff" * 32


@dataclass(frozen=True)
class XetFile:
    hash: str
    sha256: str
    # Each is a xorb's hash, its length once unpacked, its first chunk, and one past its last.
    terms: tuple

    def __len__(self):
        return sum(length for _, length, _, _ in self.terms)


def hash_text(raw):
    """Xet spells a hash as four little-endian numbers."""
    return "".join(f"{word:016x}" for word in struct.unpack("<4Q", raw))


class XetStorage:
    def __init__(self):
        self.xorbs, self.files = {}, {}

    def add(self, content):
        """Store a file as if a client had uploaded it."""
        digest = hashlib.sha256(content).hexdigest()
        parts = [content[at : at + CHUNK_BYTES] for at in range(0, len(content), CHUNK_BYTES)]
        self.xorbs[digest] = [2 * (b"\0" + len(part).to_bytes(3, "little")) + part for part in parts]
        return self.files.setdefault(digest, XetFile(digest, digest, ((digest, len(content), 0, len(parts)),)))

    def put_xorb(self, name, body):
        chunks = []
        # A footer, if there is one, starts with text and not with the version 0.
        while body[:1] == b"\0":
            size = 8 + int.from_bytes(body[1:4], "little")
            chunks.append(body[:size])
            body = body[size:]
        self.xorbs[name] = chunks

    def put_shard(self, body):
        records = (body[at : at + RECORD_BYTES] for at in range(RECORD_BYTES, len(body), RECORD_BYTES))
        while (header := next(records))[:32] != BOOKEND:
            flags, count = struct.unpack_from("<2I", header, 32)
            entries = [next(records) for _ in range(count)]
            terms = tuple((hash_text(entry[:32]), *struct.unpack_from("<3I", entry, 36)) for entry in entries)
            for _ in range(count if flags & HAS_VERIFICATION else 0):
                next(records)
            assert flags & HAS_SHA256
            file = XetFile(hash_text(header[:32]), hash_text(next(records)[:32]), terms)
            self.files[file.hash] = file

    def by_sha256(self, digest):
        return next(file for file in reversed(self.files.values()) if file.sha256 == digest)

    def reconstruction(self, file, url):
        terms, sources = [], {}
        for xorb, length, first, last in file.terms:
            chunks = {"start": first, "end": last}
            start, stop = (sum(map(len, self.xorbs[xorb][:count])) for count in (first, last))
            terms.append({"hash": xorb, "unpacked_length": length, "range": chunks})
            source = {"range": chunks, "url": f"{url}/xorb/{xorb}?signature=secret"}
            sources.setdefault(xorb, []).append(source | {"url_range": {"start": start, "end": stop - 1}})
        return {"offset_into_first_range": 0, "terms": terms, "fetch_info": sources}
