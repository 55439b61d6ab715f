//! A worker's gzip and zstd encoders: bounded in number, and used again.

use std::{
    cell::{Cell, RefCell},
    io,
};

use flate2::{Compress, Compression, FlushCompress, Status};
use zstd::stream::raw::{self, CParameter, InBuffer, Operation, OutBuffer};

use crate::http::compression::Coding;

/// In use at once on one worker. Each takes under 1 MiB.
const MAX_LIVE: usize = 128;
/// Kept for later responses, of each coding.
const MAX_SPARE: usize = 8;
/// Level 1 of zlib-rs has fixed codes, and makes HTML a fifth larger than zlib's level 1 does.
const GZIP_LEVEL: u32 = 2;
const ZSTD_LEVEL: i32 = 3;
/// The level's own window and tables would take 3 MiB.
const ZSTD_SIZES: [CParameter; 3] = [
    CParameter::WindowLog(16),
    CParameter::HashLog(15),
    CParameter::ChainLog(14),
];
/// The least room that a step has for its output.
const ROOM: usize = 4096;

thread_local! {
    static LIVE: Cell<usize> = const { Cell::new(0) };
    /// By coding.
    static SPARE: RefCell<[Vec<Codec>; 2]> = const { RefCell::new([Vec::new(), Vec::new()]) };
    static WHOLE: RefCell<libdeflater::Compressor> = RefCell::new(libdeflater::Compressor::new(
        libdeflater::CompressionLvl::new(1).unwrap_or_default(),
    ));
}

#[derive(Clone, Copy, PartialEq)]
pub enum Flush {
    No,
    /// The client must be able to decode all input so far.
    Now,
    Finish,
}

enum Codec {
    Gzip(Box<Compress>),
    Zstd(raw::Encoder<'static>),
}

pub struct Encoder {
    coding: Coding,
    /// Until the drop.
    codec: Option<Codec>,
}

impl Encoder {
    /// `None` while the worker has too many in use.
    pub fn new(coding: Coding) -> Option<Self> {
        if LIVE.get() >= MAX_LIVE {
            return None;
        }
        let spare = SPARE.with_borrow_mut(|spare| spare[coding as usize].pop());
        let codec = Some(
            spare
                .map_or_else(|| Codec::new(coding), Codec::reset)
                .ok()?,
        );
        LIVE.set(LIVE.get() + 1);
        Some(Self { coding, codec })
    }

    /// Takes all of `input`, and appends to `output` what is ready.
    pub fn encode(&mut self, input: &[u8], flush: Flush, output: &mut Vec<u8>) -> io::Result<()> {
        match &mut self.codec {
            Some(Codec::Gzip(gzip)) if flush == Flush::Finish && is_unused(gzip) => {
                encode_gzip_whole(input, output)
            }
            Some(Codec::Gzip(gzip)) => encode_gzip(gzip, input, flush, output),
            Some(Codec::Zstd(zstd)) => encode_zstd(zstd, input, flush, output),
            None => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        LIVE.set(LIVE.get() - 1);
        SPARE.with_borrow_mut(|spare| {
            let spare = &mut spare[self.coding as usize];
            spare.extend(self.codec.take().filter(|_| spare.len() < MAX_SPARE));
        });
    }
}

impl Codec {
    fn new(coding: Coding) -> io::Result<Self> {
        Ok(match coding {
            Coding::Gzip => Self::Gzip(Box::new(Compress::new_gzip(
                Compression::new(GZIP_LEVEL),
                15,
            ))),
            Coding::Zstd => {
                let mut zstd = raw::Encoder::new(ZSTD_LEVEL)?;
                (ZSTD_SIZES.into_iter()).try_for_each(|size| zstd.set_parameter(size))?;
                Self::Zstd(zstd)
            }
        })
    }

    /// Its last response may have been cut short.
    fn reset(mut self) -> io::Result<Self> {
        match &mut self {
            // A reset clears 128 KiB of tables.
            Self::Gzip(gzip) if is_unused(gzip) => {}
            Self::Gzip(gzip) => gzip.reset(),
            Self::Zstd(zstd) => zstd.reinit()?,
        }
        Ok(self)
    }
}

fn is_unused(gzip: &Compress) -> bool {
    gzip.total_in() + gzip.total_out() == 0
}

fn encode_gzip(
    gzip: &mut Compress,
    mut input: &[u8],
    flush: Flush,
    output: &mut Vec<u8>,
) -> io::Result<()> {
    let mode = match flush {
        Flush::No => FlushCompress::None,
        Flush::Now => FlushCompress::Sync,
        Flush::Finish => FlushCompress::Finish,
    };
    loop {
        output.reserve(ROOM);
        let before = gzip.total_in();
        let status = gzip.compress_vec(input, output, mode)?;
        input = &input[(gzip.total_in() - before) as usize..];
        let has_room_left = output.len() < output.capacity();
        if status == Status::StreamEnd
            || flush != Flush::Finish && input.is_empty() && has_room_left
        {
            return Ok(());
        }
    }
}

/// For a body that has arrived in one piece. libdeflate is faster than zlib-rs, but cannot stream.
fn encode_gzip_whole(input: &[u8], output: &mut Vec<u8>) -> io::Result<()> {
    WHOLE.with_borrow_mut(|gzip| {
        let start = output.len();
        output.resize(start + gzip.gzip_compress_bound(input.len()), 0);
        let length = gzip.gzip_compress(input, &mut output[start..]);
        output.truncate(start + length.map_err(io::Error::other)?);
        Ok(())
    })
}

fn encode_zstd(
    zstd: &mut raw::Encoder<'_>,
    input: &[u8],
    flush: Flush,
    output: &mut Vec<u8>,
) -> io::Result<()> {
    let mut input = InBuffer::around(input);
    loop {
        output.reserve(ROOM);
        let written = output.len();
        let mut output = OutBuffer::around_pos(&mut *output, written);
        let is_done = match flush {
            _ if input.pos() < input.src.len() => {
                zstd.run(&mut input, &mut output).map(|_| false)?
            }
            Flush::No => true,
            Flush::Now => zstd.flush(&mut output)? == 0,
            Flush::Finish => zstd.finish(&mut output, false)? == 0,
        };
        if is_done {
            return Ok(());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    /// What `bytes` hold so far, and whether they are a whole stream.
    fn decode(coding: Coding, bytes: &[u8]) -> (Vec<u8>, bool) {
        let mut plain = Vec::new();
        let result = match coding {
            Coding::Gzip => flate2::read::GzDecoder::new(bytes).read_to_end(&mut plain),
            Coding::Zstd => zstd::Decoder::new(bytes).unwrap().read_to_end(&mut plain),
        };
        (plain, result.is_ok())
    }

    #[test]
    fn any_pieces_and_flushes_decode_to_the_input_also_after_reuse() {
        for seed in 0..60 {
            let (mut random, coding) = (
                fastrand::Rng::with_seed(seed),
                Coding::ALL[seed as usize % 2],
            );
            let mut encoder = Encoder::new(coding).unwrap();
            let (mut plain, mut output) = (Vec::new(), Vec::new());
            let alphabet = [0, 3, 255][random.usize(..3)];
            for left in (0..random.usize(1..6)).rev() {
                let length = [0, 1, random.usize(..70_000)][random.usize(..3)];
                let piece = Vec::from_iter((0..length).map(|_| random.u8(..=alphabet)));
                // Some streams are left unfinished, for the next to begin after.
                let flush = match left == 0 && seed % 5 != 0 {
                    true => Flush::Finish,
                    false => [Flush::No, Flush::Now][random.usize(..2)],
                };
                encoder.encode(&piece, flush, &mut output).unwrap();
                plain.extend(piece);
                if flush == Flush::Finish || flush == Flush::Now && !plain.is_empty() {
                    let (decoded, is_whole) = decode(coding, &output);
                    assert!(
                        decoded == plain && is_whole == (flush == Flush::Finish),
                        "{seed}"
                    );
                }
            }
        }
    }

    #[test]
    fn live_and_spare_encoders_are_bounded() {
        let mut live = Vec::from_iter((0..1000).map_while(|_| Encoder::new(Coding::Zstd)));
        assert_eq!(live.len(), MAX_LIVE);
        live.pop();
        assert!(Encoder::new(Coding::Gzip).is_some());
        live.clear();
        assert_eq!(
            SPARE.with_borrow(|spare| spare.each_ref().map(Vec::len)),
            [1, MAX_SPARE]
        );
    }
}
