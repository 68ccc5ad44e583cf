//! mod_ssl's variables. They describe this server's own connection, so they are empty where a proxy has ended TLS.

use super::facts::Fact;
use crate::runtime::TlsNames;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsFact {
    Protocol,
    Cipher,
    KeyBits,
    ServerName,
    Resumption,
    /// The same on every secure connection.
    Fixed(&'static str),
}

const FIXED: [(&str, &str); 6] = [
    ("SSL_CLIENT_VERIFY", "NONE"),
    ("SSL_CIPHER_EXPORT", "false"),
    ("SSL_COMPRESS_METHOD", "NULL"),
    ("SSL_SECURE_RENEG", "false"),
    ("SSL_VERSION_INTERFACE", "quickhit"),
    ("SSL_VERSION_LIBRARY", "rustls"),
];

impl TlsFact {
    /// Any name that starts with `SSL_`. Those about certificates and session IDs are empty.
    pub fn named(name: &str) -> Option<Self> {
        name.get(..4).filter(|start| start.eq_ignore_ascii_case("SSL_"))?;
        let varying = [
            ("SSL_PROTOCOL", Self::Protocol),
            ("SSL_CIPHER", Self::Cipher),
            ("SSL_CIPHER_USEKEYSIZE", Self::KeyBits),
            ("SSL_CIPHER_ALGKEYSIZE", Self::KeyBits),
            ("SSL_TLS_SNI", Self::ServerName),
            ("SSL_SESSION_RESUMED", Self::Resumption),
        ];
        let mut all = varying.into_iter().chain(FIXED.map(|(own, text)| (own, Self::Fixed(text))));
        Some(all.find(|(own, _)| own.eq_ignore_ascii_case(name)).map_or(Self::Fixed(""), |(_, fact)| fact))
    }

    pub(super) fn value(self, tls: Option<&TlsNames>) -> &str {
        let Some(tls) = tls else { return "" };
        match self {
            Self::Protocol => tls.version,
            Self::Cipher => tls.cipher,
            Self::KeyBits if tls.cipher.contains("AES_128") => "128",
            Self::KeyBits => "256",
            Self::ServerName => tls.server_name.as_deref().unwrap_or_default(),
            Self::Resumption if tls.is_resumed => "Resumed",
            Self::Resumption => "Initial",
            Self::Fixed(text) => text,
        }
    }
}

/// What `%{SSL:NAME}` and `%{NAME}s` stand for. mod_ssl knows the general variables too, and others are empty.
pub(crate) fn looked_up(name: &str) -> Fact {
    let is_plain = !name.contains(':');
    is_plain.then(|| Fact::named(name).ok()).flatten().unwrap_or(Fact::Fixed(""))
}
