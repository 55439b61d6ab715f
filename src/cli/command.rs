//! What the commands that work alone share.

use std::{
    fmt::Display,
    io::{self, Write},
};

use super::failure::Failure;

/// A reader that has had enough, such as `head`, is no failure.
pub fn print(text: impl Display) -> Result<(), Failure> {
    match io::stdout()
        .write_all(text.to_string().as_bytes())
        .and_then(|()| io::stdout().flush())
    {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::at_run_time(format!("cannot write: {error}")))
        }
        _ => Ok(()),
    }
}

pub fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()?;
    let output = runtime.block_on(work);
    // A thread may be stuck reading a file.
    runtime.shutdown_background();
    Ok(output)
}
