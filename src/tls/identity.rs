//! A certificate chain with its key: checked against each other, and put in order.

use std::{path::Path, sync::Arc};

use rustls::{
    crypto::aws_lc_rs::sign::any_supported_type,
    sign::{CertifiedKey, SigningKey},
};
use x509_parser::{certificate::X509Certificate, parse_x509_certificate, public_key::PublicKey};

use super::{
    names::names,
    pem::{Key, PemFile},
    warnings::{Validity, Warnings, unix_now},
};
use crate::config;

/// Far beyond any real chain; clients refuse a certificate message much longer.
const MAX_CHAIN: usize = 64;

pub struct Identity {
    pub key: Arc<CertifiedKey>,
    pub names: Vec<String>,
    /// The leaf's.
    pub validity: Validity,
    pub warnings: Warnings,
}

/// A certificate of the chain file, and its key.
struct Leaf<'a> {
    certificate: &'a X509Certificate<'a>,
    key: &'a Key,
    signer: Arc<dyn SigningKey>,
}

impl Identity {
    pub fn load(files: &config::Identity) -> Result<Self, String> {
        let (now, mut warnings) = (unix_now(), Warnings::default());
        let chain_file = PemFile::read(&files.chain, &mut warnings)?;
        let listed = chain_file.certificates(&mut warnings)?;
        if listed.len() > MAX_CHAIN {
            return Err(format!(
                "{} holds {} certificates; keep only the leaf and its intermediates",
                files.chain.display(),
                listed.len()
            ));
        }
        let parsed = listed.iter().flat_map(|it| parse_x509_certificate(&it.der));
        let certificates: Vec<_> = parsed.map(|(_, certificate)| certificate).collect();
        for certificate in &certificates {
            warnings.check_dates(&files.chain, certificate, now);
        }

        let separate = files.key.as_ref().filter(|key| **key != files.chain);
        let separate = separate.map(|key| PemFile::read(key, &mut warnings));
        let separate = separate.transpose()?;
        let key_file = separate.as_ref().unwrap_or(&chain_file);
        let keys = key_file.keys(&mut warnings)?;
        if keys.is_empty() {
            let fix = match files.key {
                Some(_) => ": expected a block such as -----BEGIN PRIVATE KEY-----",
                None => "; name the key's file with `key`",
            };
            let file = key_file.path.display();
            return Err(format!("{file} holds no private key{fix}"));
        }

        let leaves = leaves(&certificates, &keys, &files.chain, &key_file.path)?;
        let is_valid = |leaf: &&Leaf| Validity::of(leaf.certificate).includes(now);
        let leaf = leaves.iter().find(is_valid).unwrap_or(&leaves[0]);
        for key in keys.iter().filter(|key| key.der != leaf.key.der) {
            let message = format!("the key at line {} is not used; remove it", key.line);
            warnings.add(&key_file.path, message);
        }
        if separate.is_some() {
            chain_file.warn_of_keys(Some(leaf.key), &mut warnings);
            key_file.warn_of_certificates(&listed, &mut warnings);
        }

        let is_leaf = |it: &X509Certificate| leaves.iter().any(|leaf| leaf.certificate == it);
        let mut issuers: Vec<_> = certificates.iter().filter(|it| !is_leaf(it)).collect();
        issuers.sort_by_key(|it| !Validity::of(it).includes(now));
        let chain = in_order(leaf.certificate, &issuers);
        let chain = chain.iter().map(|it| it.as_raw().to_vec().into()).collect();
        Ok(Self {
            names: names(leaf.certificate),
            validity: Validity::of(leaf.certificate),
            key: Arc::new(CertifiedKey::new(chain, leaf.signer.clone())),
            warnings,
        })
    }
}

/// The first certificate that fits the first key, then its renewals: those that share a name with
/// it and fit any of the keys.
fn leaves<'a>(
    certificates: &'a [X509Certificate<'a>],
    keys: &'a [Key],
    chain_file: &Path,
    key_file: &Path,
) -> Result<Vec<Leaf<'a>>, String> {
    let (chain_file, key_file) = (chain_file.display(), key_file.display());
    let mut leaves = Vec::new();
    for key in keys.iter().take(MAX_CHAIN) {
        let signer = match any_supported_type(&key.der) {
            Ok(signer) => signer,
            Err(_) if !leaves.is_empty() => continue,
            Err(_) => return Err(format!("{key_file}: {}", unusable_key(certificates))),
        };
        // Compared here because rustls's own check refuses version 1 certificates.
        let public = signer.public_key();
        let fits = |it: &&X509Certificate| public.as_deref() == Some(it.public_key().raw);
        leaves.extend(certificates.iter().filter(fits).map(|certificate| Leaf {
            certificate,
            key,
            signer: signer.clone(),
        }));
        if leaves.is_empty() && certificates.iter().any(has_compressed_point) {
            return Err(format!(
                "{chain_file}: the public key is a compressed point, which TLS no longer \
                 allows; issue the certificate again after `openssl ec -conv_form uncompressed`"
            ));
        } else if leaves.is_empty() {
            return Err(format!(
                "the key in {key_file} does not belong to any certificate in {chain_file}; \
                 use the key that the certificate was issued for"
            ));
        }
    }
    let first = leaves[0].certificate;
    let first_names = names(first);
    leaves.retain(|Leaf { certificate, .. }| {
        let shares_a_name = names(certificate).iter().any(|it| first_names.contains(it));
        let is_issuer = certificate.is_ca() && !first.is_ca();
        !is_issuer && (shares_a_name || certificate.public_key() == first.public_key())
    });
    Ok(leaves)
}

fn unusable_key(certificates: &[X509Certificate]) -> String {
    match certificates.first().and_then(rsa_bits) {
        Some(bits @ ..2048) => format!(
            "an RSA key of {bits} bits is too small; \
             issue the certificate again with 2048 bits or more"
        ),
        _ => "the key is damaged or of an unsupported kind; use RSA (not RSA-PSS) of 2048 to 8192 \
              bits, ECDSA on the named curve P-256, P-384 or P-521, or Ed25519"
            .into(),
    }
}

/// The leaf, each certificate's issuer after it, then any others, such as cross-signed ones.
fn in_order<'a>(
    leaf: &'a X509Certificate<'a>,
    others: &[&'a X509Certificate<'a>],
) -> Vec<&'a X509Certificate<'a>> {
    let mut chain = vec![leaf];
    loop {
        let issuer = chain[chain.len() - 1].issuer().as_raw();
        let unused = |it: &&X509Certificate| chain.iter().all(|used| used.as_raw() != it.as_raw());
        let mut left = others.iter().copied().filter(unused);
        let next = left.clone().find(|it| it.subject().as_raw() == issuer);
        match next.or_else(|| left.next()) {
            Some(next) => chain.push(next),
            None => return chain,
        }
    }
}

fn rsa_bits(certificate: &X509Certificate) -> Option<usize> {
    let PublicKey::RSA(key) = certificate.public_key().parsed().ok()? else {
        return None;
    };
    let first = key.modulus.iter().position(|byte| *byte != 0)?;
    Some((key.modulus.len() - first) * 8 - key.modulus[first].leading_zeros() as usize)
}

fn has_compressed_point(certificate: &X509Certificate) -> bool {
    let key = certificate.public_key().parsed();
    matches!(key, Ok(PublicKey::EC(point)) if matches!(point.data(), [2 | 3, ..]))
}
