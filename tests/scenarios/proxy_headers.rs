//! The PROXY headers of a load balancer's own connections.

use std::io::Read;

use crate::harness::*;

const FLAGS: &str = "--proxy-protocol --trusted-proxy 127.0.0.1";

fn binary(command: u8, family: u8, block: &[u8]) -> Vec<u8> {
    [b"\r\n\r\n\0\r\nQUIT\n", &[command, family, 0, block.len() as u8][..], block].concat()
}

#[test]
fn a_header_that_names_no_client_is_taken_whatever_else_it_holds() {
    scenario(FLAGS, |scene| {
        for header in [
            binary(0x20, 0x11, b""),
            binary(0x20, 0x21, b"short"),
            binary(0x20, 0xff, b""),
            binary(0x20, 0x11, &[192, 0, 2, 1, 192, 0, 2, 2, 0, 1, 0, 2]),
            b"PROXY UNKNOWN\r\n".into(),
            b"PROXY UNKNOWN a b c d e f \xff\r\n".into(),
        ] {
            let mut client = scene.cache.connect();
            client.write(header).send("GET /");
            let exchange = scene.origin.next();
            exchange.request.has("X-Forwarded-For", "127.0.0.1");
            exchange.reply("200", "up");
            client.response().is(200, "up");
        }
    });
}

#[test]
fn a_header_that_should_name_a_client_must_do_so() {
    scenario(FLAGS, |scene| {
        for header in [binary(0x21, 0x11, b""), binary(0x10, 0, b""), b"PROXY UNKNOWN a\n".into()] {
            let mut client = scene.cache.connect();
            client.write([header, Client::compose("GET /").into()].concat());
            assert!(!matches!(client.stream().read(&mut [0]), Ok(1)));
        }
        scene.origin.has_no_request();
    });
}
