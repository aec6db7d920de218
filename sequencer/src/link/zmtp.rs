//! The part of ZMTP 3.0, ZeroMQ's wire protocol, that the link uses: a greeting, one handshake command, and then
//! messages of one frame each.

use ordino_format::limits::MESSAGE_BYTES;

use super::seal::Port;

/// The length of the greeting, which comes before any frame.
const GREETING: usize = 64;
/// The largest frame of a handshake or a subscription.
const SMALL_FRAME: u64 = 1024;
/// The flag of a frame whose length takes 8 bytes instead of 1.
const LONG: u8 = 0b010;
/// The flag of a frame that is a command, and not a message.
const COMMAND: u8 = 0b100;

/// The kind of socket at the other end of a connection.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Peer {
    Push,
    Pull,
    Pub,
    Sub,
}

impl Peer {
    pub(super) fn port(self) -> Port {
        match self {
            Self::Push | Self::Pull => Port::Requests,
            Self::Pub | Self::Sub => Port::Publications,
        }
    }
}

/// What a node sends first on a connection to `port`: the greeting, the handshake of a PUSH or a SUB socket, and
/// for SUB a subscription to everything.
pub(super) fn introduction(port: Port) -> Vec<u8> {
    let (socket, subscription): (&[u8], &[u8]) = match port {
        Port::Requests => (b"PUSH", &[]),
        Port::Publications => (b"SUB", &[0, 1, 1]),
    };
    let mut greeting = b"\xff\0\0\0\0\0\0\0\0\x7f\x03\x00NULL".to_vec();
    greeting.resize(GREETING, 0);
    let ready =
        [b"\x05READY\x0bSocket-Type", &(socket.len() as u32).to_be_bytes()[..], socket].concat();
    [&greeting, &[COMMAND, ready.len() as u8][..], &ready, subscription].concat()
}

/// The frame that carries `message`.
pub(super) fn frame(message: &[u8]) -> Vec<u8> {
    match u8::try_from(message.len()) {
        Ok(length) => [&[0, length], message].concat(),
        Err(_) => [&[LONG], &(message.len() as u64).to_be_bytes()[..], message].concat(),
    }
}

/// Whether the proxy accepts these chunks from a PUSH peer.
pub fn passes_the_proxy<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> bool {
    let mut frames = Frames::new(Peer::Push);
    chunks.into_iter().all(|chunk| frames.read(chunk, |_, _| {}).is_ok())
}

/// Follows the framing of what a peer sends: a flags byte, a length of 1 or 8 bytes, and a body.
pub(super) struct Frames {
    kind: Peer,
    /// The bytes left of the greeting, or of a body.
    skip: u64,
    /// Whether those bytes are the body of a message.
    is_in_message: bool,
    header: Vec<u8>,
    count: u64,
}

impl Frames {
    pub(super) fn new(kind: Peer) -> Self {
        Self { kind, skip: GREETING as u64, is_in_message: false, header: Vec::new(), count: 0 }
    }

    /// The number of frames that this kind of peer sends in all: a handshake, and for SUB a subscription.
    /// `None` means no limit.
    fn expected(&self) -> Option<u64> {
        match self.kind {
            Peer::Pull => Some(1),
            Peer::Sub => Some(2),
            Peer::Push | Peer::Pub => None,
        }
    }

    pub(super) fn has_said_all(&self) -> bool {
        self.expected() == Some(self.count) && self.skip == 0
    }

    /// Checks the next bytes of the stream. Gives `take` each part of a message that they hold, and whether the
    /// part ends its message.
    pub(super) fn read(
        &mut self,
        mut bytes: &[u8],
        mut take: impl FnMut(&[u8], bool),
    ) -> Result<(), &'static str> {
        loop {
            let skipped = self.skip.min(bytes.len() as u64);
            self.skip -= skipped;
            if self.is_in_message {
                take(&bytes[..skipped as usize], self.skip == 0);
                self.is_in_message = self.skip > 0;
            }
            let Some((&byte, rest)) = bytes[skipped as usize..].split_first() else {
                return Ok(());
            };
            bytes = rest;
            self.header.push(byte);

            let flags = self.header[0];
            // The handshake is the only command, and no message has a second frame.
            if flags & !LONG != if self.count == 0 { COMMAND } else { 0 } || self.has_said_all() {
                return Err("it does not speak Ordino's link protocol");
            }
            if self.header.len() == if flags & LONG == 0 { 2 } else { 9 } {
                self.skip = self
                    .header
                    .drain(..)
                    .skip(1)
                    .fold(0, |length, byte| length << 8 | u64::from(byte));
                self.is_in_message = self.count > 0 && self.expected().is_none();
                if self.skip > if self.is_in_message { MESSAGE_BYTES as u64 } else { SMALL_FRAME } {
                    return Err("it declared a frame past the size limit");
                }
                self.count += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the handshake and then `rest`, cut into chunks of every size.
    fn passes(kind: Peer, rest: &[u8]) -> bool {
        let stream = [&[0xff; 64][..], &[0b100, 3, 7, 7, 7], rest].concat();
        let verdicts: Vec<_> = (1..=stream.len())
            .map(|size| {
                let mut frames = Frames::new(kind);
                stream.chunks(size).all(|chunk| frames.read(chunk, |_, _| {}).is_ok())
            })
            .collect();
        assert!(verdicts.iter().all(|verdict| *verdict == verdicts[0]));
        verdicts[0]
    }

    fn long(length: usize) -> Vec<u8> {
        [&[0b010][..], &(length as u64).to_be_bytes()].concat()
    }

    #[test]
    fn only_single_frames_within_the_limit_pass() {
        assert!(passes(
            Peer::Push,
            &[&[0, 0, 0, 2, 0xff, 0xff][..], &long(MESSAGE_BYTES)].concat()
        ));
        assert!(!passes(Peer::Push, &long(MESSAGE_BYTES + 1)));
        assert!(!passes(Peer::Pub, &long(usize::MAX)));
        assert!(!passes(Peer::Push, &[0b001, 0]));
        assert!(!passes(Peer::Push, &[0b100, 0]));
    }

    #[test]
    fn a_listener_gets_to_say_little() {
        assert!(passes(Peer::Sub, &[0, 1, 1]));
        assert!(!passes(Peer::Sub, &[0, 1, 1, 0, 1, 1]));
        assert!(!passes(Peer::Sub, &long(2000)));
        assert!(!passes(Peer::Pull, &[0, 0]));
    }

    #[test]
    fn messages_come_out_whole_however_the_stream_is_cut() {
        let sent = [vec![1; 255], Vec::new(), vec![2; 256]];
        let mut stream = introduction(Port::Requests);
        stream.extend(sent.iter().flat_map(|message| frame(message)));
        for size in 1..=stream.len() {
            let (mut frames, mut received) = (Frames::new(Peer::Push), vec![Vec::<u8>::new()]);
            for chunk in stream.chunks(size) {
                let take = |part: &[u8], is_last: bool| {
                    received.last_mut().unwrap().extend(part);
                    received.extend(is_last.then(Vec::new));
                };
                frames.read(chunk, take).unwrap();
            }
            assert_eq!(received.split_last().unwrap().1, sent);
        }
    }
}
