//! Runs `nft`. One script is one transaction.

use std::{
    env,
    fs::File,
    io::{self, Seek, Write},
    path::PathBuf,
    process::{Command, Output, Stdio},
    time::Duration,
};

use rustix::fs::{MemfdFlags, memfd_create};

const PATIENCE: Duration = Duration::from_secs(30);

/// An ordinary user's `PATH` often lacks the folders where `nft` lives.
pub fn find() -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .filter(|folder| folder.is_absolute())
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .map(|folder| folder.join("nft"))
        .find(|file| file.is_file())
}

pub async fn run(script: &str) -> Result<(), String> {
    finish(command(script, &[])).await
}

/// Has the kernel check the script without committing it.
pub async fn check(script: &str) -> Result<(), String> {
    finish(command(script, &["--check"])).await
}

pub fn run_blocking(script: &str) -> Result<(), String> {
    judge(command(script, &[]).and_then(|mut command| command.output()))
}

async fn finish(command: io::Result<Command>) -> Result<(), String> {
    let output = async {
        let mut command = tokio::process::Command::from(command?);
        tokio::time::timeout(PATIENCE, command.kill_on_drop(true).output()).await?
    };
    judge(output.await)
}

fn command(script: &str, flags: &[&str]) -> io::Result<Command> {
    // Through a pipe, a crash could leave nft with half a script, which it would commit.
    let mut input = File::from(memfd_create("rules", MemfdFlags::CLOEXEC)?);
    input.write_all(script.as_bytes())?;
    input.rewind()?;
    let mut command = Command::new(find().ok_or(io::ErrorKind::NotFound)?);
    command.args(flags).args(["-f", "-"]).env("LC_ALL", "C");
    command.stdin(input).stdout(Stdio::null());
    Ok(command)
}

fn judge(output: io::Result<Output>) -> Result<(), String> {
    let output = output.map_err(|error| format!("cannot run nft: {error}"))?;
    if output.status.success() {
        return Ok(());
    }
    // The first error and the line it is about, which may list thousands of elements.
    let text = String::from_utf8_lossy(&output.stderr);
    let lines = text.lines().take(2);
    let lines: Vec<String> = lines.map(|l| l.chars().take(200).collect()).collect();
    let hint = if text.contains("Message too long") {
        "; in a user namespace, raise net.core.wmem_default on the host"
    } else {
        ""
    };
    let lines = lines.join(": ");
    Err(format!("nft failed ({}): {lines}{hint}", output.status))
}
