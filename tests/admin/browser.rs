//! Headless Chromium, driven over its DevTools pipe.

use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::Child,
    thread,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

/// A name that is not loopback to evenkeel, and that the browser takes to loopback.
pub const OTHER_HOST: &str = "lb.example.test";

pub struct Browser {
    child: Child,
    pipe: BufReader<UnixStream>,
    session: Option<String>,
    calls: u64,
    profile: TempDir,
    /// Exceptions, alerts and breaches of the page's security policy.
    faults: Vec<Value>,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let (profile, (ours, theirs)) = (temp_dir(), UnixStream::pair().unwrap());
        ours.set_read_timeout(Some(PATIENCE * 3)).unwrap();
        // Chromium wants its pipe as descriptors 3 and 4.
        let mut chromium = command(&[
            "sh",
            "-c",
            r#"exec chromium "$@" 3<&0 4<&0 </dev/null >&2"#,
            "sh",
        ]);
        chromium.args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            // On a loaded machine, an animated scroll is sometimes dropped.
            "--disable-smooth-scrolling",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--remote-debugging-pipe",
            "--window-size=1280,900",
            &format!("--host-resolver-rules=MAP {OTHER_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
            &format!("--user-data-dir={}", profile.path().display()),
        ]);
        chromium.args(
            rustix::process::geteuid()
                .is_root()
                .then_some("--no-sandbox"),
        );
        chromium.stdin(OwnedFd::from(theirs));
        chromium.stderr(File::create(profile.path().join("log")).unwrap());
        let mut browser = Self {
            child: chromium.spawn().unwrap(),
            pipe: BufReader::new(ours),
            session: None,
            calls: 0,
            profile,
            faults: Vec::new(),
        };
        drop(chromium);
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        let attached = browser.call("Target.attachToTarget", attach);
        browser.session = attached["sessionId"].as_str().map(Into::into);
        for domain in ["Runtime", "Log", "Page"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            call["sessionId"] = json!(session);
        }
        write!(self.pipe.get_mut(), "{call}\0").expect("chromium runs");
        loop {
            let mut bytes = Vec::new();
            self.pipe
                .read_until(0, &mut bytes)
                .expect("chromium answers");
            assert_eq!(bytes.pop(), Some(0), "chromium has ended; is it installed?");
            let message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                return message["result"].clone();
            }
            let event = message["method"].as_str().unwrap_or_default();
            if matches!(
                event,
                "Runtime.exceptionThrown" | "Page.javascriptDialogOpening"
            ) || message["params"]["entry"]["source"] == "security"
            {
                self.faults.push(message);
            }
        }
    }

    pub fn eval(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", params)["result"]["value"].clone()
    }

    /// Waits until the first match of `selector` is displayed and holds `text`.
    #[track_caller]
    pub fn wait_for_text(&mut self, selector: &str, text: &str) {
        let node = format!("document.querySelector({})", json!(selector));
        let shown = format!("{node}.checkVisibility() && {node}.textContent");
        eventually_eq(selector, text.to_owned(), || match self.eval(&shown) {
            Value::String(found) if found.contains(text) => text.into(),
            other => other.to_string(),
        });
    }

    pub fn resize(&mut self, width: u32, height: u32) {
        let size =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", size);
    }

    pub fn type_text(&mut self, text: &str) {
        self.call("Input.insertText", json!({ "text": text }));
    }

    pub fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            "Escape" => (27, ""),
            "End" => (35, ""),
            "ArrowDown" => (40, ""),
            _ => (0, key),
        };
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text });
            self.call("Input.dispatchKeyEvent", event);
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Chromium ends, with its helpers, when the pipe closes.
        let _ = self.pipe.get_ref().shutdown(std::net::Shutdown::Both);
        for _ in 0..500 {
            if !matches!(self.child.try_wait(), Ok(None)) {
                break;
            }
            thread::sleep(ms(10));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!(
                "{:#?}\n{}",
                self.faults,
                read_text(self.profile.path().join("log"))
            );
        } else {
            assert!(self.faults.is_empty(), "{:#?}", self.faults);
        }
    }
}
