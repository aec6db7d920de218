//! A TCP relay that makes a store on this machine seem further away, by holding back each of its replies.
//!
//! The relay uses threads, because the timers of `tokio` tick only once a millisecond.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

/// How many chunks of replies may be held back on one connection.
const HELD_CHUNKS: usize = 1024;

/// Relays connections to `port` on loopback until the process ends, and adds `delay` to each round trip. Returns
/// the relay's own port.
pub fn start_relay(port: u16, delay: Duration) -> io::Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let own_port = listener.local_addr()?.port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            thread::spawn(move || relay(&client, port, delay));
        }
    });
    Ok(own_port)
}

fn relay(client: &TcpStream, port: u16, delay: Duration) -> io::Result<()> {
    let server = &TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (hold, held) = mpsc::sync_channel::<(Instant, Vec<u8>)>(HELD_CHUNKS);
    thread::scope(|scope| {
        scope.spawn(move || {
            for_each_chunk(client, |request| (&*server).write_all(request).is_ok());
            let _ = server.shutdown(Shutdown::Both);
        });
        scope.spawn(move || {
            for_each_chunk(server, |reply| {
                hold.send((Instant::now() + delay, reply.to_vec())).is_ok()
            });
        });
        let sent = held.into_iter().try_for_each(|(due, reply)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            (&*client).write_all(&reply)
        });
        sent.and(client.shutdown(Shutdown::Both))
    })
}

/// Gives `take` what arrives, until the connection ends or `take` returns false.
fn for_each_chunk(mut from: &TcpStream, mut take: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(bytes @ 1..) = from.read(&mut buffer)
        && take(&buffer[..bytes])
    {}
}
