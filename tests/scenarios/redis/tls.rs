//! `rediss:`.

use super::fleet::Fleet;
use crate::harness::*;

/// Issues the certificate that a [`Service`] uses.
pub fn pki_for(names: &str) -> Pki {
    let pki = Pki::new();
    pki.issue("redis", "ec -pkeyopt ec_paramgen_curve:P-256", &format!("subjectAltName={names}"));
    pki
}

#[test]
#[ignore = "needs the Debian packages openssl and redis-server"]
fn only_a_trusted_certificate_for_the_right_host_is_accepted() {
    let pki = pki_for("IP:127.0.0.1");
    let service = Service::redis("", Some(&pki));
    let named = format!("rediss://sesame@127.0.0.1:{}", service.address.port());
    Fleet::play(|fleet| {
        let nodes = fleet.three_nodes(&format!("{named} --redis-ca {}/ca.pem", pki.0));
        fleet.cooperates(&nodes);
        assert!(nodes.iter().all(|node| !node.log().contains("bypassed")));

        let misnamed = format!("rediss:sesame@{} --redis-ca {}/ca.pem", service.address, pki.0);
        for (provider, cause) in [(named.clone(), "UnknownIssuer"), (misnamed, "not valid for name")] {
            let node = fleet.node(&provider);
            node.logs(cause);
            assert!(fleet.is_current(&node, "/page"));
        }
    });
}

#[test]
fn a_provider_that_is_not_understood_is_refused() {
    is_refused("CacheSocache redis-sentinel:127.0.0.1", "their name for the primary");
    is_refused("CacheSocache redis-cluster:127.0.0.1/main", "is not a server");
    is_refused("CacheSocache redis-ring:127.0.0.1", "is not a provider");
    is_refused("RedisCACertificateFile /dev/null", "holds no certificate");
}
