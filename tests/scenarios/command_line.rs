//! Flags, help and the demo.

use std::io::BufRead;

use crate::harness::*;

#[test]
fn a_bad_flag_is_named_with_what_would_be_accepted() {
    for (flags, expected) in [
        ("--workers 2", "--origin"),
        ("--origin 127.0.0.1:1", "--origin: expected a URL such as"),
        ("--origin http://127.0.0.1:1/app", "without a path"),
        ("--origin http://127.0.0.1:1 --memory lots", "\"lots\" for --memory: expected a size"),
        ("--origin http://127.0.0.1:1 --memory 0", "from 64K to"),
        ("--origin http://127.0.0.1:1 --workers -1", "--workers: expected a whole number"),
        ("--origin http://127.0.0.1:1 --origin-timeout 1y", "--origin-timeout: expected a time"),
        ("--origin http://127.0.0.1:1 --lock maybe", "--lock: expected on or off"),
        ("--origin http://127.0.0.1:1 --listen 8080", "--listen: expected an IP address and a port"),
        ("--origin http://127.0.0.1:1 --shared-cache redis://:hunter2@a/0", "\"redis:…@a/0\" for"),
        ("--origin http://127.0.0.1:1 --memroy 1G", "--memory"),
    ] {
        let output = command(flags).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && message.contains(expected), "{flags}: {message}");
    }
}

#[test]
fn a_malformed_provider_keeps_its_password_out_of_the_error() {
    for provider in ["hunter2@127.0.0.1", "hunter2@127.0.0.1:6379", "redis:127.0.0.1:6379,password=hunter2"] {
        let output =
            command(&format!("--origin http://127.0.0.1:1 --shared-cache {provider}")).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(message.contains("--shared-cache") && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn an_empty_token_is_refused_and_its_source_named() {
    let flags = "check --origin http://127.0.0.1:1 --admin 127.0.0.1:0";
    let output = command(flags).env("QUICKHIT_ADMIN_TOKEN", "").output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && message.contains("read from QUICKHIT_ADMIN_TOKEN"), "{message}");
}

#[test]
fn the_server_refuses_to_be_its_own_origin() {
    let address = free_address();
    let output = command(&format!("--origin http://{address} --listen {address}")).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("this server's own address"));
}

#[test]
fn help_lists_every_setting() {
    let help = String::from_utf8(command("--help").output().unwrap().stdout).unwrap();
    for setting in quickhit::config::GROUPS.iter().flat_map(|group| group.settings) {
        assert!(help.contains(&format!("--{} ", setting.flag)), "{}", setting.flag);
    }
}

#[test]
fn the_demo_does_what_it_prints() {
    let mut cache = Cache::start("demo");
    let tour: Vec<_> =
        (&mut cache.output).lines().map(Result::unwrap).take_while(|line| !line.contains("Ctrl-C")).collect();
    assert!(tour.iter().any(|line| line.contains(&format!("curl -i http://{}/ ", cache.address))));
    let mut client = cache.connect();
    let first = client.send("GET /").response();
    client.send("GET /").response().is(200, &first.has_status("stored").body).has_status("hit");
    client.send("GET /account").response().has_status("detail=private");
    client.send("POST /").response().has_status("fwd=method");
    client.send("GET /").response().has_status("fwd=uri-miss");
}

#[test]
fn variables_stand_for_flags_that_are_not_given() {
    let origin = Origin::start("127.0.0.1:0");
    let mut server = command("--workers 1");
    server.envs([
        ("QUICKHIT_ORIGIN", &origin.url()[..]),
        ("QUICKHIT_LISTEN", "127.0.0.1:0 127.0.0.2:0"),
        ("QUICKHIT_WORKERS", "3"),
        ("QUICKHIT_PRESERVE_HOST", "true"),
        ("QUICKHIT_DIRECTIVE", "Header set X-One a\nHeader set X-Two b\n"),
        ("QUICKHIT_EXPIRES_ACTIVE", "on"),
        ("QUICKHIT_EXPIRES_DEFAULT", "A60"),
        ("QUICKHIT_MEMORY", ""),
        ("QUICKHIT_MEMROY", "1G"),
        ("QUICKHIT_PORT", "tcp://127.0.0.1:1"),
        ("QUICKHIT_ADMIN", "http://127.0.0.1:1"),
    ]);
    let scene = Scene { cache: Cache::start_with("", |command| *command = server), origin };
    let line = &scene.cache.start_line;
    assert!(
        scene.cache.addresses().len() == 2 && line.contains("1 worker ") && !line.contains("admin"),
        "{line}"
    );
    let (forwarded, response) = scene.exchange("GET /", "200", "a");
    forwarded.has("Host", "site.test");
    response.has("X-One", "a").has("X-Two", "b").has("Cache-Control", "max-age=60");
    scene.cache.logs("QUICKHIT_MEMROY is ignored. Is it meant to be QUICKHIT_MEMORY?");
    assert!(!scene.cache.log().contains("QUICKHIT_PORT"));
}

#[test]
fn a_variable_is_checked_as_its_flag_is_and_stays_out_of_the_help() {
    let run = |words| command(words).env("QUICKHIT_MEMORY", "hunter2").output().unwrap();
    let output = run("check --origin http://127.0.0.1:1");
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("--memory: expected a size"));
    assert!(!String::from_utf8_lossy(&run("--help").stdout).contains("hunter2"));
}

#[test]
fn clients_find_a_server_by_its_own_variables() {
    let folder = Folder::new();
    let variables = [
        ("QUICKHIT_ORIGIN", "http://127.0.0.1:1".into()),
        ("QUICKHIT_ADMIN", String::new()),
        ("QUICKHIT_ADMIN_LISTEN", free_address().to_string()),
        ("QUICKHIT_ADMIN_TOKEN_FILE", folder.write("token", "word").display().to_string()),
    ];
    let succeeds = |words| command(words).envs(variables.clone()).output().unwrap().status.success();
    assert!(!succeeds("health"));
    let mut alone = command("");
    alone.envs(variables.clone()).env("QUICKHIT_LISTEN", "127.0.0.1:0");
    let _cache = Cache::start_with("", |command| *command = alone);
    assert!(succeeds("health") && succeeds("purge --all"));
}
