//! Hits allocate nothing. The server runs in this process, on real sockets, under an allocator that
//! counts on every thread but the test's own.

#[path = "scenarios/harness/drivers.rs"]
mod drivers;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use quickhit::config::{Config, Flags};
use quickhit::server::Server;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);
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
        CustomLog /dev/null combined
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

/// Sends `depth` copies of each request at a time. Returns how many were hits.
fn round(connection: &mut BufReader<TcpStream>, depth: usize) -> usize {
    let mut hits = 0;
    for (line, fields, status) in REQUESTS {
        let request =
            format!("{line} HTTP/1.1\r\n{BROWSER}Authorization: Basic Ym9iOmJ1aWxkZXI=\r\n{fields}\r\n");
        connection.get_mut().write_all(request.repeat(depth).as_bytes()).unwrap();
        for _ in 0..depth {
            let head = read_head(connection);
            assert!(head.starts_with(&format!("HTTP/1.1 {status}")), "{head}");
            let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
            connection
                .read_exact(&mut vec![0; length.filter(|_| line.starts_with("GET")).unwrap_or(0)])
                .unwrap();
            hits += usize::from(head.contains("Cache-Status: quickhit; hit"));
        }
    }
    hits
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
fn hits_allocate_nothing() {
    IS_EXEMPT.set(true);
    let origin = format!("http://{}", start_origin());
    let with_options =
        [("ignore-query-params", "utm_*,*click*"), ("disable", "/admin"), ("detail-header", "on")];
    let hosts: String = (0..1000)
        .map(|number| format!("<VirtualHost *>\nServerAlias *.site{number}.test\n</VirtualHost>\n"))
        .collect();
    let directives = format!("{hosts}{}", SITE.replace("ORIGIN", &origin));
    let with_directives = [with_options[0], ("directive", &directives), ("admin", "127.0.0.1:0")];
    let usual = drivers::drivers()[0];
    let bare = drivers::drivers().iter().map(|driver| (*driver, &with_options[..1]));
    for (driver, options) in bare.chain([(usual, &with_options[..]), (usual, &with_directives)]) {
        let flags =
            [("origin", origin.as_str()), ("listen", "127.0.0.1:0"), ("workers", "2"), ("io", driver)];
        let config = Config::load(&Flags::of(flags.iter().chain(options).copied()));
        let server = Server::start(config.unwrap(), None, None).unwrap();
        let mut connections: Vec<_> =
            (0..8).map(|_| BufReader::new(TcpStream::connect(server.addresses[0]).unwrap())).collect();
        let mut rounds = |count: usize| -> usize {
            (0..count)
                .map(|number| round(&mut connections[number % 8], if number % 3 == 0 { 4 } else { 1 }))
                .sum()
        };

        // Pools and tables reach their size, and the misses show that the counter works.
        let (at_start, earlier_sendfile_copies) = (ALLOCATIONS.load(SeqCst), sendfile_copies());
        let has_sendfile_copy = (0..1000).any(|_| {
            rounds(24) > 0
                && sendfile_copies()
                    .iter()
                    .any(|sendfile_copy| !earlier_sendfile_copies.contains(sendfile_copy))
        });
        assert!(has_sendfile_copy);
        rounds(600);
        let warm = ALLOCATIONS.load(SeqCst);
        assert!(warm > at_start);

        assert_eq!(rounds(300), 600 * REQUESTS.len());
        assert_eq!(ALLOCATIONS.load(SeqCst) - warm, 0, "--io {driver} {:.200}", format!("{options:?}"));
    }
}
