//! Tells binary certificate and key files apart, to say how to convert each.

use std::{fs::File, io::Read, path::Path};

use x509_parser::parse_x509_certificate;

const MAX_READ: u64 = 1 << 20;

/// The command that turns the file into PEM, if it is DER or BER.
pub fn conversion(path: &Path) -> Option<&'static str> {
    let mut bytes = Vec::new();
    let file = File::open(path.is_file().then_some(path)?).ok()?;
    file.take(MAX_READ).read_to_end(&mut bytes).ok()?;
    // A SEQUENCE with a long length, or one that starts with a version number.
    let ([0x30, 0x80..=0x84, _, ..] | [0x30, _, 0x02, ..]) = bytes[..] else {
        return None;
    };
    let is_pkcs12 = content(&bytes).is_some_and(|it| it.starts_with(&[0x02, 1, 3]));
    Some(if is_pkcs7(&bytes) {
        "`openssl pkcs7 -inform DER -print_certs -in OLD -out NEW`"
    } else if is_pkcs12 && has_legacy_cipher(&bytes) {
        "`openssl pkcs12 -legacy -nodes -in OLD -out NEW` (without -legacy before OpenSSL 3)"
    } else if is_pkcs12 {
        "`openssl pkcs12 -nodes -in OLD -out NEW`"
    } else if parse_x509_certificate(&bytes).is_ok() {
        "`openssl x509 -inform DER -in OLD -out NEW`"
    } else {
        "`openssl pkey -inform DER -in OLD -out NEW`"
    })
}

/// Whether it starts with the identifier of signed data, 1.2.840.113549.1.7.2.
pub fn is_pkcs7(bytes: &[u8]) -> bool {
    content(bytes).is_some_and(|it| it.starts_with(b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02"))
}

/// What follows a SEQUENCE's length, which in these formats may be left open.
fn content(bytes: &[u8]) -> Option<&[u8]> {
    match *bytes {
        [0x30, long @ 0x80..=0xff, ref rest @ ..] => rest.get(usize::from(long - 0x80)..),
        [0x30, _, ref rest @ ..] => Some(rest),
        _ => None,
    }
}

/// Whether it names RC2, RC4 or single DES, which OpenSSL 3 reads only on request.
fn has_legacy_cipher(bytes: &[u8]) -> bool {
    const RSADSI: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d";
    (0..bytes.len()).any(|at| match bytes[at..].strip_prefix(RSADSI) {
        // PKCS#12's own schemes, those of PKCS#5 version 1, and the bare ciphers.
        Some([1, 12, 1, 1 | 2 | 5 | 6, ..] | [1, 5, 1 | 3 | 4 | 6 | 10 | 11, ..]) => true,
        Some([3, 2 | 4, ..]) => true,
        _ => bytes[at..].starts_with(b"\x06\x05\x2b\x0e\x03\x02\x07"),
    })
}
