//! HPACK (RFC 7541).

mod decoder;
pub mod encoder;

pub use decoder::Decoder;

/// The largest table that a client may use, which is the protocol's default.
pub const TABLE_BYTES: usize = 4096;

macro_rules! static_table {
    ($($name:literal $value:literal,)*) => {
        /// For index 1 and on: a name joined to its value, and the name.
        const STATIC_TABLE: [(&str, &str); 61] = [$((concat!($name, $value), $name),)*];
    };
}

static_table! {
    ":authority" "", ":method" "GET", ":method" "POST", ":path" "/", ":path" "/index.html", ":scheme" "http",
    ":scheme" "https", ":status" "200", ":status" "204", ":status" "206", ":status" "304", ":status" "400",
    ":status" "404", ":status" "500", "accept-charset" "", "accept-encoding" "gzip, deflate",
    "accept-language" "", "accept-ranges" "", "accept" "", "access-control-allow-origin" "", "age" "",
    "allow" "", "authorization" "", "cache-control" "", "content-disposition" "", "content-encoding" "",
    "content-language" "", "content-length" "", "content-location" "", "content-range" "", "content-type" "",
    "cookie" "", "date" "", "etag" "", "expect" "", "expires" "", "from" "", "host" "", "if-match" "",
    "if-modified-since" "", "if-none-match" "", "if-range" "", "if-unmodified-since" "", "last-modified" "",
    "link" "", "location" "", "max-forwards" "", "proxy-authenticate" "", "proxy-authorization" "", "range" "",
    "referer" "", "refresh" "", "retry-after" "", "server" "", "set-cookie" "", "strict-transport-security" "",
    "transfer-encoding" "", "user-agent" "", "vary" "", "via" "", "www-authenticate" "",
}
