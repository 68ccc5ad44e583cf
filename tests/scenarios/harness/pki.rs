//! Certificates from the real `openssl`, and clients that trust them.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{Cache, Folder, Origin, PATIENCE, Scene, on_both_drivers, output_of};

/// An authority in `ca.pem`, which has issued `site.pem` for `site.test` and for loopback.
pub struct Pki(pub Folder);

impl Pki {
    pub fn new() -> Self {
        let pki = Self(Folder::new());
        pki.openssl("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=Authority -keyout ca.key -out ca.pem");
        pki.issue("site", "ec -pkeyopt ec_paramgen_curve:P-256", "subjectAltName=DNS:site.test,IP:127.0.0.1");
        pki
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new("openssl");
        command.args(words.split_whitespace()).current_dir(self.0.path(""));
        command
    }

    #[track_caller]
    pub fn openssl(&self, words: &str) -> String {
        String::from_utf8(output_of(&mut self.command(words))).unwrap()
    }

    /// Writes `NAME.pem` and `NAME.key`. `extensions` are split at white space.
    pub fn issue(&self, name: &str, key: &str, extensions: &str) {
        let extensions: String =
            extensions.split_whitespace().flat_map(|extension| [" -addext ", extension]).collect();
        self.openssl(&format!(
            "req -x509 -newkey {key} -nodes -subj /CN={name} -CA ca.pem -CAkey ca.key -keyout {name}.key -out {name}.pem
             -addext basicConstraints=CA:FALSE {extensions}"
        ));
    }

    pub fn flags(&self, name: &str) -> String {
        format!("--tls-listen 127.0.0.1:0 --tls-cert {0}/{name}.pem --tls-key {0}/{name}.key", self.0)
    }

    /// What `openssl s_client` says of a connection on which it makes one request.
    pub fn handshake(&self, address: SocketAddr, options: &str) -> String {
        let mut command =
            self.command(&format!("s_client -ign_eof -CAfile ca.pem -connect {address} {options}"));
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let _ =
            child.stdin.take().unwrap().write_all(b"GET / HTTP/1.0\r\nCache-Control: only-if-cached\r\n\r\n");
        let output = child.wait_with_output().unwrap();
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
    }

    pub fn connect(
        &self,
        address: SocketAddr,
        protocol: &str,
    ) -> BufReader<StreamOwned<ClientConnection, TcpStream>> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.0.path("ca.pem")).unwrap()).unwrap();
        let mut config =
            ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_root_certificates(roots)
                .with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).and(stream.set_read_timeout(Some(PATIENCE))).unwrap();
        let connection = ClientConnection::new(Arc::new(config), "site.test".try_into().unwrap()).unwrap();
        BufReader::new(StreamOwned::new(connection, stream))
    }
}

/// The cache has only an HTTPS port.
pub fn tls_scenario(flags: &str, script: impl Fn(&Scene, &Pki) + Sync) {
    on_both_drivers(|driver| {
        let (origin, pki) = (Origin::start("127.0.0.1:0"), Pki::new());
        let flags = flags.replace("FOLDER", &pki.0.to_string());
        let cache = Cache::start(&format!(
            "--origin {} {} --admin 127.0.0.1:0 {driver} {flags}",
            origin.url(),
            pki.flags("site")
        ));
        script(&Scene { cache, origin }, &pki);
    });
}

/// For `https://site.test` and then `path`. Returns the head, and the body if it came whole.
pub fn curl(pki: &Pki, address: SocketAddr, options: &str, path: &str) -> (String, Option<Vec<u8>>) {
    let mut command = Command::new("curl");
    command
        .args(["-s", "--noproxy", "*", "-D", "/dev/stderr", "--cacert", "ca.pem", "--max-time", "30"])
        .current_dir(pki.0.path(""));
    command.args(["--connect-to", &format!("::{address}"), &format!("https://site.test{path}")]);
    let output = command.args(options.split_whitespace()).output().unwrap();
    (
        output.stderr.lines().map(|line| line.unwrap().to_lowercase() + "\n").collect(),
        output.status.success().then_some(output.stdout),
    )
}
