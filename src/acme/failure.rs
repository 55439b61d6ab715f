//! Why an attempt failed, in words that are safe to show.

use instant_acme::{Error, Problem};

const MAX_LENGTH: usize = 500;

pub struct Failure(pub String);

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        let plain = |c: char| {
            if c == ' ' || c.is_ascii_graphic() {
                c
            } else {
                '?'
            }
        };
        Self(cause.chars().take(MAX_LENGTH).map(plain).collect())
    }
}

impl From<&str> for Failure {
    fn from(cause: &str) -> Self {
        cause.to_owned().into()
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::from(match error {
            Error::Api(problem) => format!("the authority refused: {}", describe(&problem)),
            Error::Json(error) => format!("the authority's response is not ACME: {error}"),
            other => other.to_string(),
        })
    }
}

impl From<rcgen::Error> for Failure {
    fn from(error: rcgen::Error) -> Self {
        format!("cannot make the certificate request: {error}").into()
    }
}

/// The short name of a problem's type, such as `rateLimited`.
pub fn kind(problem: &Problem) -> &str {
    let urn = problem.r#type.as_deref().unwrap_or("error");
    urn.trim_start_matches("urn:ietf:params:acme:error:")
}

pub fn describe(problem: &Problem) -> String {
    let parts = problem.subproblems.iter().map(|part| &part.detail);
    let details = [&problem.detail].into_iter().chain(parts).flatten();
    let details = Vec::from_iter(details.map(String::as_str));
    format!("{} ({})", details.join(": "), kind(problem))
}
