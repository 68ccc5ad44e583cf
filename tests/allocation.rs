//! Hits allocate nothing. The server runs in this process, on real sockets, under an allocator that
//! counts on every thread but the test's own.

#[path = "scenarios/harness/drivers.rs"]
mod drivers;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use quickhit::config::{Config, Flags};
use quickhit::server::Server;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);
/// There is one counter.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
thread_local!(static IS_EXEMPT: Cell<bool> = const { Cell::new(false) });

struct Counting;

// SAFETY: every call goes on to the system's allocator unchanged. `realloc` and `alloc_zeroed` are
// the provided methods, which call `alloc`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add((!IS_EXEMPT.get()).into(), SeqCst);
        // SAFETY: the caller keeps `GlobalAlloc`'s contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from `System.alloc` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const BROWSER: &str = include_str!("browser-fields.txt");

/// Every kind of rule that a hit has to apply.
const SITE: &str = r#"
    <VirtualHost *>
        ServerAlias shop.*
        ProxyPassMatch ^/(var.*)$ ORIGIN/$1
        ProxyPass /page ORIGIN/page
        CacheEnable mem /
        CacheQuickHandler off
        SetEnvIfNoCase User-Agent (firefox|chrome) BROWSER=$1
        Header set X-Browser %{BROWSER}e env=BROWSER
        RequestHeader set X-Forwarded-Proto https
        RequestHeader edit Accept-Encoding ", br" ""
        <LocationMatch ^/(?!open)(?<name>\w+)>
            Require ip 127.0.0.0/8
        </LocationMatch>
        RewriteEngine On
        RewriteCond %{HTTP_USER_AGENT} (mozilla) [NC]
        RewriteRule ^/(large)$ ORIGIN/$1?for=%1 [P,QSA,E=SIZE:$1]
        <Location /varies>
            SetOutputFilter DEFLATE;BROTLI_COMPRESS
        </Location>
        <Location /page>
            AuthType Basic
            AuthName shop
            AuthUserFile tests/httpd/users
            AuthBasicProvider socache file
            AuthnCacheProvideFor file
            Require user bob
        </Location>
        CustomLog /dev/null json env=cache-hit
        CustomLog /dev/null combined "expr=%{REQUEST_STATUS} < 400 && -n resp('ETag')"
        CustomLog /dev/null combined
        SetEnvIfExpr "tolower(req('User-Agent')) =~ /(mozilla)/" FAMILY=$1
        <If "-R '127.0.0.0/8' && md5(reqenv('FAMILY')) -strmatch '*'">
            Header set X-Family "expr=%{base64:%{reqenv:FAMILY}}" "expr=%{REQUEST_STATUS} == 200 && -n %{HTTP_HOST}"
            <If "%{SSL_PROTOCOL} in {'SSLv2', 'SSLv3'}">
                Require expr %{HTTP_HOST} == 'none'
            </If>
        </If>
        <Proxy *>
            CacheHeader on
        </Proxy>
    </VirtualHost>"#;

/// A method and a target, further fields, and the status that a hit has.
const REQUESTS: [(&str, &str, &str); 9] = [
    ("GET /page?size=m&utm_source=mail&colour=red", "", "200"),
    ("HEAD /page?colour=red&size=m", "", "200"),
    ("GET /page?colour=red&size=m", "If-None-Match: \"v0\", \"v1\"\r\n", "304"),
    ("GET /page?colour=red&size=m", "If-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT\r\n", "304"),
    ("GET /page?colour=red&size=m", "Range: bytes=10-99\r\nCache-Control: max-age=500\r\n", "206"),
    ("GET /varies", "X-Device: phone\r\n", "200"),
    ("GET /varies", "X-Device: desk\r\n", "200"),
    ("GET /large", "", "200"),
    ("GET /large", "Range: bytes=-70000\r\n", "206"),
];

fn read_head(input: &mut impl BufRead) -> String {
    let mut head = String::new();
    while input.read_line(&mut head).unwrap_or(0) > 2 {}
    head
}

fn start_origin() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        IS_EXEMPT.set(true);
        for mut stream in listener.incoming().map(Result::unwrap) {
            let request = read_head(&mut BufReader::new(&stream));
            let body = "x".repeat(if request.contains("/large") { 200_000 } else { 1024 });
            let vary = if request.contains("/varies") {
                "Vary: Accept-Encoding, Accept-Language, X-Device\r\n"
            } else {
                ""
            };
            let validators = "ETag: \"v1\"\r\nLast-Modified: Sun, 06 Nov 1994 08:49:37 GMT";
            let head = format!(
                "HTTP/1.1 200 OK\r\nCache-Control: public, max-age=600\r\n{validators}\r\n{vary}Connection: close"
            );
            write!(stream, "{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        }
    });
    address
}

trait Transport: Read + Write {}

impl<T: Read + Write> Transport for T {}

struct Connection {
    input: BufReader<Box<dyn Transport>>,
    /// For HTTP/2, the number of the next stream.
    stream: Option<u32>,
}

impl Connection {
    fn plain(address: SocketAddr) -> Self {
        Self { input: BufReader::new(Box::new(TcpStream::connect(address).unwrap())), stream: None }
    }

    fn secure(address: SocketAddr, certificate: &Path, protocol: &str) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(certificate).unwrap()).unwrap();
        let builder =
            ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        let tls = ClientConnection::new(config.into(), "shop.test".try_into().unwrap()).unwrap();
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        let stream = (protocol == "h2").then_some(1);
        let mut connection = Self { input: BufReader::new(Box::new(StreamOwned::new(tls, socket))), stream };
        if stream.is_some() {
            let wide = [frame(4, 0, 0, &[0, 4, 0x40, 0, 0, 0]), frame(8, 0, 0, &[0x70, 0, 0, 0])].concat();
            connection.write(&[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &wide[..]].concat());
        }
        connection
    }

    fn write(&mut self, bytes: &[u8]) {
        self.input.get_mut().write_all(bytes).unwrap();
    }

    /// Sends `depth` copies of each request at a time. Returns how many were hits.
    fn round(&mut self, depth: usize) -> usize {
        let mut ask = |(line, fields, status)| {
            let fields = format!("{BROWSER}Authorization: Basic Ym9iOmJ1aWxkZXI=\r\n{fields}");
            match self.stream {
                None => self.ask_in_text(line, &fields, status, depth),
                Some(first) => self.ask_in_frames(first, line, &fields, depth),
            }
        };
        REQUESTS.into_iter().map(&mut ask).sum()
    }

    fn ask_in_text(&mut self, line: &str, fields: &str, status: &str, depth: usize) -> usize {
        self.write(format!("{line} HTTP/1.1\r\n{fields}\r\n").repeat(depth).as_bytes());
        let mut is_hit = |_: &usize| {
            let head = read_head(&mut self.input);
            assert!(head.starts_with(&format!("HTTP/1.1 {status}")), "{head}");
            let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
            self.input
                .read_exact(&mut vec![0; length.filter(|_| line.starts_with("GET")).unwrap_or(0)])
                .unwrap();
            head.contains("Cache-Status: quickhit; hit")
        };
        (0..depth).filter(&mut is_hit).count()
    }

    fn ask_in_frames(&mut self, first: u32, line: &str, fields: &str, depth: usize) -> usize {
        let (method, path) = line.split_once(' ').unwrap();
        let fields =
            fields.lines().filter_map(|line| line.split_once(": ")).filter(|(name, _)| *name != "Connection");
        let fields = [(":method", method), (":scheme", "https"), (":path", path)].into_iter().chain(fields);
        // Each goes into the table, which so turns over all the time.
        let indexed =
            |(name, value): (&str, &str)| [vec![0x40], string(&name.to_lowercase()), string(value)].concat();
        let block: Vec<_> = fields.flat_map(indexed).collect();
        let streams = (first..).step_by(2).take(depth);
        self.write(&streams.flat_map(|stream| frame(1, 5, stream, &block)).collect::<Vec<_>>());
        self.stream = Some(first + 2 * depth as u32);
        let mut hits = 0;
        let mut open = depth;
        while open > 0 {
            let mut head = [0; 9];
            self.input.read_exact(&mut head).unwrap();
            let mut payload = vec![0; u16::from_be_bytes([head[1], head[2]]).into()];
            self.input.read_exact(&mut payload).unwrap();
            assert!(![3, 7].contains(&head[3]), "a stream or the connection was ended: {payload:?}");
            hits += usize::from(head[3] == 1 && String::from_utf8_lossy(&payload).contains("quickhit; hit"));
            open -= usize::from(head[3] <= 1 && head[4] & 1 == 1);
        }
        hits
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// In HPACK, for up to 254 bytes.
fn string(text: &str) -> Vec<u8> {
    let length = u8::try_from(text.len()).unwrap();
    let prefix = if length < 127 { vec![length] } else { vec![127, length - 127] };
    [&prefix, text.as_bytes()].concat()
}

fn start_server(flags: &[(&str, &str)]) -> Server {
    let origin = format!("http://{}", start_origin());
    let flags =
        flags.iter().map(|(name, value)| (*name, value.replace("ORIGIN", &origin))).collect::<Vec<_>>();
    let flags = flags.iter().map(|(name, value)| (*name, value.as_str()));
    let config =
        Config::load(&Flags::of([("origin", origin.as_str()), ("workers", "2")].into_iter().chain(flags)));
    Server::start(config.unwrap(), None, None).unwrap()
}

/// Returns how many were hits.
fn rounds(connections: &mut [Connection; 8], count: usize) -> usize {
    (0..count).map(|number| connections[number % 8].round(if number % 3 == 0 { 4 } else { 1 })).sum()
}

#[track_caller]
fn allocate_nothing_once_warm(connections: &mut [Connection; 8], at_start: u64, case: &str) {
    // Pools and tables reach their size, and the misses show that the counter works.
    rounds(connections, 600);
    let warm = ALLOCATIONS.load(SeqCst);
    assert!(warm > at_start);
    assert_eq!(rounds(connections, 300), 600 * REQUESTS.len());
    assert_eq!(ALLOCATIONS.load(SeqCst) - warm, 0, "{case:.200}");
}

/// The inodes of the sealed files that hot large bodies are sent from.
fn sendfile_copies() -> Vec<u64> {
    let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
    descriptors
        .filter(|path| path.read_link().is_ok_and(|target| target.to_string_lossy().contains("memfd:body")))
        .filter_map(|path| Some(path.metadata().ok()?.ino()))
        .collect()
}

#[test]
fn plain_hits_allocate_nothing() {
    IS_EXEMPT.set(true);
    let _alone = ONE_AT_A_TIME.lock();
    let with_options = [
        ("ignore-query-params", "utm_*,*click*"),
        ("disable", "/admin"),
        ("detail-header", "on"),
        ("rate-limit", "1000000/s"),
    ];
    let hosts: String = (0..1000)
        .map(|number| format!("<VirtualHost *>\nServerAlias *.site{number}.test\n</VirtualHost>\n"))
        .collect();
    let directives = format!("{hosts}{SITE}");
    let with_directives = [with_options[0], ("directive", &directives), ("admin", "127.0.0.1:0")];
    let usual = drivers::drivers()[0];
    let bare = drivers::drivers().iter().map(|driver| (*driver, &with_options[..1]));
    for (driver, options) in bare.chain([(usual, &with_options[..]), (usual, &with_directives)]) {
        let server = start_server(&[&[("listen", "127.0.0.1:0"), ("io", driver)], options].concat());
        let mut connections = [(); 8].map(|()| Connection::plain(server.addresses[0]));
        let at_start = ALLOCATIONS.load(SeqCst);
        let earlier_copies = sendfile_copies();
        let has_new_copy = || sendfile_copies().iter().any(|copy| !earlier_copies.contains(copy));
        assert!((0..1000).any(|_| rounds(&mut connections, 24) > 0 && has_new_copy()));
        allocate_nothing_once_warm(&mut connections, at_start, &format!("--io {driver} {options:?}"));
    }
}

#[test]
#[ignore = "needs the Debian package openssl"]
fn hits_over_tls_and_http_2_allocate_nothing() {
    IS_EXEMPT.set(true);
    let _alone = ONE_AT_A_TIME.lock();
    let directory = tempfile::tempdir().unwrap();
    let words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout site.key -out site.pem \
        -subj /CN=shop.test -addext subjectAltName=DNS:shop.test -addext basicConstraints=CA:FALSE";
    let made = Command::new("openssl").args(words.split_whitespace()).current_dir(&directory).output();
    assert!(made.unwrap().status.success());
    let [certificate, key] = ["site.pem", "site.key"].map(|name| directory.path().join(name));
    for driver in drivers::drivers() {
        for protocol in ["http/1.1", "h2"] {
            let server = start_server(&[
                ("tls-listen", "127.0.0.1:0"),
                ("tls-cert", certificate.to_str().unwrap()),
                ("tls-key", key.to_str().unwrap()),
                ("ignore-query-params", "utm_*"),
                ("io", driver),
            ]);
            let at_start = ALLOCATIONS.load(SeqCst);
            let mut connections =
                [(); 8].map(|()| Connection::secure(server.addresses[0], &certificate, protocol));
            allocate_nothing_once_warm(&mut connections, at_start, &format!("--io {driver} {protocol}"));
        }
    }
}
