"""A loopback server for the part of the Hub's HTTP API that sleepzoo uses.

Routes, headers and error codes follow huggingface_hub's hf_api.py, _commit_api.py, lfs.py,
file_download.py and utils/_http.py.
"""

import base64
import hashlib
import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import yaml

TOKEN, USER = "hf_test", "lab"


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


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.repos, self.blobs, self.failure = {}, {}, None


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
            self.wfile.write(body)

    def route(self):
        hub, path = self.server, unquote(urlsplit(self.path).path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        known = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if hub.failure == "down":
            return self.connection.close()
        if hub.failure:
            return self.reply({}, hub.failure)
        if path == "/api/whoami-v2":
            return self.reply({"name": USER}, 200 if known else 401)
        if path == "/api/validate-yaml":
            metadata = yaml.safe_load(json.loads(body)["content"].split("---\n")[1])
            return self.reply({"errors": []}, 200 if isinstance(metadata, dict) else 400)
        if path == "/api/repos/create":
            return self.create(json.loads(body)) if known else self.reply({}, 401)
        if path.startswith("/lfs/"):
            hub.blobs[path[5:]] = body
            return self.reply()
        match = re.fullmatch(r"(?:/api/models)?/([^/]+/[^/]+?)(?:\.git)?(?:/(.*))?", path)
        repo = match and hub.repos.get(match[1])
        if not repo or (repo.private and not known):
            return self.reply({}, 404, X_Error_Code="RepoNotFound") if known else self.reply({}, 401)
        action, _, rest = (match[2] or "revision/main").partition("/")
        if action in ("revision", "resolve"):
            return self.read(match[1], repo, action, *rest.partition("/")[::2])
        return self.write(match[1], repo, action, body) if known else self.reply({}, 401)

    do_GET = do_HEAD = do_POST = do_PUT = route

    def create(self, request):
        name = f"{request['organization']}/{request['name']}"
        status = 409 if name in self.server.repos else 200
        self.server.repos.setdefault(name, Repo(private=request.get("visibility") == "private"))
        self.reply({"url": f"{self.server.url}/{name}"}, status)

    def read(self, name, repo, action, revision, file):
        sha = repo.head if revision == "main" else revision
        if sha != repo.head and sha not in repo.commits:
            return self.reply({}, 404, X_Error_Code="RevisionNotFound")
        files = repo.commits.get(sha, {})
        if action == "revision":
            siblings = [{"rfilename": each, "size": len(content)} for each, content in files.items()]
            return self.reply({"id": name, "sha": sha, "private": repo.private, "siblings": siblings})
        if repo.gated:
            return self.reply({}, 403, X_Error_Code="GatedRepo")
        if file not in files:
            return self.reply({}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=sha)
        return self.reply(files[file], X_Repo_Commit=sha, ETag=f'"{hashlib.sha256(files[file]).hexdigest()}"')

    def write(self, name, repo, action, body):
        url = self.server.url
        if action == "preupload":
            paths = [file["path"] for file in json.loads(body)["files"]]
            modes = {path: "lfs" if path.endswith((".onnx", ".safetensors")) else "regular" for path in paths}
            return self.reply(
                {"files": [{"path": p, "uploadMode": m, "shouldIgnore": False} for p, m in modes.items()]}
            )
        if action == "info":
            objects = json.loads(body)["objects"]
            actions = [each | {"actions": {"upload": {"href": f"{url}/lfs/{each['oid']}"}}} for each in objects]
            return self.reply({"transfer": "basic", "objects": actions})
        values = [json.loads(line)["value"] for line in body.splitlines()[1:]]
        files = {
            v["path"]: self.server.blobs[v["oid"]] if "oid" in v else base64.b64decode(v["content"]) for v in values
        }
        sha = repo.commit(files)
        return self.reply({"commitOid": sha, "commitUrl": f"{url}/{name}/commit/{sha}"})
