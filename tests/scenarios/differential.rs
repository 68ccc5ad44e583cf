//! Debian's apache2 and quickhit on the same files, which are in `tests/httpd`.
//!
//! Lines of a file that start with `#>` are requests, with `|` between their lines. Each goes to both
//! servers, which must agree on the status, the body, `X-Cache`, the fields that `#=` lines name, and
//! what reached the origin.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::Mutex;

use crate::harness::*;

const MODULES: &str = "mpm_event authz_core authz_host access_compat alias autoindex cache cache_disk cache_socache dir env \
    expires file_cache headers mime proxy proxy_http setenvif socache_shmcb \
    auth_basic authn_core authn_file authn_socache authz_user brotli deflate filter include proxy_connect rewrite \
    allowmethods lbmethod_byrequests macro negotiation proxy_balancer slotmem_shm substitute";

const FILES: &[(&str, &str)] = &[
    ("www/index.html", "<h1>Home</h1>"),
    ("www/style.css", "body {}"),
    ("www/logo.png", "PNG"),
    ("www/notes.txt", "0123456789"),
    ("www/app.min.js", "let a"),
    ("www/secret.bak", "secret"),
    ("www/docs/start.htm", "Start"),
    ("www/docs/a b.txt", "Spaces"),
    ("www/empty/file", ""),
    ("www/private/file.txt", "Private"),
    ("www/local/.htaccess", include_str!("../httpd/htaccess")),
    ("www/local/page.html", "Local"),
    ("www/local/data.note", "Note"),
    ("www/local/keys.ini", "Keys"),
    (
        "www/spa/.htaccess",
        "RewriteEngine On\nRewriteCond %{REQUEST_FILENAME} !-f\nRewriteRule ^ index.html [QSA,L]",
    ),
    ("www/spa/index.html", "Application"),
    ("www/spa/main.js", "let b"),
    ("moved.txt", "# Old pages\nnear /docs/start.htm\nfar http://other.test/new?from=map # A remark\n"),
    ("www/long.txt", include_str!("../browser-fields.txt")),
    ("www/pages/index.shtml", include_str!("../httpd/page.shtml")),
    ("www/pages/part.shtml", "<!--#set var=\"inner\" value=\"from $outer\" -->Part"),
    ("www/pages/short.shtml", "<!--#include file=\"part.shtml\" --> of <!--#echo var=\"DOCUMENT_NAME\" -->"),
    ("www/views/page.html.en", "English"),
    ("www/views/page.html.de", "Deutsch, laenger"),
    ("www/views/page.html.fr", "Francais, plus long"),
    ("www/views/index.html.en", "Index"),
    ("www/views/index.html.de", "Verzeichnis"),
    ("www/views/data.json", "{}"),
    ("www/views/data.html", "<p>Data"),
    ("www/views/old.unheard", "Old"),
    ("www/views/strict/page.html.en", "English"),
    ("www/views/strict/page.html.de", "Deutsch, laenger"),
    ("www/errors/page.html", "Document from a file"),
    ("www/pages/branches.shtml", include_str!("../httpd/branches.shtml")),
    ("users", include_str!("../httpd/users")),
    ("other/index.html", "Other"),
    ("parts/20-late.conf", "Header append X-Parts late"),
    ("parts/10-early.conf", "Header append X-Parts early"),
];

const TEMPLATE: &str = r#" for <!--#echo var="HTTP_X_TEST" --> with <!--#include virtual="/docs/start.htm" -->, long enough to be compressed"#;

/// Answers by the words in the path, and numbers its bodies, so that a body shows which fetch made it.
fn respond(exchange: Exchange, seen: &Mutex<Vec<String>>) {
    let (request, mut seen) = (&exchange.request, seen.lock().unwrap());
    let own = request.field("Host").filter(|host| host.starts_with("127."));
    let fields = ["Host", "If-None-Match", "X-Test", "Cookie"]
        .map(|name| request.field(name).filter(|value| Some(value) != own.as_ref()));
    seen.push(format!("{} {fields:?}", request.line));
    let moved = format!("302\nLocation: http://{}/base/there", own.unwrap_or_default());
    let heads = [
        ("no-store", "200\nCache-Control: no-store\nETag: \"0\""),
        ("private", "200\nCache-Control: private, max-age=600"),
        ("plain", "200"),
        ("dated", "200\nLast-Modified: Fri, 14 Jul 2017 02:40:00 GMT"),
        ("cookie", "200\nCache-Control: max-age=600\nSet-Cookie: id=1"),
        ("varies", "200\nCache-Control: max-age=600\nVary: Accept-Language"),
        ("missing", "404"),
        ("moved", &moved),
        (
            "tagged",
            if fields[1].is_some() {
                "304\nETag: \"1\""
            } else {
                "200\nCache-Control: max-age=600\nETag: \"1\""
            },
        ),
    ];
    let head = heads.iter().find(|(word, _)| request.line.contains(word)).map_or(FRESH, |(_, head)| head);
    let padding = " ".repeat(if request.line.contains("large") { 20_000 } else { 0 });
    let body =
        if head.starts_with("304") { String::new() } else { format!("Response {}{padding}", seen.len()) };
    let body = body + if request.line.contains("template") { TEMPLATE } else { "" };
    let media_type = if request.line.contains(".png") { "image/png" } else { "text/html" };
    exchange.reply(&format!("{head}\nContent-Type: {media_type}\nX-Powered-By: origin"), body);
}

/// One line for each request.
fn transcript(text: &str, program: &str, arguments: &[&str], folder: &Folder) -> Vec<String> {
    let (origin, address, seen) = (Origin::start("127.0.0.1:0"), free_address(), Mutex::new(Vec::new()));
    let cache = folder.path(&format!("cache-{}", address.ip()));
    std::fs::create_dir(&cache).unwrap();
    // httpd writes there as another user, and quickhit accepts only a directory that is its own.
    if program.ends_with("apache2") {
        std::fs::set_permissions(&cache, PermissionsExt::from_mode(0o777)).unwrap();
    }
    let mut command = Command::new(program);
    command
        .env("ORIGIN", origin.url())
        .env("LISTEN", address.to_string())
        .env("PORT", address.port().to_string());
    command.env("FOLDER", folder.to_string()).env("CACHE", cache).stdout(std::process::Stdio::null());
    let log = folder.path(&format!("log-{}", address.ip()));
    command.stderr(std::fs::File::create(&log).unwrap());
    let mut running = Running(command.args(arguments).spawn().unwrap());
    eventually("the server listened", || {
        assert!(
            running.0.try_wait().unwrap().is_none(),
            "{program}: {}",
            std::fs::read_to_string(&log).unwrap()
        );
        TcpStream::connect(address).is_ok()
    });
    let lines = |mark| text.lines().filter_map(move |line: &str| line.strip_prefix(mark));
    let names: Vec<_> = lines("#= ").flat_map(str::split_whitespace).chain(["X-Cache", "Location"]).collect();
    let play = || lines("#> ").map(|request| ask(address, request, &origin, &names, &seen)).collect();
    origin.answering(|exchange| respond(exchange, &seen), play)
}

fn ask(
    address: SocketAddr,
    request: &str,
    origin: &Origin,
    names: &[&str],
    seen: &Mutex<Vec<String>>,
) -> String {
    let before = seen.lock().unwrap().len();
    let mut client = Client::connect(address);
    let text = request.replace("ORIGIN", &origin.address.to_string()).replace(" | ", "\n");
    let head = client.send(&format!("{text}\nConnection: close")).head();
    if request.starts_with("CONNECT") {
        return format!("{request} {}", head.status());
    }
    let response = client.finish(head).decoded();
    // httpd has stored a response only by the time it closes.
    client.sees_close();
    // Each server words its own pages.
    let is_own = response.status() >= 300
        && !response.text().starts_with("Document")
        && response.field("X-Powered-By").is_none();
    let body = if is_own { String::new() } else { response.text() };
    let is_compared = |name: &&&str| {
        !is_own || name.starts_with("X-") || name.ends_with("-Authenticate") || **name == "Location"
    };
    let fields: Vec<_> =
        names.iter().filter(is_compared).filter_map(|name| Some((name, response.field(name)?))).collect();
    format!(
        "{request}\n   {} {:?} {fields:?} {:?}",
        response.status(),
        body.trim_end(),
        &seen.lock().unwrap()[before..]
    )
}

fn compare(text: &str) {
    let folder = Folder::new();
    FILES.iter().for_each(|(name, content)| folder.write_old(name, content));
    let load = |name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n");
    let preamble = "ServerRoot ${FOLDER}\nListen ${LISTEN}\nServerName cache.test\nTypesConfig /etc/mime.types\nCacheHeader On\n";
    let common: String = MODULES.split_whitespace().map(load).chain([preamble.into()]).collect();
    let path = folder.write("httpd.conf", common + text).display().to_string();
    let user =
        if rustix::process::geteuid().is_root() { "User nobody" } else { "# As whoever runs the tests" };
    let arguments = [
        "-X",
        "-f",
        &path,
        "-c",
        user,
        "-c",
        "Group #65534",
        "-c",
        "ErrorLog log",
        "-c",
        "PidFile pid",
        "-c",
        "DefaultRuntimeDir .",
    ];

    let expected = transcript(text, "/usr/sbin/apache2", &arguments, &folder);
    assert!(expected.len() >= 4);
    on_both_drivers(|driver| {
        let arguments: Vec<_> = driver.split(' ').chain(["--config", &path]).collect();
        let actual = transcript(text, env!("CARGO_BIN_EXE_quickhit"), &arguments, &folder);
        let differences = expected.iter().zip(&actual).filter(|(expected, actual)| expected != actual);
        let report: String = differences
            .map(|(expected, actual)| format!("\nhttpd    {expected}\nquickhit {actual}\n"))
            .collect();
        assert!(report.is_empty(), "{report}");
    });
}

macro_rules! compared {
    ($($name:ident)*) => {$(
        #[test]
        #[ignore = "needs the Debian package apache2"]
        fn $name() {
            compare(include_str!(concat!("../httpd/", stringify!($name), ".conf")));
        }
    )*};
}

compared! {
    reverse_proxy
    virtual_hosts
    memory_cache_2_2
    static_site
    cached_static_site
    mapped_files
    access_files
    access_by_variables
    proxy_paths
    headers_and_variables
    cache_keys
    forced_caching
    redirects
    lexical
    logins
    compression
    includes
    filters_around_the_cache
    rewriting
    rewriting_in_sections
    rewrite_flags
    forward_proxy
    macros
    substitution
    error_documents
    negotiation
    proxy_forms
    request_limits
    expressions
    conditional_sections
}
