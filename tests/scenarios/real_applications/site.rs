//! An application on PHP's own server, behind a cache that has its preset, as `https://site.test`.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use super::visitor::Visitor;
use crate::harness::{Cache, Folder, Pki, Running, eventually, free_address, output_of};

pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
pub const PASSWORD: &str = "open-sesame-42";

pub struct Website {
    application: &'static str,
    cache: Cache,
    /// They end before their folder is removed.
    pub servers: Vec<Running>,
    pub pki: Pki,
    pub folder: Folder,
}

impl Website {
    /// The document root links to the application's files, except for the directory that it writes to.
    pub fn start(application: &'static str, writable: &str) -> Self {
        let (origin, pki, folder) = (free_address(), Pki::new(), Folder::new());
        let cache = Cache::start(&format!(
            "--origin http://{origin} --app {application} --purge-from 127.0.0.1 --listen 127.0.0.1:0 {}",
            pki.flags("site")
        ));
        let mut site = Self { application, cache, servers: Vec::new(), pki, folder };
        fs::create_dir_all(site.folder.path(&format!("root/{writable}"))).unwrap();
        for entry in fs::read_dir(site.code()).expect("scripts/unpack-applications has run") {
            let name = entry.unwrap().file_name().into_string().unwrap();
            if name != writable {
                site.folder.link(&format!("root/{name}"), &format!("{}/{name}", site.code()));
            }
        }
        site.folder.write("requests", "");
        // One process, so that the application has finished a request before it begins the next.
        let mut php = site.php();
        php.args(["-q", "-S", &origin.to_string(), "-t"]).arg(site.folder.path("root"));
        php.arg(format!("{PROJECT}/tests/applications/router.php")).stderr(Stdio::null());
        site.servers.push(Running(php.spawn().unwrap()));
        eventually("PHP listened", || TcpStream::connect(origin).is_ok());
        site
    }

    pub fn code(&self) -> String {
        format!("{PROJECT}/target/applications/usr/share/{}", self.application)
    }

    /// One of the tests' own files for this application.
    pub fn script(&self, name: &str) -> String {
        format!("{PROJECT}/tests/applications/{}/{name}", self.application)
    }

    /// Runs in the application's directory, with this site's settings and no proxy.
    pub fn php(&self) -> Command {
        let mut php = Command::new("php");
        php.current_dir(self.code()).env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        php.env("SITE_FOLDER", self.folder.to_string()).env("SITE_CACHE", self.cache.address.to_string());
        php.envs(["SITE_SETTINGS", "MW_CONFIG_FILE"].map(|name| (name, self.script("settings.php"))));
        php.args(["-d", &format!("include_path=.:{PROJECT}/target/applications/usr/share/php")]);
        php.args(["-d", "max_execution_time=0"]);
        php
    }

    pub fn secure_address(&self) -> SocketAddr {
        self.cache.addresses()[1]
    }

    pub fn visitor(&self) -> Visitor<'_> {
        Visitor::new(self)
    }

    /// The method and the target of each request that has reached the application.
    pub fn requests(&self) -> Vec<String> {
        fs::read_to_string(self.folder.path("requests")).unwrap().lines().map(String::from).collect()
    }

    /// Writes `picture.png`, whose bytes depend on `width`.
    pub fn picture(&self, width: u32) -> PathBuf {
        let code = format!("imagepng(imagecreatetruecolor({width}, 8));");
        self.folder.write("picture.png", output_of(self.php().args(["-r", &code])))
    }
}
