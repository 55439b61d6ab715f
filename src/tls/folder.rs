//! A `chain` that is a folder: which of its files are certificates, and where their keys are.

use std::{
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use x509_parser::parse_x509_certificate;

use super::{
    blocks::BEGIN,
    pem::{MAX_FILE, PemFile},
    warnings::Warnings,
};
use crate::config::{self, Identity};

const MAX_FILES: usize = 10_000;
/// What editors and deployment tools leave beside the real file.
const LEFTOVERS: [&str; 6] = ["~", ".bak", ".new", ".old", ".orig", ".tmp"];

/// The files of `folder` that count, by name. Links are followed. Hidden names do not count, which
/// covers the `..data` link of a Kubernetes volume.
pub fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let ends_with = |end: &&str| name.as_bytes().ends_with(end.as_bytes());
        if name.as_bytes().starts_with(b".") || LEFTOVERS.iter().any(ends_with) {
            continue;
        }
        // A file that cannot be looked at stays, so that reading it reports why.
        let counts = match fs::metadata(entry.path()) {
            Ok(file) => file.is_file(),
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        };
        files.extend(counts.then(|| entry.path()));
        if files.len() > MAX_FILES {
            let why = format!("it holds more than {MAX_FILES} files");
            return Err(io::Error::other(why));
        }
    }
    files.sort();
    Ok(files)
}

/// `listed` itself, or each certificate of the folder that it names.
pub fn expand(listed: &Identity, warnings: &mut Warnings) -> Vec<Result<Identity, String>> {
    let folder = listed.chain.display();
    if !listed.chain.is_dir() {
        return vec![Ok(listed.clone())];
    } else if listed.key.is_some() {
        return vec![Err(format!(
            "{folder} is a folder, whose keys are in or beside its files; remove `key`"
        ))];
    }
    let files = match files_in(&listed.chain) {
        Ok(files) => files,
        Err(error) => return vec![Err(format!("cannot read {folder}: {error}"))],
    };
    let found = (files.iter())
        .filter(|file| !has_extension(file, &["key"]))
        .filter_map(|file| identity(file, &files, warnings).transpose());
    let found = Vec::from_iter(found);
    if found.is_empty() {
        let message = "the folder holds no certificate with a key; add a PEM file that has both";
        warnings.add(&listed.chain, message);
    }
    found
}

/// `None` for a file that is not meant as a site's certificate. One that may be a site's, half
/// written, is an error, so that the site keeps the certificate it has.
fn identity(
    file: &Path,
    all: &[PathBuf],
    warnings: &mut Warnings,
) -> Result<Option<Identity>, String> {
    let is_named_as_one = has_extension(file, &["pem", "crt", "cer", "cert"]);
    if !is_named_as_one && !config::read_text(file, MAX_FILE)?.contains(BEGIN) {
        return Ok(None);
    }
    // Loading the certificate gives these warnings again.
    let unheard = &mut Warnings::default();
    let pem = PemFile::read(file, unheard)?;
    if pem.has_blocks() && !pem.has_certificate() {
        let message = "it holds no certificate, and is not used; remove it, or if it is a key, \
                       name it after its certificate with `.key` at the end";
        warnings.add(file, message);
        return Ok(None);
    }
    let certificates = pem.certificates(unheard)?;
    let beside = [file.with_added_extension("key"), file.with_extension("key")];
    // `site.key` goes with `site.pem`, and not with the `site.issuer` that some tools add.
    let beside = &beside[..if is_named_as_one { 2 } else { 1 }];
    let key = beside.iter().find(|key| all.binary_search(key).is_ok());
    let is_ca = |der| parse_x509_certificate(der).is_ok_and(|(_, it)| it.is_ca());
    let chain = file.to_owned();
    match key {
        _ if pem.has_key() => Ok(Some(Identity { chain, key: None })),
        Some(_) => Ok(Some(Identity {
            chain,
            key: key.cloned(),
        })),
        None if certificates.iter().all(|it| is_ca(&it.der)) => Ok(None),
        None => Err(format!(
            "{} has no private key; put it in that file, or in {}",
            file.display(),
            beside[0].display()
        )),
    }
}

fn has_extension(file: &Path, among: &[&str]) -> bool {
    (file.extension()).is_some_and(|found| among.iter().any(|it| found == *it))
}
