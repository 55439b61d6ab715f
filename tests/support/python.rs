//! Python packages for system tests.

use std::fs;

use super::{read_text, run};

/// A virtual environment under `target` that has the packages in the file `list`. It is made on
/// first use, and kept between runs.
pub fn python_venv(name: &str, list: &str) -> String {
    let venv = format!("{}/{name}", env!("CARGO_TARGET_TMPDIR"));
    let (pip, stamp) = (format!("{venv}/bin/pip"), format!("{venv}/installed"));
    if read_text(&stamp) != read_text(list) {
        run(&["/usr/bin/python3", "-m", "venv", "--clear", &venv]).success();
        run(&[&pip, "install", "--no-compile", "-r", list]).success();
        fs::copy(list, stamp).unwrap();
    }
    venv
}
