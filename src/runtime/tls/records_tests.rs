//! Against rustls's own record layer, for every cipher.

use std::io::{Read, Write};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs as provider};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, DigitallySignedStruct, Error, ServerConfig, SignatureScheme};

use super::*;
use crate::runtime::tls::handshake::Handshake;

/// The certificate is not what is tested.
#[derive(Debug)]
struct Trusting;

type Signed = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for Trusting {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, _: &[u8], _: &CertificateDer<'_>, _: &DigitallySignedStruct) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(&self, _: &[u8], _: &CertificateDer<'_>, _: &DigitallySignedStruct) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256]
    }
}

struct Pair {
    client: ClientConnection,
    server: Records,
    received: Input,
}

fn each_pair(test: impl FnMut(Pair)) {
    each_pair_with(|_| {}, test);
}

/// What `hasty` sends goes with the client's last flight, if its handshake is over by then.
fn each_pair_with(hasty: impl Fn(&mut ClientConnection), mut test: impl FnMut(Pair)) {
    use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair};
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap().to_pkcs8v1().unwrap();
    let key = provider::sign::any_ecdsa_type(&PrivatePkcs8KeyDer::from(key.as_ref()).into()).unwrap();
    let certified = Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![vec![0].into()], key)));
    let is_usable = |suite: &&rustls::SupportedCipherSuite| !format!("{suite:?}").contains("RSA");
    let suites: Vec<_> = provider::ALL_CIPHER_SUITES.iter().filter(is_usable).collect();
    assert_eq!(suites.len(), 6);
    for suite in suites {
        let crypto = Arc::new(CryptoProvider { cipher_suites: vec![*suite], ..provider::default_provider() });
        let server =
            ServerConfig::builder_with_provider(crypto.clone()).with_protocol_versions(&[suite.version()]);
        let mut server = server.unwrap().with_no_client_auth().with_cert_resolver(certified.clone());
        server.enable_secret_extraction = true;
        let client = ClientConfig::builder_with_provider(crypto).with_protocol_versions(&[suite.version()]);
        let client = client.unwrap().dangerous().with_custom_certificate_verifier(Arc::new(Trusting));
        let name = "site.test".try_into().unwrap();
        let mut client = ClientConnection::new(client.with_no_client_auth().into(), name).unwrap();
        client.set_buffer_limit(None);

        let mut handshake = Handshake::new(server.into()).unwrap();
        let mut received = Input::default();
        let mut is_complete = false;
        while !is_complete {
            if !client.is_handshaking() {
                hasty(&mut client);
            }
            received.append(&drain(&mut client), BufferSize::Large);
            let mut flight = Vec::new();
            is_complete = handshake.advance(&mut received, &mut flight).unwrap();
            deliver(&mut client, &flight).unwrap();
        }
        test(Pair { client, server: handshake.finish().unwrap().1, received });
    }
}

fn drain(client: &mut ClientConnection) -> Vec<u8> {
    let mut wire = Vec::new();
    while client.wants_write() {
        client.write_tls(&mut wire).unwrap();
    }
    wire
}

/// Returns the plain bytes, and whether they ended with the server's word.
fn deliver(client: &mut ClientConnection, mut wire: &[u8]) -> Result<(Vec<u8>, bool), Error> {
    let mut plain = Vec::new();
    let mut has_ended = false;
    while !wire.is_empty() {
        client.read_tls(&mut wire).unwrap();
        client.process_new_packets()?;
        has_ended = client.reader().read_to_end(&mut plain).is_ok();
    }
    Ok((plain, has_ended))
}

impl Pair {
    /// Gives the server `wire` in steps, and returns all that it has opened.
    fn open(&mut self, wire: &[u8], step: usize, alert: &mut Vec<u8>) -> io::Result<Vec<u8>> {
        let mut plain = Vec::new();
        let mut input = Input::default();
        for piece in wire.chunks(step) {
            assert_eq!(self.received.append(piece, BufferSize::Large), piece.len());
            while let Some(count @ 1..) =
                self.server.open(&mut self.received, &mut input, BufferSize::Small, alert)?
            {
                plain.extend_from_slice(input.take(count));
            }
        }
        Ok(plain)
    }

    fn upload(&mut self, data: &[u8], step: usize) -> Vec<u8> {
        self.client.writer().write_all(data).unwrap();
        let wire = drain(&mut self.client);
        self.open(&wire, step, &mut Vec::new()).unwrap()
    }

    fn download(&mut self, data: &[u8]) -> io::Result<Vec<u8>> {
        let mut wire = Vec::new();
        for record in data.chunks(RECORD_BYTES) {
            let (first, second) = record.split_at(record.len() / 3);
            assert_eq!(self.server.seal(&[first, second].map(IoSlice::new), &mut wire)?, record.len());
        }
        Ok(deliver(&mut self.client, &wire).unwrap().0)
    }
}

#[test]
fn data_of_any_size_passes_both_ways_however_it_is_cut_and_then_both_close() {
    each_pair(|mut pair| {
        for (length, step) in [(1, 1), (300, 7), (RECORD_BYTES, 5000), (3 * RECORD_BYTES + 1, 40_000)] {
            // It ends in zeros, which are not padding.
            let data: Vec<u8> = (0..length).rev().map(|position| (position / 4) as u8).collect();
            assert!(pair.upload(&data, step) == data && pair.download(&data).unwrap() == data);
        }
        pair.client.send_close_notify();
        let wire = drain(&mut pair.client);
        assert!(pair.open(&wire, 100, &mut Vec::new()).unwrap().is_empty() && pair.server.has_peer_closed);
        assert_eq!(pair.download(b"last").unwrap(), b"last");
        let mut wire = Vec::new();
        pair.server.close(&mut wire);
        assert_eq!(deliver(&mut pair.client, &wire), Ok((Vec::new(), true)));
    });
}

#[test]
fn a_record_that_is_changed_repeated_or_left_out_ends_the_connection() {
    type Change = fn(Vec<u8>, Vec<u8>) -> Vec<u8>;
    let changes: [Change; 6] = [
        |first, _| first.repeat(2),
        |_, second| second,
        |first, _| [&[HANDSHAKE], &first[1..]].concat(),
        |first, _| [&first[..9], &[!first[9]], &first[10..]].concat(),
        |first, _| [&first[..4], &[3], &first[5..8]].concat(),
        |first, _| [&first[..3], &[0xff; 2]].concat(),
    ];
    for change in changes {
        each_pair(|mut pair| {
            let [first, second] = [b"one", b"two"].map(|data| {
                pair.client.writer().write_all(data).unwrap();
                drain(&mut pair.client)
            });
            let mut alert = Vec::new();
            assert!(pair.open(&change(first, second.clone()), 1000, &mut alert).is_err());
            assert!(matches!(deliver(&mut pair.client, &alert), Err(Error::AlertReceived(_))));
            assert!(pair.open(&second, 1000, &mut alert).is_err() && pair.download(b"a").is_err());
        });
    }
}

#[test]
fn keys_change_when_the_client_asks_but_not_without_end() {
    each_pair(|mut pair| {
        if pair.client.refresh_traffic_keys().is_err() {
            return assert!(pair.server.layout != Layout::Tls13);
        }
        assert_eq!(pair.upload(b"up", 3), b"up");
        assert_eq!(pair.download(b"down").unwrap(), b"down");
        assert_eq!(pair.server.sealing.sequence, 1);
        let mut alert = Vec::new();
        let mut update =
            || pair.server.heed(HANDSHAKE, &[KEY_UPDATE, 0, 0, 1, 1]).inspect_err(|cause| alert.push(*cause));
        assert!((0..=EMPTY_LIMIT).any(|_| update().is_err()));
        assert_eq!(alert, [AlertDescription::UnexpectedMessage]);
    });
}

#[test]
fn a_key_is_not_used_beyond_its_limit() {
    each_pair(|mut pair| {
        pair.server.sealing.sequence = RECORD_LIMIT;
        let result = pair.server.seal(&[IoSlice::new(b"a")], &mut Vec::new());
        match pair.server.layout {
            Layout::Tls13 => assert!(result.is_ok() && pair.server.sealing.sequence == 1),
            _ => assert!(result.is_err()),
        }
    });
}

#[test]
fn what_comes_with_the_end_of_the_handshake_is_not_lost() {
    let hasty = |client: &mut ClientConnection| {
        client.refresh_traffic_keys().unwrap();
        client.writer().write_all(b"early ").unwrap();
    };
    each_pair_with(hasty, |mut pair| {
        let expected = if pair.server.layout == Layout::Tls13 { "early late" } else { "late" };
        assert_eq!(pair.upload(b"late", 100), expected.as_bytes());
        assert_eq!(pair.download(b"down").unwrap(), b"down");
    });
}
