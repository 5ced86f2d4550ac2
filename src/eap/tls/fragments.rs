//! TLS messages cut to the size of EAP packets, and joined again: RFC 5216 sections 2.1.5 and 3.

use crate::eap::packet::HEADER_LEN;

const HAS_LENGTH: u8 = 0x80;
const MORE: u8 = 0x40;
pub(super) const START: u8 = 0x20;
/// Of TTLS and PEAP, where we offer 0.
pub(super) const VERSION: u8 = 0x07;
const MAX_MESSAGE_LEN: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Fragments {
    incoming: Vec<u8>,
    announced: Option<usize>,
    outgoing: Vec<u8>,
    sent: usize,
}

pub(super) enum Received {
    /// It may be empty.
    Message(Vec<u8>),
    /// The Type-Data of the next request: an acknowledgement, or our next fragment.
    Reply(Vec<u8>),
}

impl Fragments {
    pub fn receive(&mut self, data: &[u8], mtu: usize) -> Result<Received, String> {
        let (flags, mut data) = data.split_first().ok_or("the packet has no TLS flags")?;
        if flags & HAS_LENGTH != 0 {
            let (length, rest) = data.split_first_chunk().ok_or("the TLS length is cut short")?;
            // Later fragments may repeat it, and an acknowledgement may give 0.
            self.announced.get_or_insert(u32::from_be_bytes(*length) as usize);
            data = rest;
        }
        let has_more = flags & MORE != 0;
        if !self.outgoing.is_empty() {
            self.announced = None;
            return match data.is_empty() && !has_more {
                true => Ok(Received::Reply(self.next(mtu))),
                false => Err("the peer sent data before it had all our fragments".to_owned()),
            };
        }
        let length = self.incoming.len() + data.len();
        match self.announced {
            announced if announced.unwrap_or(length) > MAX_MESSAGE_LEN => {
                return Err(format!("the TLS message is longer than {MAX_MESSAGE_LEN} bytes"));
            }
            Some(announced) if length > announced || length < announced && !has_more => {
                return Err(format!("a TLS message of {announced} bytes came with {length}"));
            }
            _ if has_more && data.is_empty() => return Err("a TLS fragment is empty".to_owned()),
            _ => self.incoming.extend_from_slice(data),
        }
        if has_more {
            return Ok(Received::Reply(vec![0]));
        }
        self.announced = None;
        Ok(Received::Message(std::mem::take(&mut self.incoming)))
    }

    /// Returns the Type-Data of its first packet.
    pub fn send(&mut self, message: Vec<u8>, mtu: usize) -> Vec<u8> {
        (self.outgoing, self.sent) = (message, 0);
        self.next(mtu)
    }

    fn next(&mut self, mtu: usize) -> Vec<u8> {
        let (left, room) = (&self.outgoing[self.sent..], mtu - HEADER_LEN);
        let mut data = match left.len() < room {
            true => vec![0],
            false if self.sent > 0 => vec![MORE],
            false => [&[HAS_LENGTH | MORE][..], &(left.len() as u32).to_be_bytes()].concat(),
        };
        let taken = left.len().min(room - data.len());
        data.extend_from_slice(&left[..taken]);
        self.sent += taken;
        if self.sent == self.outgoing.len() {
            self.outgoing = Vec::new();
        }
        data
    }
}

#[test]
fn a_message_of_any_length_arrives_whole_in_packets_that_fit() {
    const MTU: usize = 60;
    for length in 0..200 {
        let (mut sender, mut receiver) = (Fragments::default(), Fragments::default());
        let message: Vec<u8> = (0..length).collect();
        let mut data = sender.send(message.clone(), MTU);
        let arrived = loop {
            assert!(HEADER_LEN + data.len() <= MTU);
            match receiver.receive(&data, MTU).unwrap() {
                Received::Message(whole) => break whole,
                Received::Reply(acknowledgement) => match sender.receive(&acknowledgement, MTU) {
                    Ok(Received::Reply(next)) => data = next,
                    _ => panic!("the sender has stopped"),
                },
            }
        };
        assert_eq!(arrived, message);
    }
}
