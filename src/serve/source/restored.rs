//! Asking again with cookies that were kept from the origin, when its response says that it depends on them.

use crate::http::{Name, RequestCopy, ResponseHead};
use crate::policy::{Presented, cookies};

/// Each answer may name further cookies.
const ROUND_LIMIT: u8 = 2;

pub(super) struct Restored {
    request: RequestCopy,
    /// The cookies that it has got back.
    cookies: Vec<Vec<u8>>,
    rounds: u8,
}

impl Restored {
    /// The request to ask again with, if `presented` lacked a cookie that the response names. Otherwise a response
    /// whose variant would not match the cookies that the origin saw is marked as matching no request.
    pub(super) fn for_response(
        response: &mut ResponseHead,
        presented: &Presented<'_>,
        earlier: Option<&Self>,
    ) -> Option<Box<Self>> {
        let fields = response.fields.view();
        let is_named =
            |cookie: &&[u8]| cookies::named_by(fields).any(|name| cookies::is_called(cookie, name));
        let named: Vec<_> = presented.withheld_cookies().filter(is_named).map(<[u8]>::to_vec).collect();
        let (given, rounds) = earlier.map_or((&[][..], 0), |earlier| (&earlier.cookies, earlier.rounds));
        if named == given {
            return None;
        }
        let lacking: Vec<_> =
            named.iter().filter(|cookie| !given.contains(cookie)).map(Vec::as_slice).collect();
        if lacking.is_empty() || rounds == ROUND_LIMIT {
            response.fields.push(b"Vary", b"*");
            return None;
        }
        let mut request = RequestCopy::of(presented.request);
        let line = cookies::all(presented.fields()).chain(lacking).collect::<Vec<_>>().join(&b"; "[..]);
        request.fields_mut().retain(|field| field.name != Name::Cookie);
        request.fields_mut().push(b"Cookie", &line);
        let is_sent = |cookie: &Vec<u8>| named.contains(cookie) || given.contains(cookie);
        let cookies = presented.withheld_cookies().map(<[u8]>::to_vec).filter(is_sent).collect();
        Some(Box::new(Self { request, cookies, rounds: rounds + 1 }))
    }

    pub(super) fn over<'a>(&'a self, presented: &Presented<'a>) -> Presented<'a> {
        Presented { request: self.request.view(), ..*presented }
    }
}
