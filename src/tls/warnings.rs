//! What is wrong with files that load all the same.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use x509_parser::certificate::X509Certificate;

/// Far more than anyone reads about one file.
const MAX_WARNINGS: usize = 100;

/// From when to when a certificate is valid, in Unix seconds, both included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Validity {
    pub from: i64,
    pub until: i64,
}

impl Validity {
    pub fn of(certificate: &X509Certificate) -> Self {
        Self {
            from: certificate.validity().not_before.timestamp(),
            until: certificate.validity().not_after.timestamp(),
        }
    }

    pub fn includes(self, now: i64) -> bool {
        (self.from..=self.until).contains(&now)
    }
}

/// The time of day, in Unix seconds.
pub fn unix_now() -> i64 {
    Timestamp::try_from(std::time::SystemTime::now()).map_or(0, Timestamp::as_second)
}

#[derive(Clone, Debug, Default)]
pub struct Warnings {
    /// A file, and one line that names it, the cause and, after the last `; `, the fix.
    pub found: Vec<(PathBuf, String)>,
    /// The dates that were looked at, each with whether it held. Once that changes, these
    /// warnings are out of date.
    dates: Vec<(Validity, bool)>,
}

impl Warnings {
    pub fn add(&mut self, file: &Path, message: impl std::fmt::Display) {
        let warning = (file.to_owned(), format!("{}: {message}", file.display()));
        if self.found.len() < MAX_WARNINGS && !self.found.contains(&warning) {
            self.found.push(warning);
        }
    }

    pub fn extend(&mut self, other: &Self) {
        let new = other.found.iter().filter(|it| !self.found.contains(it));
        self.found.extend(new.cloned().collect::<Vec<_>>());
        self.dates.extend(&other.dates);
    }

    /// Warns if the certificate is not valid at `now`.
    pub fn check_dates(&mut self, file: &Path, certificate: &X509Certificate, now: i64) {
        let validity = Validity::of(certificate);
        self.dates.push((validity, validity.includes(now)));
        let date = |second| Timestamp::from_second(second).unwrap_or(Timestamp::MAX);
        let problem = if now > validity.until {
            format!("expired at {}; renew or remove it", date(validity.until))
        } else if now < validity.from {
            let from = date(validity.from);
            format!("is not valid until {from}; wait, or correct this host's clock")
        } else {
            return;
        };
        self.add(file, format!("{} {problem}", describe(certificate)));
    }

    /// Whether a certificate's validity has begun or ended since it was checked or last asked about.
    pub fn dates_passed(&mut self, now: i64) -> bool {
        let mut passed = false;
        for (validity, held) in &mut self.dates {
            passed |= std::mem::replace(held, validity.includes(now)) != *held;
        }
        passed
    }
}

/// A certificate, as messages name it.
pub fn describe(certificate: &X509Certificate) -> String {
    let subject: String = certificate.subject().to_string().chars().take(80).collect();
    format!("the certificate {subject:?}")
}
