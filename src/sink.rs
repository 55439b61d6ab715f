//! Lines on their way to a file or a terminal, written by a thread of their own.
//!
//! A slow disk costs lines, which are counted, and never makes the caller wait.

use std::{
    io::{self, Write},
    mem,
    sync::{
        Arc, Condvar, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use crate::meter::lock;

/// Bytes that may wait.
const BACKLOG: usize = 4 << 20;
/// After a write, later lines gather this long, so that a busy log costs few wake-ups.
const GATHER: Duration = Duration::from_millis(5);
/// A pipe takes this much in one piece, so lines stay whole beside those of its other writers.
const PIECE: usize = libc::PIPE_BUF;
/// How long a flush waits for an output that takes nothing, and for a slow one.
const STALL: Duration = Duration::from_secs(1);
const LONGEST_FLUSH: Duration = Duration::from_secs(10);

pub type Output = Box<dyn Write + Send>;

pub enum Trouble {
    /// The first error in a run of them.
    Failed(io::Error),
    /// How many lines were lost, told once writing works again.
    Dropped(u64),
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// With how many of the bytes still belong to the present one.
    next_output: Option<(usize, Output)>,
    busy: bool,
}

pub struct Sink {
    queue: Mutex<Queue>,
    changed: Condvar,
    dropped: Arc<AtomicU64>,
    writes: AtomicU64,
}

impl Sink {
    pub fn start(
        name: &str,
        output: Output,
        dropped: Arc<AtomicU64>,
        tell: fn(Trouble),
    ) -> io::Result<Arc<Self>> {
        let sink = Arc::new(Self {
            queue: Mutex::default(),
            changed: Condvar::new(),
            dropped,
            writes: AtomicU64::new(0),
        });
        let writer = sink.clone();
        thread::Builder::new()
            .name(name.into())
            .spawn(move || writer.write_out(output, tell))?;
        Ok(sink)
    }

    /// Takes one line, with its line feed.
    pub fn push(&self, line: &[u8]) {
        let mut queue = lock(&self.queue);
        if queue.bytes.len() + line.len() > BACKLOG {
            self.dropped.fetch_add(1, Relaxed);
            return;
        }
        queue.bytes.extend_from_slice(line);
        self.wake(&mut queue);
    }

    pub fn redirect(&self, output: Output) {
        let mut queue = lock(&self.queue);
        let earlier = queue.next_output.take().map(|(count, _)| count);
        queue.next_output = Some((earlier.unwrap_or(queue.bytes.len()), output));
        self.wake(&mut queue);
    }

    /// Waits until everything is written, or the output has timed out.
    pub fn flush(&self) {
        let began = Instant::now();
        loop {
            let writes = self.writes.load(Relaxed);
            let queue = lock(&self.queue);
            let waited = self.changed.wait_timeout_while(queue, STALL, |q| q.busy);
            let (queue, _) = waited.unwrap_or_else(PoisonError::into_inner);
            let stalled = writes == self.writes.load(Relaxed);
            if !queue.busy || stalled || began.elapsed() >= LONGEST_FLUSH {
                return;
            }
        }
    }

    fn wake(&self, queue: &mut Queue) {
        if !mem::replace(&mut queue.busy, true) {
            self.changed.notify_all();
        }
    }

    fn write_out(&self, mut output: Output, tell: fn(Trouble)) {
        let (mut failing, mut torn, mut told) = (false, false, 0);
        loop {
            let (bytes, next_output) = self.take();
            let mut lines = &bytes[..];
            if let Some((count, next)) = next_output {
                let _ = self.write(&mut output, &lines[..count], &mut torn, || false);
                (output, lines, failing) = (next, &lines[count..], false);
            }
            let is_current = || lock(&self.queue).next_output.is_none();
            match self.write(&mut output, lines, &mut torn, is_current) {
                Err(error) if !mem::replace(&mut failing, true) => tell(Trouble::Failed(error)),
                Ok(()) if !lines.is_empty() => {
                    let dropped = self.dropped.load(Relaxed);
                    if dropped > told {
                        tell(Trouble::Dropped(dropped - told));
                    }
                    (failing, told) = (false, dropped);
                }
                _ => {}
            }
            thread::sleep(GATHER);
        }
    }

    /// Waits until there is something to do.
    fn take(&self) -> (Vec<u8>, Option<(usize, Output)>) {
        let mut queue = lock(&self.queue);
        if queue.bytes.is_empty() && queue.next_output.is_none() {
            queue.busy = false;
            self.changed.notify_all();
            let waited = self.changed.wait_while(queue, |queue| !queue.busy);
            queue = waited.unwrap_or_else(PoisonError::into_inner);
        }
        (mem::take(&mut queue.bytes), queue.next_output.take())
    }

    /// Waits for a full pipe while `patient`, and counts the lines that it cannot write.
    fn write(
        &self,
        output: &mut Output,
        mut lines: &[u8],
        torn: &mut bool,
        patient: impl Fn() -> bool,
    ) -> io::Result<()> {
        // A line that a full disk cut short must not swallow the next one.
        let mut needs_line_end = *torn;
        while !lines.is_empty() {
            let error = match output.write(if needs_line_end { b"\n" } else { piece(lines) }) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(_) if needs_line_end => {
                    (needs_line_end, *torn) = (false, false);
                    continue;
                }
                Ok(count) => {
                    *torn = lines[count - 1] != b'\n';
                    lines = &lines[count..];
                    self.writes.fetch_add(1, Relaxed);
                    continue;
                }
                Err(error) => error,
            };
            match error.kind() {
                io::ErrorKind::Interrupted => {}
                io::ErrorKind::WouldBlock if patient() => thread::sleep(GATHER),
                _ => {
                    let lost = lines.iter().filter(|&&byte| byte == b'\n').count();
                    self.dropped.fetch_add(lost as u64, Relaxed);
                    return Err(error);
                }
            }
        }
        output.flush()
    }
}

/// As many whole lines as fit in [`PIECE`], or one longer line.
fn piece(lines: &[u8]) -> &[u8] {
    let is_end = |&byte: &u8| byte == b'\n';
    let end = lines[..lines.len().min(PIECE)].iter().rposition(is_end);
    let end = end.or_else(|| lines.iter().position(is_end));
    end.map_or(lines, |end| &lines[..=end])
}

#[cfg(test)]
mod tests;
