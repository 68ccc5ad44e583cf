//! What the extensions of a file's name say about it, as mod_mime reads them.

use std::collections::HashMap;
use std::sync::Arc;

/// By extension, in lower case and without its dot.
pub(crate) type ByExtension = HashMap<String, String>;

#[derive(Clone, Copy)]
pub(crate) enum Trait {
    Type,
    Charset,
    Encoding,
    Language,
}

#[derive(Clone, Default)]
pub struct MediaTypes {
    /// From `TypesConfig`. Without one, a built-in table serves.
    pub(crate) table: Option<Arc<ByExtension>>,
    /// By [`Trait`]. An empty value takes the extension's meaning away.
    pub(crate) added: [Arc<ByExtension>; 4],
    pub(crate) forced: Option<String>,
    /// For `text/html` and `text/plain`.
    pub default_charset: Option<String>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Media {
    pub content_type: Option<String>,
    pub encodings: Vec<String>,
    pub languages: Vec<String>,
}

impl MediaTypes {
    /// Every extension counts. Of those that name a type, the last wins.
    pub fn describe(&self, file_name: &[u8]) -> Media {
        let (mut media, mut charset) = (Media::default(), None);
        let name = String::from_utf8_lossy(file_name).to_lowercase();
        for extension in name.trim_start_matches('.').split('.').skip(1) {
            let added = |kind: Trait| self.added[kind as usize].get(extension).map(String::as_str);
            let stated = |value: Option<&str>| value.filter(|value| !value.is_empty()).map(String::from);
            media.content_type = stated(self.type_by(extension)).or(media.content_type);
            charset = stated(added(Trait::Charset)).or(charset);
            media.encodings.extend(stated(added(Trait::Encoding)));
            media.languages.extend(stated(added(Trait::Language)));
        }
        media.content_type = self.forced.clone().or(media.content_type);
        if let (Some(content_type), Some(charset)) = (&mut media.content_type, charset)
            && !content_type.contains("charset=")
        {
            *content_type += &format!("; charset={charset}");
        }
        media
    }

    /// `extension` is in lower case.
    fn type_by(&self, extension: &str) -> Option<&str> {
        let listed = || match &self.table {
            Some(table) => table.get(extension).map(String::as_str),
            None => mime_guess::from_ext(extension).first_raw(),
        };
        self.added[Trait::Type as usize].get(extension).map(String::as_str).or_else(listed)
    }

    /// The type that one extension names. Allocates nothing.
    pub(crate) fn type_of(&self, extension: &[u8]) -> Option<&str> {
        let mut buffer = [0; 64];
        let lower = buffer.get_mut(..extension.len())?;
        lower.copy_from_slice(extension);
        lower.make_ascii_lowercase();
        self.type_by(str::from_utf8(lower).ok()?).filter(|media_type| !media_type.is_empty())
    }

    /// Whether the extension says anything about a file.
    pub fn knows(&self, extension: &[u8]) -> bool {
        let lower = String::from_utf8_lossy(extension).to_lowercase();
        let is_added = |added: &Arc<ByExtension>| added.get(&lower).is_some_and(|value| !value.is_empty());
        self.type_of(extension).is_some() || self.added.iter().any(is_added)
    }
}

/// Reads the format of `mime.types`: a type, then its extensions.
pub(crate) fn parse_table(text: &str) -> ByExtension {
    let mut table = ByExtension::new();
    for line in text.lines() {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        if let Some(media_type) = words.next().filter(|word| word.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            table.extend(words.map(|extension| (extension.to_lowercase(), media_type.to_owned())));
        }
    }
    table
}
