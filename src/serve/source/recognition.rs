//! Noticing that an origin runs an application for which there is a preset.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;

use crate::config::applications::Preset;
use crate::http::{Name, media_type};
use crate::origin::Response;

/// How many of an origin's responses are looked at. After that they cost nothing.
const RESPONSE_LIMIT: u32 = 1000;
const PAGE_START_BYTES: usize = 16 * 1024;

/// The presets that the log has named, so that a reload does not repeat them.
static NAMED: Mutex<Vec<&str>> = Mutex::new(Vec::new());

/// Of one origin.
#[derive(Default)]
pub struct Recognition {
    responses: AtomicU32,
    preset: OnceLock<&'static Preset>,
}

impl Recognition {
    #[inline]
    pub(super) fn look_at(&self, response: &Response, origin: &str) {
        if self.responses.load(Ordering::Relaxed) < RESPONSE_LIMIT {
            self.examine(response, origin);
        }
    }

    #[cold]
    fn examine(&self, response: &Response, origin: &str) {
        self.responses.fetch_add(1, Ordering::Relaxed);
        let data = response.body.data();
        let start = &data[..data.len().min(PAGE_START_BYTES)];
        let fields = response.head.fields.view();
        let is_page =
            fields.first(Name::ContentType).is_some_and(|stated| media_type(stated) == b"text/html");
        let Some(preset) = Preset::recognise(fields, if is_page { start } else { &[] }) else { return };
        self.responses.store(RESPONSE_LIMIT, Ordering::Relaxed);
        let _ = self.preset.set(preset);
        let mut named = NAMED.lock();
        if !named.contains(&preset.name) {
            named.push(preset.name);
            tracing::warn!("origin {origin}: {}. This is logged once", advice(preset));
        }
    }

    pub fn advice(&self) -> Option<String> {
        self.preset.get().copied().map(advice)
    }
}

fn advice(preset: &Preset) -> String {
    format!("the responses show a known application. --app {} sets the cache up for it", preset.name)
}
