//! Decoding the Huffman code of HPACK (RFC 7541 appendix B). The code is canonical, so its lengths define it.

const END: usize = 256;
const LONGEST_BITS: usize = 30;
/// A code of up to this length is found with one look.
const SHORT_BITS: usize = 10;

#[rustfmt::skip]
const LENGTHS: [u8; 257] = [
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28,
    28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 28,
     6, 10, 10, 12, 13,  6,  8, 11, 10, 10,  8, 11,  8,  6,  6,  6,
     5,  5,  5,  6,  6,  6,  6,  6,  6,  6,  7,  8, 15,  6, 12, 10,
    13,  6,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,
     7,  7,  7,  7,  7,  7,  7,  7,  8,  7,  8, 13, 19, 13, 14,  6,
    15,  5,  6,  5,  6,  5,  6,  6,  6,  5,  7,  7,  6,  6,  6,  5,
     6,  7,  6,  5,  5,  6,  7,  7,  7,  7,  7, 15, 11, 14, 13, 28,
    20, 22, 20, 20, 22, 22, 22, 23, 22, 23, 23, 23, 23, 23, 24, 23,
    24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24,
    22, 21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23,
    21, 21, 22, 21, 23, 22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23,
    26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25,
    19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27,
    20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25, 25, 24, 24, 26, 23,
    26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26,
    30,
];

struct Code {
    /// By the next bits: a symbol and its length, or zeros where they begin a longer code.
    short: [(u8, u8); 1 << SHORT_BITS],
    /// In the order of their codes.
    symbols: [u16; 257],
    /// For each length: its first code, how many it has, and where they are among the symbols.
    spans: [(u32, u32, u32); LONGEST_BITS + 1],
}

static CODE: Code = {
    let mut built =
        Code { short: [(0, 0); 1 << SHORT_BITS], symbols: [0; 257], spans: [(0, 0, 0); LONGEST_BITS + 1] };
    let mut code = 0;
    let mut rank = 0;
    let mut length = 1;
    while length <= LONGEST_BITS {
        code <<= 1;
        built.spans[length] = (code, 0, rank);
        let mut symbol = 0;
        while symbol <= END {
            if LENGTHS[symbol] as usize == length {
                let mut tail = 0;
                while length <= SHORT_BITS && tail < 1 << (SHORT_BITS - length) {
                    built.short[((code as usize) << (SHORT_BITS - length)) + tail] =
                        (symbol as u8, length as u8);
                    tail += 1;
                }
                built.symbols[rank as usize] = symbol as u16;
                built.spans[length].1 += 1;
                code += 1;
                rank += 1;
            }
            symbol += 1;
        }
        length += 1;
    }
    // Every string of bits begins with some code.
    assert!(code == 1 << LONGEST_BITS);
    built
};

/// The symbol at the top of `bits`, and its length.
fn long_symbol(bits: u64) -> (usize, u32) {
    let within = |length: usize| {
        let (first, count, rank) = CODE.spans[length];
        let offset = ((bits >> (64 - length)) as u32).wrapping_sub(first);
        (offset < count).then(|| (CODE.symbols[(rank + offset) as usize].into(), length as u32))
    };
    (SHORT_BITS + 1..=LONGEST_BITS).find_map(within).unwrap_or((END, LONGEST_BITS as u32))
}

/// Appends the text. `None` if it is not padded as it must be, or holds the end symbol.
pub fn decode(mut coded: &[u8], out: &mut Vec<u8>) -> Option<()> {
    out.reserve(coded.len() * 8 / 5);
    // The next bits are at the top.
    let mut bits = 0_u64;
    let mut held = 0_u32;
    loop {
        if held < LONGEST_BITS as u32 {
            if let Some((word, rest)) = coded.split_first_chunk() {
                bits |= u64::from(u32::from_be_bytes(*word)) << (32 - held);
                held += 32;
                coded = rest;
            } else {
                for byte in std::mem::take(&mut coded) {
                    bits |= u64::from(*byte) << (56 - held);
                    held += 8;
                }
            }
        }
        let (symbol, length) = match CODE.short[(bits >> (64 - SHORT_BITS)) as usize] {
            (_, 0) => long_symbol(bits),
            (symbol, length) => (symbol.into(), length.into()),
        };
        if length > held {
            return (held < 8 && bits.leading_ones() == held).then_some(());
        }
        out.push(u8::try_from(symbol).ok()?);
        bits <<= length;
        held -= length;
    }
}

#[test]
fn the_examples_of_the_rfc_decode_and_bad_padding_does_not() {
    for (coded, expected) in [
        (&b"\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff"[..], Some("www.example.com")),
        (b"\x25\xa8\x49\xe9\x5b\xb8\xe8\xb4\xbf", Some("custom-value")),
        (b"", Some("")),
        (b"\x1f", Some("a")),
        (b"\x18", None),
        (b"\x1f\xff", None),
        (b"\xff\xff\xff\xff", None),
    ] {
        let mut text = Vec::new();
        assert_eq!(decode(coded, &mut text).map(|()| &text[..]), expected.map(str::as_bytes), "{coded:x?}");
    }
}
