//! A request together with who sent it and which site it is for.

use std::net::IpAddr;

use super::screening::Screening;
use super::{Credentials, cookies};
use crate::http::uri::{Authority, Scheme, Site};
use crate::http::{Field, Fields, Name, Request};

#[derive(Clone, Copy, Debug)]
pub struct Presented<'a> {
    pub request: Request<'a>,
    /// What the key is built from, and the only site that the origin is told about.
    pub site: Site<'a>,
    pub client: IpAddr,
    /// Whether the client is a proxy whose forwarding fields count.
    pub trusted: bool,
    /// What else the response depends on, such as the virtual host. An entry is only for requests
    /// with its partition. It holds no LF.
    pub partition: &'a [u8],
    /// A list of fields that the configuration made from the client. They select a variant, as if `Vary` named them.
    pub selectors: &'a [u8],
    /// Whether the configuration has edited the fields, after dropping those that do not count.
    pub is_edited: bool,
    /// Who has logged in, once the password has been checked.
    pub user: Option<&'a [u8]>,
    /// Whether filters may run on its response.
    pub is_filtered: bool,
    /// Its `Accept-Encoding` does not count, as filters make every coding from the plain body.
    pub hides_codings: bool,
    /// The origin knows this client by its connection, as after NTLM.
    pub has_connection_login: bool,
    /// It asks for another protocol, and the origin will be told.
    pub is_switching: bool,
    /// Where the operator has rules for its cookies and parameters.
    pub screening: Option<&'a Screening>,
}

impl<'a> Presented<'a> {
    /// `listener` supplies the scheme, and the authority of an HTTP/1.0 request without `Host`.
    #[inline(always)]
    pub fn new(request: Request<'a>, listener: Site<'a>, client: IpAddr, trusted: bool) -> Self {
        let named = Site { authority: request.authority().unwrap_or(listener.authority), ..listener };
        let site = if trusted { claimed_site(request, named) } else { named };
        Self {
            request,
            site,
            client,
            trusted,
            partition: &[],
            selectors: &[],
            is_edited: false,
            user: None,
            is_filtered: false,
            hides_codings: false,
            has_connection_login: false,
            is_switching: request.head.wants_websocket,
            screening: None,
        }
    }

    pub fn fields(&self) -> Fields<'a> {
        self.request.fields()
    }

    pub fn is_authorized(&self) -> bool {
        self.fields().has(Name::Authorization) || self.has_connection_login
    }

    /// Whether it has any credential, even one that may select a variant.
    pub fn is_personal(&self) -> bool {
        Credentials::ALL.find_in(self).is_some()
    }

    pub fn withheld_cookies(&self) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        cookies::in_line(self.screening.map_or(&[], |screening| &screening.withheld_cookies))
    }

    /// With those that are kept from the origin.
    pub fn sent_cookies(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        cookies::all(self.fields()).chain(self.withheld_cookies())
    }

    /// The fields that may reach the origin: a stranger's claims about forwarding do not.
    pub fn believed_fields(&self) -> impl Iterator<Item = Field<'a>> + Clone + use<'a> {
        let (trusted, hides_codings) = (self.trusted || self.is_edited, self.hides_codings);
        self.fields().iter().filter(move |field| {
            (trusted || !is_forwarding_claim(field)) && !(hides_codings && field.name == Name::AcceptEncoding)
        })
    }
}

#[inline(never)]
fn claimed_site<'a>(request: Request<'a>, named: Site<'a>) -> Site<'a> {
    let claimed = |name| request.fields().members(name).next();
    Site {
        scheme: claimed(Name::XForwardedProto).and_then(Scheme::parse).unwrap_or(named.scheme),
        authority: claimed(Name::XForwardedHost).and_then(Authority::parse).unwrap_or(named.authority),
    }
}

pub fn is_forwarding_claim(field: &Field<'_>) -> bool {
    // CGI-style servers read `X_Forwarded_Host` as `X-Forwarded-Host`.
    let starts_with = |prefix: &[u8]| {
        let plain = |byte: &u8| if *byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
        field.spelling.iter().take(prefix.len()).map(plain).eq(prefix.iter().copied())
    };
    field.name == Name::Forwarded || starts_with(b"x-forwarded-") || starts_with(b"x-real-ip")
}
