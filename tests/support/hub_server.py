"""Loopback servers for the part of the Hub that sleepzoo uses: its API, and the storage behind Xet and LFS.

Routes, headers and error codes follow huggingface_hub's hf_api.py, _commit_api.py, lfs.py, file_download.py,
utils/_http.py and utils/_xet.py.
"""

import base64
import hashlib
import json
import re
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from support.hub_xet_storage import XetFile, XetStorage

TOKEN, USER = "hf_test", "lab"
LARGE = (".onnx", ".safetensors")
PAGE = b"<html><body>Blocked by your organisation</body></html>"


@dataclass
class Repo:
    private: bool = False
    gated: bool = False
    commits: dict = field(default_factory=dict)

    def commit(self, files):
        merged = (self.commits[self.head] if self.commits else {}) | files
        sha = hashlib.sha1(repr((len(self.commits), merged)).encode()).hexdigest()
        self.commits[sha] = merged
        return sha

    @property
    def head(self):
        return next(reversed(self.commits), "0" * 40)


class Server(ThreadingHTTPServer):
    """`failure` is a status, "down", "cut" (half an answer), or a proxy's "page", "page 403",
    "page for files" or "login" (a redirect to a page).
    """

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.failure, self.requests = None, []
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Hub(Server):
    def __init__(self):
        super().__init__(HubHandler)
        # The storage outlives a reset, since a Xet client remembers what it has uploaded.
        self.storage = Server(StorageHandler)
        self.storage.xet, self.storage.blobs = XetStorage(), {}
        self.reset()

    def reset(self):
        # `refusal` is a status and a reason, for whatever would store a large file.
        self.repos, self.refusal = {}, None
        for server in (self, self.storage):
            server.failure, server.requests = None, []


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, body=b"", status=200, **headers):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if self.server.failure == "cut" else body)

    def read_body(self):
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def answer(self):
        path, body, failure = unquote(urlsplit(self.path).path), self.read_body(), self.server.failure
        self.server.requests.append(f"{self.command} {path}")
        if failure == "down" or (failure == "cut" and body):
            self.connection.close()
        elif failure == "login" and path != "/login":
            self.reply(status=302, Location=f"http://localhost:{self.server.server_port}/login")
        elif failure == "login" or (failure == "page for files" and "/resolve/" in path):
            self.reply(PAGE, Content_Type="text/html")
        elif re.fullmatch(r"page( \d+)?", str(failure)):
            self.reply(PAGE, int(failure[5:] or 200), Content_Type="text/html")
        elif isinstance(failure, int):
            self.reply({}, failure)
        else:
            self.route(path, body)

    do_GET = do_HEAD = do_POST = do_PUT = answer


class StorageHandler(Handler):
    def route(self, path, body):
        xet, blobs = self.server.xet, self.server.blobs
        match self.command, *path.split("/")[1:]:
            case "PUT", "lfs", oid:
                blobs[oid] = body
                self.reply()
            case "GET", "lfs", oid:
                self.reply_with_range(blobs[oid])
            case "GET", "xorb", name:
                self.reply_with_range(b"".join(xet.xorbs[name]))
            case "GET", "v1", "reconstructions", name if self.range()[0] >= len(xet.files[name]):
                self.reply({}, 416)
            case "GET", "v1", "reconstructions", name:
                self.reply(xet.reconstruction(xet.files[name], self.server.url))
            case "POST", "v1", "xorbs", _, name:
                xet.put_xorb(name, body)
                self.reply({"was_inserted": True})
            case ("POST", "v1", "shards") | ("POST", "shards"):
                xet.put_shard(body)
                self.reply({"result": 1})
            case _:
                self.reply({}, 404)

    def range(self):
        first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "bytes=0-")).groups()
        return int(first), int(last) + 1 if last else None

    def reply_with_range(self, content):
        if "Range" not in self.headers:
            return self.reply(content)
        start, stop = self.range()
        part = content[start:stop]
        return self.reply(part, 206, Content_Range=f"bytes {start}-{start + len(part) - 1}/{len(content)}")


class HubHandler(Handler):
    def route(self, path, body):
        known = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if "Authorization" in self.headers and not known:
            return self.reply({}, 401, X_Error_Message="Invalid credentials in Authorization header")
        if path == "/api/whoami-v2":
            return self.reply({"name": USER}, 200 if known else 401)
        if path == "/api/validate-yaml":
            import yaml

            metadata = yaml.safe_load(json.loads(body)["content"].split("---\n")[1])
            return self.reply({"errors": []}, 200 if isinstance(metadata, dict) else 400)
        if path == "/api/repos/create":
            return self.create(json.loads(body)) if known else self.reply({}, 401)
        match = re.fullmatch(r"(?:/api/models)?/([^/]+/[^/]+?)(?:\.git)?(?:/(.*))?", path)
        repo = match and self.server.repos.get(match[1])
        if not repo or (repo.private and not known):
            return self.reply({}, 404, X_Error_Code="RepoNotFound") if known else self.reply({}, 401)
        action, _, rest = (match[2] or "revision/main").partition("/")
        if action == "xet-read-token":
            return self.grant_xet_token()
        if action in ("revision", "resolve", "tree"):
            return self.read(match[1], repo, action, *rest.partition("/")[::2])
        return self.write(match[1], repo, action, body) if known else self.reply({}, 401)

    def create(self, request):
        name = f"{request['organization']}/{request['name']}"
        status = 409 if name in self.server.repos else 200
        self.server.repos.setdefault(name, Repo(private=request.get("visibility") == "private"))
        self.reply({"url": f"{self.server.url}/{name}"}, status)

    def grant_xet_token(self):
        url, token, expiry = self.server.storage.url, "xet_test", int(time.time()) + 3600
        grant = {"casUrl": url, "accessToken": token, "exp": expiry}
        self.reply(grant, X_Xet_Cas_Url=url, X_Xet_Access_Token=token, X_Xet_Token_Expiration=expiry)

    def read(self, name, repo, action, revision, file):
        sha = repo.head if revision == "main" else revision
        if sha != repo.head and sha not in repo.commits:
            return self.reply({}, 404, X_Error_Code="RevisionNotFound")
        files = repo.commits.get(sha, {})
        if action == "revision":
            siblings = [{"rfilename": each, "size": len(content)} for each, content in files.items()]
            return self.reply({"id": name, "sha": sha, "private": repo.private, "siblings": siblings})
        if action == "tree":
            entries = [{"path": each, "size": len(content), "oid": "0" * 40} for each, content in files.items()]
            return self.reply([entry | {"type": "file"} for entry in entries])
        if repo.gated:
            return self.reply({}, 403, X_Error_Code="GatedRepo")
        if file not in files:
            return self.reply({}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=sha)
        if file.endswith(LARGE):
            return self.point_to_storage(name, sha, files[file])
        return self.reply(files[file], X_Repo_Commit=sha, ETag=f'"{hashlib.sha1(files[file]).hexdigest()}"')

    def point_to_storage(self, name, sha, content):
        """A client with Xet follows the hash, and one without follows the redirect."""
        storage = self.server.storage
        file = content if isinstance(content, XetFile) else storage.xet.add(content)
        if file is not content:
            storage.blobs[file.sha256] = content
        self.reply(
            status=302,
            # Under another host name, as on the Hub: a client may follow redirects within one name.
            Location=f"http://localhost:{storage.server_port}/lfs/{file.sha256}?signature=secret",
            X_Repo_Commit=sha,
            X_Linked_ETag=f'"{file.sha256}"',
            X_Linked_Size=len(file),
            X_Xet_Hash=file.hash,
            X_Xet_Refresh_Route=f"{self.server.url}/api/models/{name}/xet-read-token/{sha}",
        )

    def write(self, name, repo, action, body):
        storage = self.server.storage
        if action == "preupload":
            modes = {each["path"]: each["path"].endswith(LARGE) for each in json.loads(body)["files"]}
            files = [{"path": path, "uploadMode": "lfs" if large else "regular"} for path, large in modes.items()]
            return self.reply({"files": [file | {"shouldIgnore": False} for file in files]})
        if self.server.refusal:
            status, reason = self.server.refusal
            return self.reply({"error": reason}, status, X_Error_Message=reason)
        if action == "xet-write-token":
            return self.grant_xet_token()
        if action == "info":
            objects = json.loads(body)["objects"]
            uploads = [each | {"actions": {"upload": {"href": f"{storage.url}/lfs/{each['oid']}"}}} for each in objects]
            return self.reply({"transfer": "basic", "objects": uploads})

        def content(value):
            if "oid" not in value:
                return base64.b64decode(value["content"])
            by_lfs = f"PUT /lfs/{value['oid']}" in storage.requests
            return storage.blobs[value["oid"]] if by_lfs else storage.xet.by_sha256(value["oid"])

        values = [json.loads(line)["value"] for line in body.splitlines()[1:]]
        sha = repo.commit({value["path"]: content(value) for value in values})
        return self.reply({"commitOid": sha, "commitUrl": f"{self.server.url}/{name}/commit/{sha}"})


def publish(hub, bundle, name="them/model", config=None, rehash=True, **replaced):
    """Commit a bundle's files as a third party might have, with any of them replaced. Gives the commit."""
    from sleepzoo.zoo.bundle import FILES

    files = {file: (bundle / file).read_bytes() for file in FILES}
    files |= {file.replace("_", "."): content for file, content in replaced.items()}
    fields = json.loads(files["config.json"])
    if rehash:
        fields["files"] = {file: hashlib.sha256(files[file]).hexdigest() for file in fields["files"]}
    files["config.json"] = json.dumps(fields | (config or {})).encode()
    return hub.repos.setdefault(name, Repo()).commit(files)
