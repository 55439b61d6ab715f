//! Reads certificates and keys from PEM files, as leniently as OpenSSL does.

use std::path::{Path, PathBuf};

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::{
    asn1_rs::{Any, Class, FromDer, Oid, Tag},
    parse_x509_certificate,
};

use super::{
    binary,
    blocks::{self, BEGIN, Block},
    warnings::Warnings,
};
use crate::config;

pub const MAX_FILE: u64 = 16 << 20;
const DAMAGED: &str = "is damaged; copy it again from its source";
const FROM_PKCS7: &str = "convert it with `openssl pkcs7 -print_certs -in OLD -out NEW`";

pub struct PemFile {
    pub path: PathBuf,
    blocks: Vec<Block>,
}

pub struct Certificate {
    pub der: CertificateDer<'static>,
    pub line: usize,
    /// Whether a `TRUSTED CERTIFICATE` names the uses that it is trusted for, and which.
    pub trusted_for: Option<Vec<Oid<'static>>>,
}

pub struct Key {
    pub der: PrivateKeyDer<'static>,
    pub line: usize,
}

impl PemFile {
    /// Warns of whatever looks like a block and is neither a certificate nor a key.
    pub fn read(path: &Path, warnings: &mut Warnings) -> Result<Self, String> {
        let file = path.display();
        let text = config::read_text(path, MAX_FILE);
        if !text.as_ref().is_ok_and(|text| text.contains(BEGIN))
            && let Some(command) = binary::conversion(path)
        {
            return Err(format!(
                "{file} is binary (DER or PKCS#12), not PEM; convert it with {command}"
            ));
        }
        let (blocks, unread) = blocks::split(&text?).map_err(|why| format!("{file}: {why}"))?;
        unread.iter().for_each(|why| warnings.add(path, why));
        for block in blocks
            .iter()
            .filter(|it| !is_certificate(it) && !is_key(it))
        {
            let fix = match &*block.label {
                // OpenSSL writes it before a key, which names its curve itself.
                "EC PARAMETERS" => continue,
                "PKCS7" => FROM_PKCS7,
                "X509 CRL" => "revocation is not checked, so remove it",
                _ => "remove it, or correct its label",
            };
            let (label, line) = (block.printable_label(), block.line);
            let message = format!("the {label} block at line {line} is not read; {fix}");
            warnings.add(path, message);
        }
        let path = path.to_owned();
        Ok(Self { path, blocks })
    }

    pub fn has_blocks(&self) -> bool {
        !self.blocks.is_empty()
    }

    pub fn has_certificate(&self) -> bool {
        self.blocks.iter().any(is_certificate)
    }

    pub fn has_key(&self) -> bool {
        self.blocks.iter().any(is_key)
    }

    /// The certificates, in the file's order: at least one, and each of them parses.
    pub fn certificates(&self, warnings: &mut Warnings) -> Result<Vec<Certificate>, String> {
        let found = self.all("certificate", is_certificate, certificate, warnings)?;
        if !found.is_empty() {
            return Ok(found);
        }
        let hint = match self.blocks.first().map(|block| &*block.label) {
            Some("PKCS7") => FROM_PKCS7,
            Some(label) if label.ends_with("REQUEST") => {
                "this is the signing request; use the certificate that was issued for it"
            }
            Some(label) if label.ends_with("PRIVATE KEY") => "this is a key; are the two swapped?",
            _ => "expected a block that starts with -----BEGIN CERTIFICATE-----",
        };
        let file = self.path.display();
        Err(format!("{file} holds no certificate: {hint}"))
    }

    /// The private keys, in the file's order; there may be none.
    pub fn keys(&self, warnings: &mut Warnings) -> Result<Vec<Key>, String> {
        self.all("key", is_key, key, warnings)
    }

    /// For a file that only certificates are read from. Copies of `used` do no harm.
    pub fn warn_of_keys(&self, used: Option<&Key>, warnings: &mut Warnings) {
        for block in self.blocks.iter().filter(|block| is_key(block)) {
            if used.is_none_or(|used| block.decode().as_deref() != Some(used.der.secret_der())) {
                let message = format!("the key at line {} is not read; remove it", block.line);
                warnings.add(&self.path, message);
            }
        }
    }

    /// The same for a file that only a key is read from.
    pub fn warn_of_certificates(&self, used: &[Certificate], warnings: &mut Warnings) {
        for block in self.blocks.iter().filter(|block| is_certificate(block)) {
            if !certificate(block).is_ok_and(|it| used.iter().any(|used| used.der == it.der)) {
                let line = block.line;
                let fix = "move it to the `chain` file, or remove it";
                let message = format!("the certificate at line {line} is not read; {fix}");
                warnings.add(&self.path, message);
            }
        }
    }

    fn all<T>(
        &self,
        noun: &str,
        wanted: fn(&Block) -> bool,
        read: fn(&Block) -> Result<T, String>,
        warnings: &mut Warnings,
    ) -> Result<Vec<T>, String> {
        let mut found = Vec::new();
        for block in self.blocks.iter().filter(|block| wanted(block)) {
            match read(block).map_err(|why| format!("the {noun} at line {} {why}", block.line)) {
                Ok(item) => found.push(item),
                Err(why) if block.optional => warnings.add(&self.path, why),
                Err(why) => return Err(format!("{}: {why}", self.path.display())),
            }
        }
        Ok(found)
    }
}

fn is_certificate(block: &Block) -> bool {
    matches!(
        &*block.label,
        "CERTIFICATE" | "X509 CERTIFICATE" | "TRUSTED CERTIFICATE"
    )
}

fn is_key(block: &Block) -> bool {
    block.label.ends_with("PRIVATE KEY")
}

fn certificate(block: &Block) -> Result<Certificate, String> {
    let der = block.decode().ok_or(DAMAGED)?;
    // Windows writes PKCS#7 under a certificate's label.
    if binary::is_pkcs7(&der) {
        return Err(format!("is a PKCS#7 bundle; {FROM_PKCS7}"));
    }
    let (settings, _) = parse_x509_certificate(&der).map_err(|_| DAMAGED)?;
    // What follows a TRUSTED CERTIFICATE: a list of trusted uses, then [0] for the rejected ones.
    let mut trusted_for = None;
    for field in members(Any::from_der(settings).map_or(&[], |(_, all)| all.data)) {
        match (field.class(), field.tag()) {
            (Class::ContextSpecific, Tag(0)) => {
                return Err(
                    "is marked as rejected for some uses; remove it, or clear the mark \
                            with `openssl x509 -clrreject -in OLD -out NEW`"
                        .into(),
                );
            }
            (Class::Universal, Tag::Sequence) => {
                let uses = members(field.data).map(|it| Oid::new(it.data.to_vec().into()));
                trusted_for = Some(uses.collect());
            }
            _ => {}
        }
    }
    Ok(Certificate {
        der: der[..der.len() - settings.len()].to_vec().into(),
        line: block.line,
        trusted_for,
    })
}

fn members(mut content: &[u8]) -> impl Iterator<Item = Any<'_>> {
    std::iter::from_fn(move || {
        let member;
        (content, member) = Any::from_der(content).ok()?;
        Some(member)
    })
}

fn key(block: &Block) -> Result<Key, String> {
    if block.label.starts_with("ENCRYPTED") || block.body.contains("Proc-Type:") {
        return Err(
            "is encrypted; remove the passphrase with `openssl pkey -in OLD -out NEW`".into(),
        );
    }
    let ("PRIVATE KEY" | "RSA PRIVATE KEY" | "EC PRIVATE KEY") = &*block.label else {
        return Err("is not a TLS key of a supported kind; use RSA, ECDSA or Ed25519".into());
    };
    // The content tells the format, since some tools write PKCS#8 under the older labels.
    let der = block.decode().and_then(|der| der.try_into().ok());
    let (der, line) = (der.ok_or(DAMAGED)?, block.line);
    Ok(Key { der, line })
}
