//! The field names that quickhit acts on. Each is recognised once, while parsing.

/// `eq_ignore_ascii_case`, in a form that compiles to a few wide comparisons for a constant `text`.
#[inline(always)]
fn spells<const N: usize>(spelling: &[u8], text: &[u8; N]) -> bool {
    let differs =
        |at: usize| (spelling[at] ^ text[at]) & if text[at].is_ascii_alphabetic() { !0x20 } else { !0 };
    spelling.len() == N && (0..N).fold(0, |all, at| all | differs(at)) == 0
}

/// A hash under which no two known names collide, and which ignores letter case.
#[inline(always)]
const fn slot(spelling: &[u8]) -> usize {
    let ([first, ..], [.., last]) = (spelling, spelling) else { return 0 };
    let middle = spelling[spelling.len() / 2];
    (spelling.len() + 2 * (*first | 0x20) as usize + 10 * (middle | 0x20) as usize + (*last | 0x20) as usize)
        % 256
}

macro_rules! names {
    ($($variant:ident $text:literal)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name {
            $($variant,)*
            Other,
        }

        impl Name {
            /// Recognises a field name in any letter case.
            pub fn of(spelling: &[u8]) -> Self {
                static CANDIDATES: [Name; 256] = {
                    let mut candidates = [Name::Other; 256];
                    $(
                        assert!(matches!(candidates[slot($text)], Name::Other), "change the factors in `slot`");
                        candidates[slot($text)] = Name::$variant;
                    )*
                    candidates
                };
                match CANDIDATES[slot(spelling)] {
                    $(Self::$variant if spells(spelling, $text) => Self::$variant,)*
                    _ => Self::Other,
                }
            }

            /// The usual spelling. Empty for [`Name::Other`].
            pub fn text(self) -> &'static [u8] {
                match self {
                    $(Self::$variant => $text,)*
                    Self::Other => b"",
                }
            }
        }
    };
}

names! {
    Host b"Host"
    AcceptEncoding b"Accept-Encoding"
    AcceptLanguage b"Accept-Language"
    Age b"Age"
    Authorization b"Authorization"
    CacheControl b"Cache-Control"
    CdnCacheControl b"CDN-Cache-Control"
    Connection b"Connection"
    ContentDigest b"Content-Digest"
    ContentEncoding b"Content-Encoding"
    ContentLanguage b"Content-Language"
    ContentLength b"Content-Length"
    ContentLocation b"Content-Location"
    ContentMd5 b"Content-MD5"
    ContentRange b"Content-Range"
    ContentType b"Content-Type"
    Cookie b"Cookie"
    Date b"Date"
    ETag b"ETag"
    Expect b"Expect"
    Expires b"Expires"
    Forwarded b"Forwarded"
    IfMatch b"If-Match"
    IfModifiedSince b"If-Modified-Since"
    IfNoneMatch b"If-None-Match"
    IfRange b"If-Range"
    IfUnmodifiedSince b"If-Unmodified-Since"
    KeepAlive b"Keep-Alive"
    LastModified b"Last-Modified"
    Location b"Location"
    MaxForwards b"Max-Forwards"
    NoVarySearch b"No-Vary-Search"
    Pragma b"Pragma"
    ProxyAuthenticate b"Proxy-Authenticate"
    ProxyAuthenticationInfo b"Proxy-Authentication-Info"
    ProxyAuthorization b"Proxy-Authorization"
    ProxyConnection b"Proxy-Connection"
    Range b"Range"
    SetCookie b"Set-Cookie"
    // Never on the wire, where no name has brackets.
    Steering b"(steering)"
    SurrogateControl b"Surrogate-Control"
    Te b"TE"
    Trailer b"Trailer"
    TransferEncoding b"Transfer-Encoding"
    Upgrade b"Upgrade"
    Vary b"Vary"
    Via b"Via"
    Warning b"Warning"
    XCache b"X-Cache"
    XCacheDetail b"X-Cache-Detail"
    XForwardedFor b"X-Forwarded-For"
    XForwardedHost b"X-Forwarded-Host"
    XForwardedProto b"X-Forwarded-Proto"
    XLiteSpeedCacheControl b"X-LiteSpeed-Cache-Control"
}

// Sets of names are the bits of a `u64`.
const _: () = assert!((Name::Other as u32) < u64::BITS);

impl Name {
    pub(super) const fn bit(self) -> u64 {
        1 << self as u32
    }

    /// Fields that describe one connection, and so are never forwarded (RFC 9110 section 7.6.1).
    pub(super) const HOP_BY_HOP: u64 = Self::Connection.bit()
        | Self::KeepAlive.bit()
        | Self::ProxyAuthenticate.bit()
        | Self::ProxyAuthenticationInfo.bit()
        | Self::ProxyAuthorization.bit()
        | Self::ProxyConnection.bit()
        | Self::Te.bit()
        | Self::TransferEncoding.bit()
        | Self::Upgrade.bit();

    pub fn is_hop_by_hop(self) -> bool {
        self.bit() & Self::HOP_BY_HOP != 0
    }
}

#[test]
fn only_letters_match_in_another_case() {
    assert_eq!(Name::of(b"cONTENT-md5"), Name::ContentMd5);
    for near in [&b"Content\rMD5"[..], b"Content-MD\x15", b"Content-MD", b"Dontent-MD5", b""] {
        assert_eq!(Name::of(near), Name::Other);
    }
}
