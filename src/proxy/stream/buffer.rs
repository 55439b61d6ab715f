//! A connection's bytes in one direction. An empty buffer holds no memory.

use std::{cell::RefCell, ops::Deref};

/// The most that one read takes.
pub const READ_SIZE: usize = 64 * 1024;
/// A whole read fits beside the headers.
const CAPACITY: usize = READ_SIZE + 4096;
const KEPT: usize = 16;

thread_local! {
    /// The last one freed is the next one used, so it is still in the processor's cache.
    #[expect(clippy::vec_box, reason = "the box is used again too")]
    static FREE: RefCell<Vec<Box<Storage>>> = const { RefCell::new(Vec::new()) };
}

/// One pointer, as every idle connection has two.
#[derive(Default)]
pub struct Buffer(Option<Box<Storage>>);

struct Storage {
    bytes: Vec<u8>,
    start: usize,
}

impl Storage {
    fn new(bytes: Vec<u8>) -> Box<Self> {
        Box::new(Self { bytes, start: 0 })
    }
}

impl Buffer {
    /// To append to.
    pub fn tail(&mut self) -> &mut Vec<u8> {
        let storage = self.0.get_or_insert_with(|| {
            let free = FREE.with_borrow_mut(Vec::pop);
            free.unwrap_or_else(|| Storage::new(Vec::with_capacity(CAPACITY)))
        });
        if storage.start > storage.bytes.len() / 2 {
            storage.bytes.drain(..std::mem::take(&mut storage.start));
        }
        &mut storage.bytes
    }

    /// Removes bytes from the front, and lends them until the next call.
    pub fn consume(&mut self, count: usize) -> &[u8] {
        let Some(storage) = &mut self.0 else {
            return &[];
        };
        storage.start += count;
        &storage.bytes[storage.start - count..storage.start]
    }

    /// Gives its memory back if it is empty.
    pub fn release(&mut self) {
        if self.is_empty() {
            self.replace(None);
        }
    }

    /// Before a wait that may be long: keeps only the memory that its bytes need.
    pub fn shrink(&mut self) {
        self.release();
        let is_large = (self.0.as_ref()).is_some_and(|it| it.bytes.capacity() >= CAPACITY);
        if is_large && self.len() < CAPACITY / 2 {
            self.replace(Some(Storage::new(self.to_vec())));
        }
    }

    fn replace(&mut self, new: Option<Box<Storage>>) {
        if let Some(mut old) = std::mem::replace(&mut self.0, new)
            && old.bytes.capacity() == CAPACITY
        {
            old.bytes.clear();
            old.start = 0;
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
        (self.0.as_ref()).map_or(&[], |storage| &storage.bytes[storage.start..])
    }
}
