//! httpd's expressions, in both forms.

use super::{Target, texts};
use crate::http::RequestHead;
use crate::http::uri::Site;
use crate::policy::Presented;
use crate::route::expression::{Expression, Inputs, StringExpression};
use crate::route::{Arrival, Route};

const REQUEST: &[u8] =
    b"GET /a%20b?c=%2f%41 HTTP/1.1\r\nHost: site.test\r\nX-A: YQ==\r\nCookie: id=7\r\n\r\n";

pub(super) const EXPRESSIONS: Target = Target {
    name: "expressions",
    run: |input| _ = run(&String::from_utf8_lossy(input)),
    seeds: || {
        texts(&[
            "%{HTTP_HOST} == 'site.test' && !(-z %{QUERY_STRING} || req('X-A') in {'a', \"b\" . 1})",
            r"%{HTTP_COOKIE} =~ m#(\w+)=(\d)#i and $2 -ge -7 or not unbase64(http('X-A')) !~ /a\/b/",
            "-R '10.1' || %{REMOTE_ADDR} -ipmatch '127.0.0.0/8' && %{REQUEST_STATUS} lt 400 && -T resp('A')",
            r"%{REQUEST_URI} -fnmatch '/[!b-d]*\\?' || 'A' -strcmatch %{toupper:%{HTTP:X-A}} . '*'",
            r"a\101\n%{md5:%{unescape:%{QUERY_STRING}}é}$1%{ldap:(}%{SSL:SSL_CIPHER}%{base64:%{escape:%}}",
        ])
    },
};

fn run(text: &str) -> Option<()> {
    let mut head = RequestHead::default();
    head.parse(REQUEST).ok()?;
    let (site, _) = Site::split(b"http://site.test")?;
    let presented = &Presented::new(head.over(REQUEST), site, [127, 0, 0, 1].into(), false);
    let (local, visitor, route) = (([127, 0, 0, 1], 80).into(), Some(presented.client), Route::default());
    let facts = route.facts(Arrival { presented, local, visitor, file: None, lineage: None, tls: None });
    let inputs = Inputs { response: Some((404, &|name, out| (out.extend(name), true).1)), ..facts.into() };
    if let Ok(string) = StringExpression::parse(text) {
        let mut out = b"before".to_vec();
        string.write(inputs, &mut out);
        assert!(out.starts_with(b"before"));
        assert!(StringExpression::template(text).is_ok());
    }
    // It would look at whatever files the input names, and the clock moves between two readings.
    let expression =
        Expression::parse_restricted(text).ok().filter(|_| !text.to_uppercase().contains("TIME"))?;
    let holds = expression.holds(inputs).ok()?;
    assert!(expression.rehearse(facts).is_none_or(|foreseen| foreseen == holds));
    assert_eq!(Expression::parse_restricted(&format!("!({text})")).ok()?.holds(inputs), Ok(!holds));
    Some(())
}
