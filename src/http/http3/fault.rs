//! What can be wrong with an HTTP/3 stream.

use h3::error::{Code, ConnectionError, LocalError, StreamError};

use crate::http::invalid::Invalid;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// It ends the connection.
    Connection(Code),
    /// It ends only this request.
    Message(Invalid),
}

impl From<Code> for Fault {
    fn from(code: Code) -> Self {
        Self::Connection(code)
    }
}

impl From<Invalid> for Fault {
    fn from(invalid: Invalid) -> Self {
        Self::Message(invalid)
    }
}

impl From<StreamError> for Fault {
    fn from(error: StreamError) -> Self {
        match error {
            StreamError::ConnectionError(error) => code_of(error).into(),
            StreamError::HeaderTooBig { .. } => Invalid::TooLarge.into(),
            _ => Invalid::Malformed.into(),
        }
    }
}

pub fn code_of(error: ConnectionError) -> Code {
    match error {
        ConnectionError::Local {
            error: LocalError::Application { code, .. },
        } => code,
        _ => Code::H3_INTERNAL_ERROR,
    }
}
