//! The password hashes that `htpasswd` makes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use md5::{Digest, Md5};
use sha_crypt::{PasswordVerifier, ShaCrypt};
use sha1::Sha1;
use subtle::ConstantTimeEq;

/// Slow by design. `None` if the hash is of no known kind, or is damaged.
pub(super) fn matches(password: &[u8], hash: &str) -> Option<bool> {
    let is = |made: &str, stored: &str| made.as_bytes().ct_eq(stored.as_bytes()).into();
    if let Some(stored) = hash.strip_prefix("{SHA}") {
        return Some(is(&STANDARD.encode(Sha1::digest(password)), stored));
    }
    let (kind, rest) = hash.strip_prefix('$')?.split_once('$')?;
    match kind {
        "2a" | "2b" | "2y" => bcrypt::verify(password, hash).ok(),
        "5" | "6" => Some(ShaCrypt::default().verify_password(password, hash).is_ok()),
        "apr1" | "1" => {
            let (salt, stored) = rest.split_once('$')?;
            Some(is(&md5_crypt(password, &hash.as_bytes()[..kind.len() + 2], salt.as_bytes()), stored))
        }
        _ => None,
    }
}

/// Poul-Henning Kamp's scheme, of which Apache's differs only in `magic`.
fn md5_crypt(password: &[u8], magic: &[u8], salt: &[u8]) -> String {
    let digest = |parts: &[&[u8]]| -> [u8; 16] { Md5::digest(parts.concat()).into() };
    let filler: Vec<u8> =
        digest(&[password, salt, password]).into_iter().cycle().take(password.len()).collect();
    let length_bits = (0..usize::BITS - password.len().leading_zeros()).map(|bit| password.len() >> bit & 1);
    let by_length: Vec<u8> = length_bits.map(|bit| if bit == 1 { 0 } else { password[0] }).collect();

    let mut sum = digest(&[password, magic, salt, &filler, &by_length]);
    for round in 0..1000 {
        let (first, last) = if round % 2 == 1 { (password, &sum[..]) } else { (&sum[..], password) };
        let (salt, again) =
            (if round % 3 == 0 { &[] } else { salt }, if round % 7 == 0 { &[] } else { password });
        sum = digest(&[first, salt, again, last]);
    }

    const LETTERS: &[u8] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    let groups: [&[usize]; 6] = [&[0, 6, 12], &[1, 7, 13], &[2, 8, 14], &[3, 9, 15], &[4, 10, 5], &[11]];
    let letters = |group: &[usize]| {
        let bits = group.iter().fold(0, |bits, &at| bits << 8 | usize::from(sum[at]));
        (0..=group.len()).map(move |place| char::from(LETTERS[bits >> (6 * place) & 63]))
    };
    groups.into_iter().flat_map(letters).collect()
}
