//! The framing and the basic values of the protocol of MySQL and MariaDB.

use super::session::{Session, server_error};
use crate::check::{
    reply::quote,
    verdict::{Step, Verdict},
};

pub const OK: u8 = 0x00;
/// Ends a list of columns or rows. In a login, it asks for another method.
pub const EOF: u8 = 0xfe;
const ERROR: u8 = 0xff;

pub struct Packets {
    pub session: Session,
    /// The number of the next packet of this exchange.
    pub sequence: u8,
}

impl Packets {
    pub async fn send(&mut self, payload: &[u8]) -> Step<()> {
        let packet = frame(self.sequence, payload);
        self.sequence = self.sequence.wrapping_add(1);
        self.session.send(&packet).await
    }

    /// An error packet becomes the failure.
    pub async fn receive(&mut self) -> Step<Vec<u8>> {
        let header @ [low, middle, high, sequence] = self.session.array().await?;
        // A server that is stopping may send its error with number 0 at any time.
        if sequence != self.sequence && sequence != 0 {
            return Err(not_mysql(&header));
        }
        self.sequence = sequence.wrapping_add(1);
        let payload = self
            .session
            .bytes(u32::from_le_bytes([low, middle, high, 0]) as usize)
            .await?;
        match &payload[..] {
            [ERROR, low, high, rest @ ..] => {
                // The SQL state, where there is one, is "#" and five characters.
                let message = rest
                    .strip_prefix(b"#")
                    .and_then(|rest| rest.get(5..))
                    .unwrap_or(rest);
                let code = format!("ERROR {}: ", u16::from_le_bytes([*low, *high]));
                Err(server_error(&[code.as_bytes(), message].concat()))
            }
            [] | [ERROR, ..] => Err(not_mysql(&payload)),
            _ => Ok(payload),
        }
    }
}

pub fn frame(sequence: u8, payload: &[u8]) -> Vec<u8> {
    [
        &(payload.len() as u32).to_le_bytes()[..3],
        &[sequence],
        payload,
    ]
    .concat()
}

pub fn not_mysql(bytes: &[u8]) -> Verdict {
    Verdict::fail(format!("the reply is not MySQL's: {}", quote(bytes)))
}

/// Takes a length-encoded integer from the front.
pub fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let size = match *bytes.split_off_first()? {
        small @ ..=0xfa => return Some(small.into()),
        0xfc => 2,
        0xfd => 3,
        0xfe => 8,
        _ => return None,
    };
    let digits = bytes.split_off(..size)?.iter().rev();
    usize::try_from(digits.fold(0, |number, &digit| number << 8 | u64::from(digit))).ok()
}

/// Takes what comes before a NUL or the end, and the NUL.
pub fn take_string<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let mut parts = bytes.splitn(2, |&byte| byte == 0);
    let string = parts.next().unwrap_or_default();
    *bytes = parts.next().unwrap_or_default();
    string
}
