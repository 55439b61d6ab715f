//! Why a message is refused.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Invalid {
    /// It breaks the syntax, or its framing is ambiguous.
    Malformed,
    /// The headers have too many bytes or fields.
    TooLarge,
    TargetTooLong,
    /// A transfer coding other than `chunked`.
    Coding,
    Host,
    Method,
    Expectation,
}
