//! How much of its requests' bodies an HTTP/2 or HTTP/3 client may send ahead.

use crate::proxy::stream::http2::STREAM_WINDOW;

/// What the windows of a connection's streams add up to, down to [`MIN_STREAM_WINDOW`] for each.
const ALL_WINDOWS: u32 = 32 << 20;
/// HTTP/2's default, which a client may use before it has our SETTINGS.
const MIN_STREAM_WINDOW: u32 = 65_535;

pub fn stream_window(max_streams: u32) -> u32 {
    (ALL_WINDOWS / max_streams).clamp(MIN_STREAM_WINDOW, STREAM_WINDOW)
}
