//! Mistakes in a response that leave no doubt about what it means.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("extra spaces in the status line")]
    Spaces,
    #[error("a folded header line")]
    Folding,
    #[error("chunked named twice in Transfer-Encoding")]
    ChunkedTwice,
    #[error("chunks in HTTP/1.0")]
    ChunksInOldVersion,
    #[error("chunks whose lines end in a bare LF")]
    BareFeed,
}
