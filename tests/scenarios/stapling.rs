//! OCSP stapling, against `openssl ocsp`.

use std::net::SocketAddr;

use crate::harness::*;

const EC: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

/// `openssl ocsp` can only listen on every address, so it answers from files behind the scripted origin.
fn answer(pki: &Pki, mut exchange: Exchange, signer: &str, is_revoked: bool) {
    let serial = pki.openssl("x509 -noout -serial -in stapled.pem").replace("serial=", "");
    let (state, since) = if is_revoked { ("R", "200101000000Z") } else { ("V", "") };
    pki.0.write(
        "index",
        format!("{state}\t491231000000Z\t{since}\t{}\tunknown\t/CN=stapled\n", serial.trim()),
    );
    pki.0.write(
        "request",
        &exchange.read_body().unwrap().has("Content-Type", "application/ocsp-request").body,
    );
    pki.openssl(&format!("ocsp -index index -CA ca.pem -rsigner {signer}.pem -rkey {signer}.key -nmin 60 -reqin request -respout response"));
    exchange.reply(
        "200\nContent-Type: application/ocsp-response",
        std::fs::read(pki.0.path("response")).unwrap(),
    );
}

fn start(pki: &Pki, flags: &str) -> Cache {
    Cache::start(&format!(
        "--root {0} {1} --tls-chain {0}/ca.pem --stapling on {flags}",
        pki.0,
        pki.flags("stapled")
    ))
}

fn with_responder(pki: &Pki) -> Origin {
    let responder = Origin::start("127.0.0.1:0");
    pki.issue(
        "stapled",
        EC,
        &format!("subjectAltName=DNS:site.test authorityInfoAccess=OCSP;URI:{}/status", responder.url()),
    );
    responder
}

fn shows(pki: &Pki, address: SocketAddr, text: &str) -> bool {
    ["-tls1_2", "-tls1_3"]
        .iter()
        .all(|version| pki.handshake(address, &format!("-status {version}")).contains(text))
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, memcached and redis-server"]
fn a_response_is_fetched_in_the_background_checked_and_renewed() {
    on_both_drivers(|driver| {
        let pki = Pki::new();
        let responder = with_responder(&pki);
        pki.issue("delegate", "rsa:2048", "extendedKeyUsage=OCSPSigning");
        let cache = start(&pki, &format!("{driver} --stapling-refresh 1 --stapling-retry 1"));
        let first = responder.next();
        assert_eq!(first.request.line, "POST /status HTTP/1.1");
        assert!(shows(&pki, cache.address, "no response sent"));
        answer(&pki, first, "site", false);
        cache.logs("has not signed");
        assert!(shows(&pki, cache.address, "no response sent"));

        answer(&pki, responder.next(), "delegate", false);
        responder.next().reply("500", "");
        cache.logs("status 500");
        assert!(shows(&pki, cache.address, "Cert Status: good"));
        assert!(curl(&pki, cache.address, "--cert-status", "/ca.pem").1.is_some());
        answer(&pki, responder.next(), "ca", true);
        eventually("the revocation showed", || shows(&pki, cache.address, "Cert Status: revoked"));
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, memcached and redis-server"]
fn one_node_asks_for_all() {
    with_each_kind(|kind, driver| {
        let (pki, service, forced) = (Pki::new(), Service::start(kind), Origin::start("127.0.0.1:0"));
        let named = with_responder(&pki);
        let flags = format!(
            "{driver} --stapling-url {} --stapling-cache {}",
            forced.url(),
            Service::provider(&[&service])
        );
        let first = start(&pki, &flags);
        answer(&pki, forced.next(), "ca", false);
        eventually("the first stapled", || shows(&pki, first.address, "Cert Status: good"));
        let second = start(&pki, &flags);
        eventually("the second stapled", || shows(&pki, second.address, "Cert Status: good"));
        [named, forced].iter().for_each(Origin::has_no_request);
    });
}
