//! Authenticates and encrypts one TCP connection of the link, under the cluster key.
//!
//! It is the Noise handshake `NNpsk0`, and then records: a length of 2 bytes, and that many bytes of
//! AES-256-GCM. Each connection has keys of its own, and a record's nonce is its place in the stream. So
//! a record that is forged, changed, repeated, out of order or from another connection fails to open,
//! and that ends the connection.
//!
//! An attacker could replay a node's first handshake message. So after the handshake the node sends an
//! empty record, and the sequencer accepts the node only when that record opens.

use std::io;
use std::sync::Arc;

use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use snow::{Builder, HandshakeState, StatelessTransportState};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::watch;

const PROTOCOL: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
/// The length of the authentication tag on a record or a handshake message.
const TAG_BYTES: usize = 16;
/// Either handshake message: a public key and a tag.
const HANDSHAKE_BYTES: usize = 32 + TAG_BYTES;
/// What one record can hold.
const PLAIN_BYTES: usize = u16::MAX as usize - TAG_BYTES;

/// The cluster key, which is known to whoever can read the cluster's repository.
pub type Key = [u8; 32];

/// Holds the key that a sequencer's ports require. The key is set separately, because the ports are bound
/// before the repository is read, and an emptied repository gets a new key.
#[derive(Clone, Default)]
pub struct Keyring(watch::Sender<Option<Key>>);

impl Keyring {
    /// Asks for `key` from now on, and ends the connections that were made under another.
    pub fn set(&self, key: Key) {
        self.0.send_if_modified(|held| held.replace(key) != Some(key));
    }

    pub(super) fn get(&self) -> Option<Key> {
        *self.0.borrow()
    }

    /// Completes once the key is no longer `key`.
    pub(super) async fn replaced(&self, key: Key) {
        let _ = self.0.subscribe().wait_for(|held| *held != Some(key)).await;
    }
}

/// Which of a sequencer's ports a connection is for. A handshake for one port fails on the other port.
#[derive(Clone, Copy)]
pub enum Port {
    /// Where nodes push.
    Requests,
    /// Where they subscribe.
    Publications,
}

/// Both directions of a connection whose peer has proved that it holds the key.
pub struct Sealed<R, W> {
    /// From the peer.
    pub from: Opener<R>,
    /// To the peer.
    pub to: Sealer<W>,
}

impl<R: AsyncRead + Unpin, W: AsyncWrite + Unpin> Sealed<R, W> {
    /// A node's side of the handshake.
    pub async fn connect((mut from, mut to): (R, W), key: &Key, port: Port) -> io::Result<Self> {
        let mut handshake = start(key, port, Builder::build_initiator)?;
        send_handshake(&mut handshake, &mut to).await?;
        read_handshake(&mut handshake, &mut from).await?;
        let mut sealed = Self::new(handshake, from, to)?;
        sealed.to.write_record(&[]).await.map(|()| sealed)
    }

    /// A sequencer's side.
    pub async fn accept((mut from, mut to): (R, W), key: &Key, port: Port) -> io::Result<Self> {
        let mut handshake = start(key, port, Builder::build_responder)?;
        read_handshake(&mut handshake, &mut from).await?;
        send_handshake(&mut handshake, &mut to).await?;
        let mut sealed = Self::new(handshake, from, to)?;
        match sealed.from.read().await? {
            Some([]) => Ok(sealed),
            _ => Err(wrong_key()),
        }
    }

    fn new(handshake: HandshakeState, from: R, to: W) -> io::Result<Self> {
        let keys = Arc::new(handshake.into_stateless_transport_mode().map_err(unusable)?);
        let from = BufReader::new(from);
        let (record, plain) = Default::default();
        Ok(Self {
            from: Opener { from, keys: Arc::clone(&keys), nonce: 0, record, plain },
            to: Sealer { to, keys, nonce: 0, record: Vec::new() },
        })
    }
}

fn start<'a>(
    key: &'a Key,
    port: Port,
    build: fn(Builder<'a>) -> Result<HandshakeState, snow::Error>,
) -> io::Result<HandshakeState> {
    let prologue: &[u8] = match port {
        Port::Requests => b"ordino link 1: requests",
        Port::Publications => b"ordino link 1: publications",
    };
    // `ring` provides every primitive except the key exchange.
    let primitives = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
    let builder = Builder::with_resolver(PROTOCOL.parse().map_err(unusable)?, Box::new(primitives));
    builder.prologue(prologue).and_then(|it| it.psk(0, key)).and_then(build).map_err(unusable)
}

async fn send_handshake(
    handshake: &mut HandshakeState,
    to: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    // `snow` wants room for a tag more than it writes.
    let mut message = [0; HANDSHAKE_BYTES + TAG_BYTES];
    let length = handshake.write_message(&[], &mut message).map_err(unusable)?;
    to.write_all(&message[..length]).await
}

async fn read_handshake(
    handshake: &mut HandshakeState,
    from: &mut (impl AsyncRead + Unpin),
) -> io::Result<()> {
    let mut message = [0; HANDSHAKE_BYTES];
    from.read_exact(&mut message).await.map_err(|_| wrong_key())?;
    handshake.read_message(&message, &mut []).map(drop).map_err(|_| wrong_key())
}

fn wrong_key() -> io::Error {
    refusal("it has not shown this cluster's key: it is another cluster's, or an older release")
}

fn unusable(error: snow::Error) -> io::Error {
    io::Error::other(format!("cannot seal the link: {error}"))
}

/// The error for a peer that has broken the protocol.
pub(super) fn refusal(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// Reads records.
pub struct Opener<R> {
    from: BufReader<R>,
    keys: Arc<StatelessTransportState>,
    nonce: u64,
    record: Vec<u8>,
    plain: Vec<u8>,
}

impl<R: AsyncRead + Unpin> Opener<R> {
    /// The next record's plaintext, or `None` at the end. Not cancel safe: if the future is dropped, drop
    /// this `Opener` too.
    pub async fn read(&mut self) -> io::Result<Option<&[u8]>> {
        let length = match self.from.read_u16().await {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            length => length?.into(),
        };
        self.record.resize(length, 0);
        self.plain.resize(length, 0);
        self.from.read_exact(&mut self.record).await?;
        let opened = self.keys.read_message(self.nonce, &self.record, &mut self.plain);
        let length = opened.map_err(|_| refusal("it sent a message that failed authentication"))?;
        self.nonce += 1;
        Ok(Some(&self.plain[..length]))
    }
}

/// Writes records.
pub struct Sealer<W> {
    to: W,
    keys: Arc<StatelessTransportState>,
    nonce: u64,
    record: Vec<u8>,
}

impl<W: AsyncWrite + Unpin> Sealer<W> {
    /// Sends `bytes`, in as many records as they take.
    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        for plain in bytes.chunks(PLAIN_BYTES) {
            self.write_record(plain).await?;
        }
        Ok(())
    }

    async fn write_record(&mut self, plain: &[u8]) -> io::Result<()> {
        let length = plain.len() + TAG_BYTES;
        self.record.resize(2 + length, 0);
        self.record[..2].copy_from_slice(&(length as u16).to_be_bytes());
        self.keys.write_message(self.nonce, plain, &mut self.record[2..]).map_err(unusable)?;
        // Advance the nonce first, because the write may be cancelled half-way. A nonce must never be used
        // twice.
        self.nonce += 1;
        self.to.write_all(&self.record).await
    }
}

#[cfg(test)]
pub(super) mod tests {
    use tokio::io::{DuplexStream, duplex};

    use super::*;

    type End = Sealed<DuplexStream, DuplexStream>;

    /// A node's end and a sequencer's, with room for `buffer` bytes between them.
    async fn handshake(buffer: usize, key: Key, port: Port) -> (io::Result<End>, io::Result<End>) {
        let ((up, upper), (down, lower)) = (duplex(buffer), duplex(buffer));
        tokio::join!(
            Sealed::connect((lower, up), &key, port),
            Sealed::accept((upper, down), &[1; 32], Port::Requests)
        )
    }

    pub(in crate::link) async fn pair(buffer: usize) -> (End, End) {
        let (node, sequencer) = handshake(buffer, [1; 32], Port::Requests).await;
        (node.unwrap(), sequencer.unwrap())
    }

    #[tokio::test]
    async fn bytes_of_any_length_arrive_and_cannot_be_read_on_the_way() {
        let (mut node, mut sequencer) = pair(1 << 20).await;
        let (sent, mut received) = (b"secret".repeat(30_000), Vec::new());
        node.to.write(&sent).await.unwrap();
        assert!(!node.to.record.windows(6).any(|six| six == b"secret"));
        drop(node);
        while let Some(bytes) = sequencer.from.read().await.unwrap() {
            received.extend_from_slice(bytes);
        }
        assert!(received == sent);
    }

    #[tokio::test]
    async fn another_key_or_the_other_port_gets_nowhere() {
        for (key, port) in [([2; 32], Port::Requests), ([1; 32], Port::Publications)] {
            let (node, sequencer) = handshake(1024, key, port).await;
            assert!(node.is_err() && sequencer.is_err());
        }
    }

    #[tokio::test]
    async fn a_record_opens_only_unchanged_in_its_own_place() {
        let (Sealed { to: mut elsewhere, .. }, _its_peer) = pair(1024).await;
        elsewhere.write(b"first").await.unwrap();
        elsewhere.write(b"other").await.unwrap();
        for case in ["repeated", "changed", "of another connection", "turned back"] {
            let (mut node, mut sequencer) = pair(1024).await;
            node.to.write(b"first").await.unwrap();
            let mut record = node.to.record.clone();
            match case {
                "changed" => record[3] ^= 1,
                "of another connection" => record.clone_from(&elsewhere.record),
                "turned back" => {
                    for _ in 0..3 {
                        sequencer.to.write(b"its own").await.unwrap();
                    }
                    record.clone_from(&sequencer.to.record);
                }
                _ => {}
            }
            node.to.to.write_all(&record).await.unwrap();
            assert_eq!(sequencer.from.read().await.unwrap().unwrap(), b"first");
            assert!(sequencer.from.read().await.is_err(), "{case}");
        }
    }
}
