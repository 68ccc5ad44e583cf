//! The password hashes that `htpasswd` makes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use md5::{Digest, Md5};
use sha_crypt::{Params, sha256_crypt, sha512_crypt};
use sha1::Sha1;
use subtle::ConstantTimeEq;

const LETTERS: &[u8] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Slow by design. `None` if the hash is of no known kind, or is damaged.
pub(super) fn matches(password: &[u8], hash: &str) -> Option<bool> {
    if let Some(stored) = hash.strip_prefix("{SHA}") {
        let stored: [u8; 20] = STANDARD.decode(stored).ok()?.try_into().ok()?;
        return Some(Sha1::digest(password)[..].ct_eq(&stored).into());
    }
    let (kind, rest) = hash.strip_prefix('$')?.split_once('$')?;
    let (setting, stored) = rest.rsplit_once('$')?;
    let made = match kind {
        "2a" | "2b" | "2y" => return bcrypt::verify(password, hash).ok(),
        "5" | "6" => sha_crypt(password, kind, setting)?,
        "apr1" | "1" => md5_crypt(password, &hash.as_bytes()[..kind.len() + 2], setting.as_bytes()),
        _ => return None,
    };
    let is_whole = stored.len() == made.len() && stored.bytes().all(|letter| LETTERS.contains(&letter));
    is_whole.then(|| made.as_bytes().ct_eq(stored.as_bytes()).into())
}

/// Ulrich Drepper's scheme. The crate's own parser refuses salts that crypt(3) takes, such as `my_salt`.
fn sha_crypt(password: &[u8], kind: &str, setting: &str) -> Option<String> {
    let (parameters, salt) = match setting.split_once('$') {
        Some((rounds, salt)) => (Params::new(rounds.strip_prefix("rounds=")?.parse().ok()?).ok()?, salt),
        None => (Params::default(), setting),
    };
    // A group takes a byte from each third of the sum, and `turn` says which third comes first.
    let encode = |sum: &[u8], turn: usize| {
        let third = sum.len() / 3;
        let group =
            |number: usize| (0..3).map(|place| number + (number * turn + place) % 3 * third).collect();
        let remainder: Vec<_> = (3 * third..sum.len()).rev().collect();
        (0..third).map(group).chain([remainder]).map(|group| letters(sum, &group)).collect()
    };
    Some(match kind {
        "5" => encode(&sha256_crypt(password, salt.as_bytes(), parameters), 2),
        _ => encode(&sha512_crypt(password, salt.as_bytes(), parameters), 1),
    })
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

    let groups: [&[usize]; 6] = [&[0, 6, 12], &[1, 7, 13], &[2, 8, 14], &[3, 9, 15], &[4, 10, 5], &[11]];
    groups.into_iter().map(|group| letters(&sum, group)).collect()
}

/// Up to three bytes of `sum` in crypt(3)'s base 64, lowest bits first.
fn letters(sum: &[u8], group: &[usize]) -> String {
    let bits = group.iter().fold(0, |bits, &at| bits << 8 | usize::from(sum[at]));
    (0..=group.len()).map(|place| char::from(LETTERS[bits >> (6 * place) & 63])).collect()
}
