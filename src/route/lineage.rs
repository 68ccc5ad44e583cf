//! What a request that is made on behalf of another knows of it.

use super::Reads;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Descent {
    /// It takes the other's place.
    Redirect,
    /// It tries a file for the other, such as a directory's index.
    Index,
    Fragment,
}

#[derive(Clone, Debug)]
pub struct Lineage {
    pub descent: Descent,
    /// The client's method and target.
    pub first_line: Vec<u8>,
    /// How many internal redirects have led to it.
    pub redirects: u8,
    /// A rule with `END` was applied.
    pub has_ended_rewriting: bool,
    pub variables: Vec<Inherited>,
}

#[derive(Clone, Debug)]
pub struct Inherited {
    pub name: String,
    /// `None` if it is not set, which may say as much about the client.
    pub value: Option<Vec<u8>>,
    pub reads: Reads,
}
