"""How each server is set up: one worker, logs off, origin connections kept, and its own fastest options."""

import argparse
import os
import random
import resource
import subprocess
from pathlib import Path

from process import Server

PROJECT = Path(__file__).resolve().parent.parent
RELEASE = Path(os.environ.get("CARGO_TARGET_DIR", PROJECT / "target")) / "release"
PACKAGES = ["wrk=wrk", "nginx=nginx-light", "h2load=nghttp2-client", "openssl=openssl"]
CACHE_CONTROL = "public, max-age=86400"
PAGE_TYPE = "text/html; charset=utf-8"
PAGE_FIELDS = {"Content-Language": "en-GB", "Vary": "Accept-Encoding", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "SAMEORIGIN"}
# Each server gives these values of its own. With the above, a page has a dozen fields.
FILE_FIELDS = ["Server", "Date", "Content-Length", "Last-Modified", "ETag", "Accept-Ranges"]


def install(kinds):
    """The clients, the origin and these servers."""
    os.environ["PATH"] += ":/usr/sbin"
    subprocess.run([PROJECT / "scripts/install-packages", *PACKAGES, *(pair for kind in kinds for pair in kind.packages)], check=True)


def executable(text):
    path = Path(text).absolute()
    if not (path.is_file() and os.access(path, os.X_OK)):
        raise argparse.ArgumentTypeError(f"{text} is not an executable file")
    return path


class NginxBase(Server):
    def nginx(self, http):
        # Room for every file of the load, as far as descriptors allow.
        urls = self.load.urls if self.load else 1
        open_files = min(1000 + urls, resource.getrlimit(resource.RLIMIT_NOFILE)[1] // 2)
        scratch = self.make_directory("scratch")
        paths = "".join(f"{kind}_temp_path {scratch};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
        configuration = f"""
            daemon off; worker_processes 1; worker_rlimit_nofile {resource.getrlimit(resource.RLIMIT_NOFILE)[1]}; pid {self.directory}/pid;
            events {{ worker_connections 4096; }}
            http {{
                access_log off; keepalive_requests 100000000; keepalive_timeout 600s; {paths}
                open_file_cache max={open_files} inactive=600s; open_file_cache_valid 600s;
                {http}
            }}"""
        return ["nginx", "-e", "stderr", "-c", self.write("nginx.conf", configuration)]


class Origin(NginxBase):
    """Answers /SIZE/pass/... with no-store, and any other /SIZE/... with a lifetime of a day."""

    name = "origin"
    extra = ""

    def __init__(self, directory, core, sizes, is_text=False, is_page=False):
        super().__init__(directory, core)
        if is_page:
            self.extra = f'default_type "{PAGE_TYPE}";' + "".join(f'add_header {name} "{value}";' for name, value in PAGE_FIELDS.items())
        self.sizes, self.is_text, self.questions = {1024, *sizes}, is_text, 0

    def body(self, size):
        if self.is_text:
            return b"".join(path.read_bytes() for path in sorted(PROJECT.glob("LICENSE-*")) + [PROJECT / "docs/caching.md"])[:size]
        return random.Random(size).randbytes(size)

    def command(self):
        locations = ""
        for size in self.sizes:
            (self.directory / str(size)).write_bytes(self.body(size))
            for path in ["hit/object", "pass/ready"]:
                (self.directory / f"www/{size}/{path}").parent.mkdir(parents=True)
                (self.directory / f"www/{size}/{path}").write_bytes(self.body(size))
            for prefix, control in [("pass/", "no-store"), ("", CACHE_CONTROL)]:
                locations += f'location /{size}/{prefix} {{ try_files /{size} =404; add_header Cache-Control "{control}"; {self.extra} }}'
        return self.nginx(
            f"server {{ listen 127.0.0.1:{self.port} backlog=4096; root {self.directory}; {locations}"
            "location = /status { stub_status; } }"
        )

    def requests(self):
        """How many it has had, apart from these questions."""
        self.questions += 1
        return int(self.get("/status").splitlines()[2].split()[2]) - self.questions


class Quickhit(Server):
    name = "quickhit"
    binary = RELEASE / "quickhit"
    stores_on_disk = serves_files = speaks_tls = True
    is_peer = False
    flags = directives = ""

    def command(self):
        source = f"--root {self.origin.directory}/www" if self.load.is_static else f"--origin {self.origin.url('')}"
        # wrk would resume its session on a new connection.
        tls = f"--tls-cert {self.certificate()} --tls-tickets off --tls-session-cache none --tls-listen" if self.is_secure() else "--listen"
        flags = f"{source} {tls} 127.0.0.1:{self.port} --workers {self.workers} --memory {self.load.memory_mib}M"
        flags += " --keep-alive-timeout 600s" * self.is_secure()
        disk = ["--cache-dir", self.directory / "cache"] if self.load.has_disk else []
        return [self.binary, *flags.split(), *disk, *self.flags.format(directory=self.directory).split(), "-c", self.directives]


def feature(name, flags, directives="", **traits):
    return type("Feature", (Quickhit,), {"name": name, "flags": flags, "directives": directives, "is_feature": True, **traits})


def login(more):
    return f"<Location />\nAuthType Basic\nAuthName perf\nAuthUserFile {PROJECT}/tests/httpd/users\nRequire valid-user\n{more}\n</Location>"


class Responder(Server):
    name = "do-nothing"
    binary = RELEASE / "examples/responder"
    is_peer = caches = False

    def command(self):
        return [self.binary, self.port]


class Nginx(NginxBase):
    name = "nginx"
    stores_on_disk = serves_files = speaks_tls = True

    def command(self):
        # sendfile helps large bodies and costs small ones a second write. tcp_nopush stalls on loopback.
        proxy = f"root {self.origin.directory}/www;" if self.load.is_static else "proxy_pass http://origin;"
        tls = ";"
        if self.is_secure():
            path = self.certificate()
            tls = f"ssl http2; ssl_certificate {path}; ssl_certificate_key {path}; ssl_protocols TLSv1.3; ssl_session_tickets off;"
            # Whole frames, and fewer reads of a large file, which TLS keeps from sendfile.
            tls += "http2_chunk_size 16k; output_buffers 2 128k;"
        return self.nginx(f"""
            proxy_cache_path {self.make_directory("cache")} levels=1:2 keys_zone=all:256m inactive=1d use_temp_path=off;
            upstream origin {{ server 127.0.0.1:{self.origin.port}; keepalive 256; keepalive_requests 100000000; }}
            server {{
                listen 127.0.0.1:{self.port} backlog=4096 {tls}
                proxy_cache all; proxy_http_version 1.1; proxy_set_header Connection "";
                location / {{ sendfile on; {proxy} }}
                location /1024/ {{ {proxy} }}
            }}""")


class Haproxy(Server):
    name = "HAProxy"
    packages = ("haproxy=haproxy",)
    speaks_tls = True

    def command(self):
        tls = tuning = ""
        if self.is_secure():
            tls = f"ssl crt {self.certificate()} alpn h2,http/1.1 ssl-min-ver TLSv1.3 no-tls-tickets"
            # A larger tune.bufsize makes large bodies dearer, not cheaper.
            tuning = "tune.ssl.cachesize 0"
        configuration = f"""
global
    nbthread 1
    maxconn 4096
    {tuning}
defaults
    mode http
    timeout connect 10s
    timeout client 600s
    timeout server 600s
cache all
    total-max-size {self.load.memory_mib}
    max-object-size 2000000
    max-age 86400
    process-vary {"on" if self.load.is_page else "off"}
listen proxy
    bind 127.0.0.1:{self.port} {tls}
    http-reuse always
    http-request cache-use all
    http-response cache-store all
    server origin 127.0.0.1:{self.origin.port}
"""
        return ["haproxy", "-db", "-f", self.write("haproxy.cfg", configuration)]


class H2o(Server):
    """It has no cache, so it serves the origin's files, with the origin's fields."""

    name = "H2O"
    packages = ("h2o=h2o",)
    speaks_plain, speaks_tls = False, True

    def command(self):
        path = self.certificate()
        fields = {"Cache-Control": CACHE_CONTROL, **(PAGE_FIELDS if self.load.is_page else {})}
        additions = "".join(f'\n        header.add: "{name}: {value}"' for name, value in fields.items())
        configuration = f"""
{"user: nobody" if os.geteuid() == 0 else ""}
num-threads: 1
max-connections: 4096
http1-request-timeout: 600
http2-idle-timeout: 600
ssl-session-resumption:
  mode: off
file.mime.setdefaulttype: "{PAGE_TYPE if self.load.is_page else "text/plain"}"
listen:
  host: 127.0.0.1
  port: {self.port}
  ssl:
    certificate-file: {path}
    key-file: {path}
    ocsp-update-interval: 0
hosts:
  default:
    paths:
      /:
        file.dir: {self.origin.directory}/www{additions}
"""
        return ["h2o", "-c", self.write("h2o.conf", configuration)]


class Varnish(Server):
    name = "Varnish"
    packages = ("varnishd=varnish",)

    def command(self):
        flags = f"-F -j none -T none -a 127.0.0.1:{self.port} -b 127.0.0.1:{self.origin.port} -s malloc,{self.load.memory_mib}m"
        tuning = "-p thread_pools=1 -p thread_pool_min=400 -p vsl_mask=-ReqHeader,-RespHeader,-BereqHeader,-BerespHeader"
        return ["varnishd", "-n", self.make_directory("state"), *flags.split(), *tuning.split()]


class TrafficServer(Server):
    name = "Traffic Server"
    packages = ("traffic_server=trafficserver",)
    stores_on_disk = True

    def command(self):
        here = self.directory
        records = {
            "http.server_ports": f"STRING {self.port}:ip-in=127.0.0.1",
            "admin.user_id": "STRING nobody" if os.geteuid() == 0 else "STRING #-1",
            "exec_thread.autoconfig": "INT 0",
            "exec_thread.limit": "INT 1",
            "exec_thread.affinity": "INT 0",
            "accept_threads": "INT 0",
            "log.logging_enabled": "INT 0",
            "http.wait_for_cache": "INT 2",
            "cache.ram_cache.size": f"INT {self.load.memory_mib * 1024 * 1024}",
            "cache.ram_cache_cutoff": "INT 4194304",
            "cache.min_average_object_size": "INT 2000",
            # Otherwise requests for one unstorable URL sleep on its write lock.
            "cache.enable_read_while_writer": "INT 0",
            "crash_log_helper": "STRING NULL",
        }
        self.write("records.config", "".join(f"CONFIG proxy.config.{name} {value}\n" for name, value in records.items()))
        self.write("remap.config", f"map / {self.origin.url('/')}\n")
        self.write("storage.config", f"{self.make_directory('cache')} 2G\n")
        self.write("ip_allow.yaml", "ip_allow: [{apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL}]\n")
        places = {"prefix": "/usr", "exec_prefix": "/usr", "bindir": "/usr/bin", "sbindir": "/usr/sbin"}
        places |= {name: here for name in ["sysconfdir", "datadir", "localstatedir", "runtimedir", "logdir", "cachedir"]}
        layout = self.write("runroot.yaml", "".join(f"{name}: {path}\n" for name, path in places.items()))
        return ["traffic_server", f"--run-root={layout}"]


class Httpd(Server):
    name = "httpd"
    packages = ("apache2=apache2",)
    serves_files = True

    def command(self):
        modules = ["mpm_event", "authz_core", "proxy", "proxy_http", "cache", "cache_disk", "file_cache"]
        loads = "\n".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in modules)
        user = "User nobody\nGroup nogroup" if os.geteuid() == 0 else ""
        files = f"DocumentRoot {self.origin.directory}/www\nMMapFile {self.origin.directory}/www/{self.load.size}/hit/object"
        source = files if self.load.is_static else f"ProxyPass / {self.origin.url('/')}\nCacheEnable disk /"
        configuration = f"""
            {loads}
            {user}
            ServerName localhost
            Listen 127.0.0.1:{self.port}
            PidFile {self.directory}/pid
            ErrorLog {self.directory}/output
            ServerLimit 1
            StartServers 1
            ThreadLimit 400
            ThreadsPerChild 400
            MaxRequestWorkers 400
            MaxSpareThreads 800
            MaxKeepAliveRequests 0
            KeepAliveTimeout 600
            EnableSendfile On
            {source}
            CacheRoot {self.make_directory("cache")}
            CacheDirLevels 2
            CacheDirLength 1
            CacheMaxFileSize 2000000
        """
        return ["apache2", "-DFOREGROUND", "-d", self.directory, "-f", self.write("httpd.conf", configuration)]


FEATURES = [
    feature("with metrics", "--admin 127.0.0.1:0"),
    feature("with a log", "--access-log {directory}/log"),
    feature("with a JSON log", "--access-log {directory}/log --access-log-format json"),
    feature("with a cached login", "--quick-handler off", login("AuthBasicProvider socache file\nAuthnCacheProvideFor file")),
    feature("with a login", "--quick-handler off", login("")),
    feature("with two workers", "", workers=2),
    # A control for the second worker, which has to share a core with wrk.
    feature("with one worker beside wrk", "", is_beside_load=True),
    feature("compressed", "--compress"),
]
SERVERS = [Quickhit, *FEATURES, Responder, Nginx, Haproxy, H2o, Varnish, TrafficServer, Httpd]
