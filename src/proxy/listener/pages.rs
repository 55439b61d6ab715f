//! The bodies of a listener's own responses, read when its configuration is loaded.

use std::{
    collections::HashMap,
    fs::OpenOptions,
    io::{self, Read},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;

use crate::{
    config::{Action, Listener},
    http::{Framing, Response},
};

const MAX_SIZE: u64 = 1 << 20;
const TEXT: &str = "text/plain; charset=utf-8";

#[derive(Clone)]
pub struct Page {
    content_type: &'static str,
    body: Bytes,
}

impl Page {
    /// Gives a response the page's type and length, and returns the body to send with it.
    pub fn put_in(&self, response: &mut Response) -> Bytes {
        (response.fields).set("content-type", self.content_type.as_bytes());
        response.framing = Framing::Length(self.body.len() as u64);
        self.body.clone()
    }
}

#[derive(Default)]
pub struct Pages {
    by_route: HashMap<usize, Page>,
    by_status: HashMap<u16, Page>,
}

impl Pages {
    /// Each error is a key of the listener and a message.
    pub fn read(listener: &Listener) -> Result<Self, Vec<(String, String)>> {
        let (mut pages, mut errors) = (Self::default(), Vec::new());
        let mut files = HashMap::<PathBuf, Page>::new();
        let mut read = |key: String, path: &Path| match files.get(path) {
            Some(page) => Some(page.clone()),
            None => match read_page(path) {
                Ok(page) => Some(files.entry(path.into()).or_insert(page).clone()),
                Err(error) => {
                    errors.push((key, format!("cannot read {}: {error}", path.display())));
                    None
                }
            },
        };
        for (index, route) in listener.routes.iter().enumerate() {
            let Action::Respond(respond) = &route.action else {
                continue;
            };
            let page = match &respond.file {
                Some(path) => read(format!("routes[{index}].respond.file"), path),
                None => respond.body.clone().map(|body| Page {
                    content_type: TEXT,
                    body: body.into(),
                }),
            };
            pages.by_route.extend(page.map(|page| (index, page)));
        }
        for (status, path) in &listener.error_pages.0 {
            read(format!("error_pages.{status}"), path);
        }
        for status in (400..600).filter(|_| !listener.error_pages.0.is_empty()) {
            let page = (listener.error_pages.get(status)).and_then(|path| files.get(path));
            pages.by_status.extend(page.map(|it| (status, it.clone())));
        }
        if errors.is_empty() {
            Ok(pages)
        } else {
            Err(errors)
        }
    }

    pub fn of_route(&self, index: usize) -> Option<&Page> {
        self.by_route.get(&index)
    }

    pub fn of_error(&self, status: u16) -> Option<&Page> {
        self.by_status.get(&status)
    }
}

fn read_page(path: &Path) -> io::Result<Page> {
    // Opening a pipe would otherwise wait for a writer.
    let file = (OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK)).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut body = Vec::new();
    if file.take(MAX_SIZE + 1).read_to_end(&mut body)? as u64 > MAX_SIZE {
        return Err(io::Error::other("it is larger than 1MiB"));
    }
    Ok(Page {
        content_type: content_type(path, &body),
        body: body.into(),
    })
}

fn content_type(path: &Path, body: &[u8]) -> &'static str {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    let is_utf8 = str::from_utf8(body).is_ok();
    match extension.to_str().unwrap_or_default() {
        "html" | "htm" if is_utf8 => "text/html; charset=utf-8",
        "html" | "htm" => "text/html",
        "css" => "text/css",
        "js" => "text/javascript",
        "json" => "application/json",
        "xml" => "application/xml",
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "jpg" | "jpeg" => "image/jpeg",
        "gif" => "image/gif",
        "webp" => "image/webp",
        "ico" => "image/x-icon",
        "pdf" => "application/pdf",
        _ if is_utf8 => TEXT,
        "txt" => "text/plain",
        _ => "application/octet-stream",
    }
}
