//! Loading a file: its syntax, its faults, `check`, and the directives about the process.

use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use crate::harness::*;

/// The exit code, and all that `check` printed with the folder's name left out.
pub fn check(folder: &Folder, text: impl AsRef<[u8]>, flags: &str) -> (i32, String) {
    let path = folder.write("httpd.conf", text);
    let output = command(&format!("check --config {} {flags}", path.display()))
        .env("FROM_SHELL", "77")
        .output()
        .unwrap();
    let printed = String::from_utf8([output.stderr, output.stdout].concat()).unwrap();
    let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n";
    (output.status.code().unwrap(), printed.replace(&format!("{folder}/"), "").lines().map(squeeze).collect())
}

#[track_caller]
pub fn assert_says((code, printed): (i32, String), expected_code: i32, parts: &[&str]) {
    let missing: Vec<_> = parts.iter().filter(|part| !printed.contains(*part)).collect();
    assert!(code == expected_code && missing.is_empty(), "exit {code}, without {missing:#?} in\n{printed}");
}

#[test]
fn files_load_alike_however_they_were_saved() {
    let clean = "# Café\nproxypass\t\"/\"  \\\n  'http://127.0.0.1:1/app/'\nCACHEENABLE mem /\nCacheHeader on # why not\nCacheMaxFileSize 5000000000";
    let (folder, marked) = (Folder::new(), format!("\u{feff}{clean}"));
    let expected = check(&folder, clean, "/page");
    assert_says(
        expected.clone(),
        0,
        &[
            "Origin http://127.0.0.1:1/app/page",
            "CacheHeader on # httpd.conf:5",
            "CacheMaxFileSize 5000000000",
        ],
    );
    for saved in [
        clean.replace('\n', "\r\n").into_bytes(),
        marked.clone().into_bytes(),
        marked.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        clean.chars().map(|letter| letter as u8).collect(),
    ] {
        assert_eq!(check(&folder, saved, "/page"), expected);
    }
}

#[test]
fn includes_variables_and_conditions_are_settled_while_reading() {
    let folder = Folder::new();
    folder.write("etc/parts/2.conf", "CacheMinExpire 2");
    folder.write("etc/parts/1.conf", "CacheMinExpire 1\nDefine HOURS 3h");
    folder.write("etc/parts/.hidden.conf", "Error a hidden file was read");
    folder.write("etc/deep/er/any-name", "CacheLockMaxAge ${FROM_SHELL}");
    let text = format!(
        "ServerRoot {folder}/etc\nInclude parts/*.conf\nIncludeOptional absent/*/*.conf\nInclude deep
         CacheMaxExpire ${{HOURS}}
         <IfDefine ASKED>\n<IfModule mod_disk_cache.c>\n<IfVersion >= 2.4>\nCacheDefaultExpire 11\n</IfVersion>\n</ifmodule>\n</IfDefine>
         <IfVersion < 2.4>\nNoSuchThing\n<Nor This>\n</Nor>\n</IfVersion>
         <IfModule mod_php.c>\nError php\n</IfModule>
         LoadModule cache_module modules/mod_cache.so
         <IfModule expires_module>\nError only what is loaded counts from here on\n</IfModule>
         <IfModule !cache_module>\nError it is loaded\n</IfModule>
         UnDefine HOURS\n<IfDefine HOURS>\nError it is undefined\n</IfDefine>"
    );
    let expected = [
        "CacheMinExpire 2 # etc/parts/2.conf:1",
        "CacheMaxExpire 3h",
        "CacheLockMaxAge 77",
        "CacheDefaultExpire 11",
    ];
    assert_says(check(&folder, text, "-D ASKED /"), 0, &expected);
}

#[test]
fn check_reports_every_problem_with_its_place() {
    let folder = Folder::new();
    folder.write("loop.conf", "Include loop.conf");
    folder.write("www/.htaccess", "ExpiresActive On\nProxyPass / http://127.0.0.1:1/\nHeader set A b");
    let faults = [
        ("CacheEnabel disk /", "unknown directive CacheEnabel. The nearest known name is CacheEnable"),
        ("CacheEnable tape /", "\"tape\" is not a type of cache"),
        ("CacheMaxExpire soon", "CacheMaxExpire: invalid value \"soon\": expected a time"),
        ("CacheMaxExpire 60 # a minute", "a comment must have a line of its own"),
        ("CacheSocache dc:UNIX:/x", "Use memcache or redis"),
        ("ProxyPass /a", "expected a path, and then a URL"),
        ("ProxyPassMatch ^/(.*) balancer://$1/", "must be fixed"),
        ("RedirectMatch ( /x", "is not a regular expression"),
        ("ExpiresDefault \"access plus 1 fortnight\"", "is not a lifetime"),
        ("Header set A b c", "needs quotes"),
        ("Require all denied", "it belongs inside <Directory>"),
        ("ErrorDocument 44 /a", "is not a status"),
        ("ProxyErrorOverride On 302", "cannot be listed"),
        ("ScriptAlias /a", "expected a path and a file"),
        ("LimitRequestBody large", "expected a size"),
        ("Include absent.conf", "there is no file"),
        ("Error \"not today\"", "not today"),
        ("</Location>", "closes no section"),
        ("Tab\x1b[31m", "a control character"),
    ];
    let rest = "Include loop.conf\nDocumentRoot www\n<Directory www>\nAllowOverride FileInfo\n</Directory>\n<Location /open>";
    let text: String = faults.iter().map(|(line, _)| format!("{line}\n")).chain([rest.into()]).collect();
    let (code, printed) = check(&folder, text, "");
    for ((_, expected), number) in faults.iter().zip(1..) {
        let place = format!("error: httpd.conf:{number}: ");
        assert!(
            printed.lines().any(|line| line.starts_with(&place) && line.contains(expected)),
            "{expected} in {printed}"
        );
    }
    let expected = [
        "loop.conf includes itself",
        "<Location> is never closed",
        "www/.htaccess:1: ExpiresActive: in this directory's .htaccess it needs AllowOverride Indexes",
        "www/.htaccess:2: ProxyPass: it is not allowed in .htaccess",
    ];
    assert_eq!(printed.lines().count(), faults.len() + expected.len(), "{printed}");
    assert_says((code, printed), 1, &expected);
}

#[test]
fn what_is_meaningless_is_skipped_with_one_notice() {
    let text = "LoadModule a_module a.so\nLoadModule b_module b.so\nServerAdmin a@b\nThreadsPerChild 25\nCacheLockPath /tmp";
    let (code, printed) = check(&Folder::new(), text, "--all");
    assert_eq!(printed.matches("is skipped").count(), 4, "{printed}");
    assert_says((code, printed), 0, &["notice: httpd.conf:1: LoadModule is skipped", "is valid"]);
}

#[test]
fn check_binds_nothing_and_resolves_no_name() {
    let taken = Origin::start("127.0.0.1:0");
    let (folder, text) = (
        Folder::new(),
        format!("Listen {}\nProxyPass / http://origin.invalid/\nCacheRoot cache", taken.address),
    );
    assert_says(
        check(&folder, text + "\nCacheEnable disk /\nPidFile pid\nErrorLog log", ""),
        0,
        &["is valid"],
    );
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 1);
}

#[test]
fn flags_beat_directives_and_directives_beat_the_file() {
    let text = "CacheMinExpire 1\nCacheMaxExpire 1\n<Location />\nCacheDefaultExpire 1\n</Location>\nCacheEnable mem /a";
    let folder = Folder::new();
    let path = folder.write("httpd.conf", text);
    let mut check = command(&format!(
        "check --config {} /b --default-expire 3 --enable /b --expires-active",
        path.display()
    ));
    let printed =
        String::from_utf8(output_of(check.args(["-c", "CacheMaxExpire 2", "-c", "DocumentRoot ."]))).unwrap();
    let printed = printed.split_whitespace().collect::<Vec<_>>().join(" ");
    let expected = [
        "CacheMinExpire 1",
        "CacheMaxExpire 2 # -c:1",
        "CacheDefaultExpire 3 # --default-expire",
        "ExpiresActive on",
        "Caching in memory",
    ];
    assert_says((0, printed), 0, &expected);
}

#[test]
#[ignore = "needs the Debian package apache2"]
fn debians_cache_disk_conf_loads_unchanged() {
    let text =
        "Include /etc/apache2/mods-available/cache.load\nInclude /etc/apache2/mods-available/cache_disk.*
                ProxyPass / http://127.0.0.1:1/\nCacheEnable disk /";
    assert_says(check(&Folder::new(), text, "/"), 0, &["Caching in memory and on disk"]);
    output_of(&mut command("check --config /etc/apache2/mods-available/cache_disk.conf"));
}

#[test]
fn the_pid_file_the_error_log_and_the_user_are_honoured() {
    let (folder, address) = (Folder::new(), free_address());
    let is_root = rustix::process::geteuid().is_root();
    let user = if is_root { "User nobody" } else { "" };
    let text = format!(
        "Listen {address}\nPidFile pid\nErrorLog log\n{user}\nProxyPass / http://{}/\nCacheEnable disk /",
        free_address()
    );
    let path = folder.write("httpd.conf", format!("{text}\nCacheRoot {folder}/var/cache"));
    let mut running = Running(
        command(&format!("--config {}", path.display())).stdout(std::process::Stdio::null()).spawn().unwrap(),
    );
    eventually("it listened", || std::net::TcpStream::connect(address).is_ok());
    assert_eq!(Client::connect(address).send("GET /").response().status(), 502);
    assert_eq!(std::fs::read_to_string(folder.path("pid")).unwrap(), format!("{}\n", running.0.id()));
    eventually("it logged", || {
        std::fs::read_to_string(folder.path("log")).unwrap().contains("cannot connect")
    });
    assert_ne!(folder.path("var/cache/quickhit.format").metadata().unwrap().uid(), 0);

    rustix::process::kill_process(rustix::process::Pid::from_child(&running.0), Signal::TERM).unwrap();
    assert!(running.0.wait().unwrap().success());
    // The user that it has become may not remove what root has written.
    assert_eq!(folder.path("pid").exists(), is_root);
}

#[test]
fn each_host_has_its_own_connection_limits() {
    let text = "Redirect gone /\n<VirtualHost *>\nMaxKeepAliveRequests 2\n</VirtualHost>
                <VirtualHost *>\nServerName once\nKeepAlive Off\n</VirtualHost>
                <VirtualHost *>\nServerName brief\nKeepAliveTimeout 100ms\n</VirtualHost>";
    config_scenario(text, &[], |scene, _| {
        let mut client = scene.cache.connect();
        (0..2).for_each(|_| _ = client.send("GET /").response().lacks("Connection"));
        client.send("GET /").response().has("Connection", "close");
        scene.send("GET /\nHost: once").response().has("Connection", "close");
        let mut client = scene.send("GET /\nHost: brief");
        client.response().lacks("Connection");
        client.sees_close();
    });
}

#[test]
fn timeout_is_the_default_of_proxy_timeout_and_a_parameter_beats_both() {
    let text = "Timeout 200ms\nProxyPass /brief ${ORIGIN} timeout=100ms\nProxyPass / ${ORIGIN}/
                <Location /brief>\nProxyTimeout 1h\n</Location>";
    config_scenario(text, &[], |scene, _| {
        for path in ["/", "/brief"] {
            let (mut client, _silent) = (scene.send(&format!("GET {path}")), scene.origin.next());
            assert_eq!(client.response().status(), 504);
        }
    });
}

#[test]
fn only_disk_puts_responses_on_the_disk() {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        let text = format!(
            "ProxyPass / {}/\nCacheRoot {folder}/cache\nCacheEnable disk /disk\nCacheEnable mem /mem\nCacheEnable socache /so
             CacheSocache shmcb:/run/x(512000)\nCacheSocacheMaxTime 5m\nCacheSocacheMaxSize 1024
             MCacheSize 4096\nMCacheMaxObjectSize 5\nMCacheMinObjectSize 2",
            origin.url()
        );
        let flags = format!("--config {} {driver}", folder.write("httpd.conf", text).display());
        let mut scene = Scene { cache: Cache::start(&flags), origin };
        let paths = ["GET /disk", "GET /mem", "GET /so"];
        let lifetimes = paths.map(|request| scene.fetch(request, FRESH, "body").has_status("stored").ttl());
        assert!(lifetimes[1] > 500 && lifetimes[2] <= 300, "{lifetimes:?}");
        for (path, length, status) in [
            ("mem", 6, "detail=too-large"),
            ("mem", 1, "detail=too-small"),
            ("so", 1025, "detail=too-large"),
            ("disk", 1025, "stored"),
        ] {
            scene.fetch(&format!("GET /{path}/{length}"), FRESH, pattern(0, length)).has_status(status);
        }
        scene.fetch("GET /other", FRESH, "").has_status("detail=disabled");
        scene.cache.signal(Signal::TERM);
        scene.cache.wait();
        scene.cache = Cache::start(&flags);
        output_of(&mut command(&format!("clean -a -p {folder}/cache")));
        assert_eq!(paths.map(|request| scene.is_cached(request)), [true, false, false]);
    });
}
