//! A request for an origin, and its form in HTTP/1.1.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::Caller;
use crate::config::upstream::Member;
use crate::http::uri::{Site, Target};
use crate::http::{Method, write};

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: Method,
    pub method_text: &'a [u8],
    /// A server's own path goes before it.
    pub target: Target<'a>,
    pub host: Host<'a>,
    /// Names the end-to-end fields other than `Host`. It runs again for each attempt.
    pub fields: &'a dyn Fn(&mut FieldList<'_>),
    pub body: RequestBody<'a>,
    /// The protocol to offer a switch to.
    pub upgrade: Option<&'a [u8]>,
    /// How long the origin may be silent, unless it has a limit of its own.
    pub timeout: Duration,
    pub caller: Caller<'a>,
    pub progress: &'a Progress,
    /// Servers of the pool, by position, to leave out as long as there is another.
    pub avoided: &'a [usize],
    pub session: Option<Session<'a>>,
}

/// The member of a pool that a client has been with.
#[derive(Clone, Copy)]
pub struct Session<'a> {
    pub route: &'a [u8],
    pub forbids_failover: bool,
}

#[derive(Clone, Copy)]
pub enum Host<'a> {
    /// The name of the server that is chosen.
    Server,
    Site(Site<'a>),
    Text(&'a [u8]),
}

#[derive(Clone, Copy)]
pub enum RequestBody<'a> {
    None,
    Whole(&'a [u8]),
    /// It follows through an [`Upload`](super::Upload).
    Streamed {
        length: Option<u64>,
        expects_continue: bool,
    },
}

/// How far a request has come, for whoever decides what to do when its client leaves.
#[derive(Default)]
pub struct Progress {
    pub stage: Cell<Stage>,
    /// For a fragment: whether its page holds a connection that it cannot give back. The fragment then
    /// goes beyond the limit on connections, or each would wait for the other.
    pub page_is_stuck: Option<Rc<Cell<bool>>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    #[default]
    Unsent,
    /// It waits for a connection.
    Queued,
    Sent,
}

pub struct FieldList<'a>(&'a mut Vec<u8>);

impl FieldList<'_> {
    pub fn add(&mut self, name: &[u8], value: &[u8]) {
        write::field(self.0, name, value);
    }

    pub fn add_with(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        write::field_with(self.0, name, write_value);
    }
}

impl<'a> Request<'a> {
    /// One of quickhit's own, without fields or a body.
    pub fn own(method: Method, target: &'a [u8], timeout: Duration, progress: &'a Progress) -> Self {
        let method_text: &[u8] = match method {
            Method::Head => b"HEAD",
            Method::Post => b"POST",
            Method::Options => b"OPTIONS",
            _ => b"GET",
        };
        Self {
            method,
            method_text,
            target: Target::parse(target),
            host: Host::Server,
            fields: &|_| {},
            body: RequestBody::None,
            upgrade: None,
            timeout,
            caller: Caller::ANONYMOUS,
            progress,
            avoided: &[],
            session: None,
        }
    }

    pub(super) fn has_body(&self) -> bool {
        !matches!(self.body, RequestBody::None | RequestBody::Whole([]))
    }

    /// The head, and a body that is whole.
    pub(super) fn write(&self, server: &Member, out: &mut Vec<u8>) {
        out.extend_from_slice(self.method_text);
        out.push(b' ');
        let remote = server.remote.as_ref().filter(|remote| !remote.tunnels);
        if remote.is_some() {
            server.site.view().write(out);
        }
        if self.target.path.starts_with(b"/") {
            out.extend_from_slice(server.path.as_bytes());
        }
        // A proxy is asked about a whole server by a URL without a path.
        if remote.is_none() || self.target.path != b"*" {
            self.target.write(out);
        }
        out.extend_from_slice(b" HTTP/1.1\r\n");
        if let Some(remote) = remote {
            super::remote::write_login(remote, out);
        }
        write::field_with(out, b"Host", |out| match self.host {
            Host::Server => server.site.view().authority.write(out, server.site.scheme),
            Host::Site(site) => site.authority.write(out, site.scheme),
            Host::Text(name) => out.extend_from_slice(name),
        });
        (self.fields)(&mut FieldList(out));
        match self.body {
            RequestBody::None => {}
            RequestBody::Whole(body) => write::number_field(out, b"Content-Length", body.len() as u64),
            RequestBody::Streamed { length: Some(length), .. } => {
                write::number_field(out, b"Content-Length", length)
            }
            RequestBody::Streamed { length: None, .. } => write::field(out, b"Transfer-Encoding", b"chunked"),
        }
        if let RequestBody::Streamed { expects_continue: true, .. } = self.body {
            write::field(out, b"Expect", b"100-continue");
        }
        if let Some(protocol) = self.upgrade {
            write::field(out, b"Connection", b"Upgrade");
            write::field(out, b"Upgrade", protocol);
        }
        out.extend_from_slice(b"\r\n");
        if let RequestBody::Whole(body) = self.body {
            out.extend_from_slice(body);
        }
    }
}
