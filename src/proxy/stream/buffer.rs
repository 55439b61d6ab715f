//! A connection's bytes in one direction. An empty buffer holds no memory.

use std::{cell::RefCell, ops::Deref};

/// The most that one read takes.
pub const READ_SIZE: usize = 64 * 1024;
/// A whole read fits beside the headers.
const CAPACITY: usize = READ_SIZE + 4096;
const KEPT: usize = 16;

// The last one freed is the next one used, so it is still in the processor's cache.
thread_local!(static FREE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) });

#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    /// To append to.
    pub fn tail(&mut self) -> &mut Vec<u8> {
        if self.start > self.bytes.len() / 2 {
            self.bytes.drain(..std::mem::take(&mut self.start));
        } else if self.bytes.capacity() == 0 {
            let free = FREE.with_borrow_mut(Vec::pop);
            self.bytes = free.unwrap_or_else(|| Vec::with_capacity(CAPACITY));
        }
        &mut self.bytes
    }

    /// Removes bytes from the front, and lends them until the next call.
    pub fn consume(&mut self, count: usize) -> &[u8] {
        self.start += count;
        &self.bytes[self.start - count..self.start]
    }

    /// Gives its memory back if it is empty.
    pub fn release(&mut self) {
        if self.is_empty() && self.bytes.capacity() > 0 {
            self.replace(Vec::new());
        }
    }

    /// Before a wait that may be long: keeps only the memory that its bytes need.
    pub fn shrink(&mut self) {
        if self.bytes.capacity() >= CAPACITY && self.len() < CAPACITY / 2 {
            self.replace(self.to_vec());
        } else {
            self.release();
        }
    }

    fn replace(&mut self, bytes: Vec<u8>) {
        let mut old = std::mem::replace(&mut self.bytes, bytes);
        self.start = 0;
        if old.capacity() == CAPACITY {
            old.clear();
            FREE.with_borrow_mut(|free| {
                if free.len() < KEPT {
                    free.push(old);
                }
            });
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}
