//! The container image: its root file system under chroot, run as the Containerfile says.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use rustix::process::Signal;

use crate::harness::*;

const CONTAINERFILE: &str = include_str!("../../Containerfile");
const CHROOT: &str = "/usr/sbin/chroot";

fn instructions(name: &str) -> impl Iterator<Item = &'static str> {
    CONTAINERFILE.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix(' '))
}

fn user() -> &'static str {
    instructions("USER").next().unwrap()
}

struct Image(Folder);

impl Image {
    fn build() -> Option<Self> {
        let trial = Command::new(CHROOT).args(["--userspec", user(), "/", "true"]).output();
        if !trial.is_ok_and(|output| output.status.success()) {
            // Past the capture of output, which would hide it when the test passes.
            let _ = writeln!(std::io::stderr(), "SKIPPED: the container image, as chroot is not permitted");
            return None;
        }
        let folder = Folder::new();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-root");
        output_of(Command::new(script).arg(env!("CARGO_BIN_EXE_quickhit")).arg(folder.path("root")));
        Some(Self(folder))
    }

    /// What an engine runs for `ENTRYPOINT` or `HEALTHCHECK`.
    fn command(&self, instruction: &str) -> Command {
        let line = instructions(instruction).next().unwrap();
        let words: Vec<String> = serde_json::from_str(&line[line.find('[').unwrap()..]).unwrap();
        let variables = instructions("ENV").map(|line| line.split_once('=').unwrap());
        let mut command = Command::new(CHROOT);
        command.args(["--userspec", user()]).arg(self.0.path("root")).args(words);
        command.env_clear().envs(variables.map(|(name, value)| (name, value.trim_matches('"'))));
        command
    }
}

#[test]
fn the_image_serves_hits_without_root_and_reports_its_health() {
    let Some(image) = Image::build() else { return };
    // An engine provides this file.
    image.0.write("root/etc/hosts", "127.0.0.1 app\n");
    let origin = Origin::start("127.0.0.1:0");
    let variables = [
        ("QUICKHIT_ORIGIN", origin.url().replace("127.0.0.1", "app")),
        ("QUICKHIT_ADMIN_LISTEN", free_address().to_string()),
    ];
    let command = |instruction| {
        let mut command = image.command(instruction);
        command.envs(variables.clone());
        command
    };
    let health = || command("HEALTHCHECK").output().unwrap().status.code();
    assert_eq!(health(), Some(1));
    // The image's own addresses are checked, but not bound: chroot has no network of its own.
    output_of(command("ENTRYPOINT").arg("check"));

    let cache = Cache::start_with("", |server| {
        *server = command("ENTRYPOINT");
        server.env("QUICKHIT_LISTEN", "127.0.0.1:0");
    });
    let scene = Scene { cache, origin };
    scene.fetch("GET /a", FRESH, "a").has_status("stored");
    scene.hit("GET /a").is(200, "a");
    assert_eq!(health(), Some(0));

    let owner = |path| std::fs::metadata(path).unwrap().uid();
    let server = owner(format!("/proc/{}", scene.cache.id()).into());
    assert!(server != 0 && server == owner(image.0.path("root/var/cache/quickhit")));
    scene.cache.signal(Signal::TERM);
    assert!(scene.cache.wait().success());
}
