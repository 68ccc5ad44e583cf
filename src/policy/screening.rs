//! Sorting a request's cookies and parameters before the cache sees it. Some send it past the cache, some select a
//! variant, and some are kept from the origin, so that they cannot shape a response that others will get.

use super::personal::is_for_analytics;
use super::{NameList, Refusal, cookies};
use crate::http::uri::Target;
use crate::http::{Name, Request, RequestCopy, split_once};

/// What the operator has said of cookies, parameters and fields.
#[derive(Clone, Debug, Default)]
pub struct Screen {
    pub ignored_cookies: NameList,
    pub bypass_cookies: NameList,
    pub selecting_cookies: NameList,
    pub bypass_parameters: NameList,
    pub tracking_parameters: NameList,
    pub bypass_fields: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Treatment {
    Bypass,
    Select,
    Ignore,
    Keep,
}

impl Screen {
    pub fn is_empty(&self) -> bool {
        !self.tells_clients_apart()
            && self.ignored_cookies.is_empty()
            && self.bypass_parameters.is_empty()
            && self.tracking_parameters.is_empty()
    }

    pub fn tells_clients_apart(&self) -> bool {
        !(self.bypass_cookies.is_empty()
            && self.selecting_cookies.is_empty()
            && self.bypass_fields.is_empty())
    }

    /// A list that mentions a cookie outranks one that takes all the rest.
    fn treat(&self, cookie: &[u8]) -> Treatment {
        let name = cookies::name_of(cookie);
        let bypass = self.bypass_cookies.mention(name);
        if bypass == Some(true) {
            return Treatment::Bypass;
        }
        if !self.selecting_cookies.is_empty() && self.selecting_cookies.has_as_read(name) {
            return Treatment::Select;
        }
        match self.ignored_cookies.mention(name) {
            Some(true) => Treatment::Ignore,
            _ if bypass.is_none() && self.bypass_cookies.takes_rest() => Treatment::Bypass,
            None if self.ignored_cookies.takes_rest() => Treatment::Ignore,
            _ => Treatment::Keep,
        }
    }

    /// Whether it is a `name=value` that only counts a visit.
    pub fn is_tracking(&self, parameter: &[u8]) -> bool {
        // Some servers also split at `;`, and would find another parameter in it.
        self.tracking_parameters.has(split_once(parameter, b'=').0) && !parameter.contains(&b';')
    }

    /// Appends the target without its tracking parameters.
    pub fn write_untracked(&self, target: Target<'_>, out: &mut Vec<u8>) {
        out.extend_from_slice(target.path);
        let kept = parameters(target).filter(|parameter| !self.is_tracking(parameter));
        for (position, parameter) in kept.enumerate() {
            out.push(if position == 0 { b'?' } else { b'&' });
            out.extend_from_slice(parameter);
        }
    }

    fn bypass_by_head(&self, request: Request<'_>) -> Option<Refusal> {
        let mut names = parameters(request.target())
            .flat_map(|parameter| parameter.split(|&byte| byte == b';'))
            .map(|parameter| split_once(parameter, b'=').0);
        let is_there = |name: &String| request.fields().spelt(name.as_bytes()).next().is_some();
        if !self.bypass_parameters.is_empty() && names.any(|name| self.bypass_parameters.has_as_read(name)) {
            Some(Refusal::BypassParameter)
        } else {
            self.bypass_fields.iter().any(is_there).then_some(Refusal::BypassField)
        }
    }
}

pub fn parameters(target: Target<'_>) -> impl Iterator<Item = &[u8]> + Clone {
    target.query.into_iter().flat_map(|query| query.split(|&byte| byte == b'&'))
}

/// What a [`Screen`] has made of one request. Reusing one allocates nothing.
#[derive(Clone, Debug, Default)]
pub struct Screening {
    pub bypass: Option<Refusal>,
    /// Whether the origin gets a cookie that selects no variant, and is not for analytics.
    pub has_own_cookie: bool,
    /// Whether the origin gets something that the key leaves out, as it does with a POST.
    pub lets_ignored_pass: bool,
    /// Both as in a `Cookie` line.
    kept_cookies: Vec<u8>,
    pub withheld_cookies: Vec<u8>,
    /// As in a query.
    pub withheld_parameters: Vec<u8>,
}

impl Screening {
    /// Nothing is withheld unless `is_cacheable`. `select` gets each cookie that selects a variant.
    pub fn examine(
        &mut self,
        request: Request<'_>,
        screen: &Screen,
        is_cacheable: bool,
        mut select: impl FnMut(&[u8]),
    ) {
        self.forget_withheld();
        self.kept_cookies.clear();
        self.has_own_cookie = false;
        self.lets_ignored_pass =
            !is_cacheable && parameters(request.target()).any(|parameter| screen.is_tracking(parameter));
        self.bypass = screen.bypass_by_head(request);
        for cookie in cookies::all(request.fields()) {
            match screen.treat(cookie) {
                Treatment::Ignore if is_cacheable => {
                    append(&mut self.withheld_cookies, b"; ", cookie);
                    continue;
                }
                Treatment::Bypass => self.bypass = Some(Refusal::BypassCookie),
                Treatment::Select => {
                    select(cookie);
                    self.has_own_cookie |= cookies::hidden_names(cookie).next().is_some();
                }
                treatment @ (Treatment::Ignore | Treatment::Keep) => {
                    self.lets_ignored_pass |= treatment == Treatment::Ignore;
                    self.has_own_cookie = self.has_own_cookie || !is_for_analytics(cookie);
                    if cookies::hidden_names(cookie).any(|name| screen.selecting_cookies.has_as_read(name)) {
                        select(cookie);
                    }
                }
            }
            append(&mut self.kept_cookies, b"; ", cookie);
        }
        if self.bypass.is_some() {
            self.has_own_cookie = request.fields().has(Name::Cookie);
            self.forget_withheld();
        } else if is_cacheable && !screen.tracking_parameters.is_empty() {
            let tracking = parameters(request.target()).filter(|parameter| screen.is_tracking(parameter));
            tracking.for_each(|parameter| append(&mut self.withheld_parameters, b"&", parameter));
        }
    }

    fn forget_withheld(&mut self) {
        self.withheld_cookies.clear();
        self.withheld_parameters.clear();
    }

    /// Whether an answer with this status may be the origin's way of missing a cookie that was withheld.
    pub fn may_explain(&self, status: u16, screen: &Screen) -> bool {
        // Where no cookie bypasses, a login's is withheld too. Elsewhere a redirect may have used up a link.
        let asks_for_login = matches!(status, 302 | 303 | 307)
            && screen.bypass_cookies.is_empty()
            && screen.ignored_cookies.takes_rest();
        (asks_for_login || matches!(status, 401 | 403))
            && !cookies::in_line(&self.withheld_cookies).all(is_for_analytics)
    }

    pub fn withholds_any(&self) -> bool {
        !(self.withheld_cookies.is_empty() && self.withheld_parameters.is_empty())
    }

    /// Takes what is withheld out of a copy of the request that was examined.
    pub fn trim(&self, request: &mut RequestCopy, screen: &Screen, scratch: &mut Vec<u8>) {
        if !self.withheld_cookies.is_empty() {
            let mut fields = request.fields_mut();
            fields.retain(|field| field.name != Name::Cookie);
            if !self.kept_cookies.is_empty() {
                fields.push(b"Cookie", &self.kept_cookies);
            }
        }
        if !self.withheld_parameters.is_empty() {
            scratch.clear();
            screen.write_untracked(request.view().target(), scratch);
            request.set_target(Target::parse(scratch));
        }
    }
}

fn append(list: &mut Vec<u8>, separator: &[u8], item: &[u8]) {
    if !list.is_empty() {
        list.extend_from_slice(separator);
    }
    list.extend_from_slice(item);
}
