//! The frames of a pcap or pcapng file.

use std::io::{self, Read};

use anyhow::{anyhow, bail};
use jiff::Timestamp;
use pcap_parser::{Block, OptionCode, PcapBlockOwned, PcapError};

use super::Decoder;
use crate::trace::Sink;

const BUFFER_SIZE: usize = if cfg!(fuzzing) { 8 << 10 } else { 1 << 20 };
/// A fuzzer would spend its time on growing the buffer for false lengths.
const MAX_BLOCK_SIZE: usize = 32 * BUFFER_SIZE;
const MAX_INTERFACES: usize = 1 << 16;
const DAMAGED: &str = "the file is damaged after this frame, and the rest cannot be found";

pub(crate) fn is_capture(start: &[u8]) -> bool {
    let Some(&magic) = start.first_chunk() else { return false };
    [u32::from_be_bytes(magic), u32::from_le_bytes(magic)]
        .iter()
        .any(|magic| matches!(magic, 0xa1b2_c3d4 | 0xa1b2_3c4d | 0xa1b2_cd34 | 0x0a0d_0d0a))
}

struct Interface {
    link_type: u16,
    units_in_second: u64,
    offset_seconds: i64,
}

impl Interface {
    fn time(&self, units: u128) -> Option<Timestamp> {
        let nanoseconds =
            units.checked_mul(1_000_000_000)?.checked_div(self.units_in_second.into())?;
        let nanoseconds =
            i128::try_from(nanoseconds).ok()? + i128::from(self.offset_seconds) * 1_000_000_000;
        Timestamp::new(
            (nanoseconds / 1_000_000_000).try_into().ok()?,
            (nanoseconds % 1_000_000_000) as i32,
        )
        .ok()
    }
}

/// Ends at a failure, and keeps it, since the parser would not say what it was.
struct Watched<'a, R>(R, &'a mut Option<io::Error>);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.0.read(buffer).unwrap_or_else(|error| (*self.1 = Some(error), 0).1))
    }
}

/// `start` is what has been read of `input`, and must hold the file's header.
pub(crate) fn read(
    start: &[u8],
    input: impl Read + Send,
    sink: &mut dyn Sink,
) -> anyhow::Result<()> {
    let (mut decoder, mut failure) = (Decoder::new(sink), None);
    let trouble = read_blocks(start.chain(Watched(input, &mut failure)), &mut decoder)?;
    if let Some(trouble) = failure
        .map(|error| format!("the file cannot be read to its end: {error}"))
        .or(trouble.map(String::from))
    {
        decoder.note(trouble);
    }
    decoder.finish()
}

/// Gives why it has ended early.
fn read_blocks(
    input: impl Read + Send,
    decoder: &mut Decoder<'_>,
) -> anyhow::Result<Option<&'static str>> {
    let mut reader = pcap_parser::create_reader(BUFFER_SIZE, input)
        .map_err(|_| anyhow!("its header is damaged or cut short"))?;
    let (mut interfaces, mut capacity) = (Vec::new(), BUFFER_SIZE);
    let is_pcapng = reader.data().starts_with(&[0x0a, 0x0d, 0x0d, 0x0a]);
    loop {
        // The parser takes 12 from a block's length without looking.
        let length = reader.data().get(4..8).filter(|_| is_pcapng);
        if matches!(length, Some([4..12, 0, 0, 0] | [0, 0, 0, 4..12])) {
            return Ok(Some(DAMAGED));
        }
        match reader.next() {
            Ok((length, block)) => {
                take(&block, &mut interfaces, decoder)?;
                reader.consume_noshift(length);
            }
            Err(PcapError::Eof) => return Ok(None),
            Err(PcapError::Incomplete(_)) => {
                reader.refill().map_err(|_| anyhow!("it cannot be read"))?
            }
            Err(PcapError::BufferTooSmall) if capacity < MAX_BLOCK_SIZE => {
                capacity *= 2;
                reader.grow(capacity);
            }
            Err(PcapError::UnexpectedEof) => {
                return Ok(Some("the file is cut short in the next frame"));
            }
            Err(_) => return Ok(Some(DAMAGED)),
        }
    }
}

fn take(
    block: &PcapBlockOwned<'_>,
    interfaces: &mut Vec<Interface>,
    decoder: &mut Decoder<'_>,
) -> anyhow::Result<()> {
    let (index, units, data, comment) = match block {
        PcapBlockOwned::LegacyHeader(header) => {
            let units_in_second =
                if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
            return {
                interfaces.push(Interface {
                    link_type: header.network.0 as u16,
                    units_in_second,
                    offset_seconds: 0,
                });
                Ok(())
            };
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => {
            return {
                interfaces.clear();
                Ok(())
            };
        }
        PcapBlockOwned::NG(Block::InterfaceDescription(_))
            if interfaces.len() == MAX_INTERFACES =>
        {
            bail!("it has more than {MAX_INTERFACES} interfaces")
        }
        PcapBlockOwned::NG(Block::InterfaceDescription(given)) => {
            let base: u64 = if given.if_tsresol & 0x80 == 0 { 10 } else { 2 };
            let units_in_second = base.checked_pow((given.if_tsresol & 0x7f).into()).unwrap_or(0);
            return {
                interfaces.push(Interface {
                    link_type: given.linktype.0 as u16,
                    units_in_second,
                    offset_seconds: given.if_tsoffset,
                });
                Ok(())
            };
        }
        PcapBlockOwned::Legacy(packet) => {
            let in_second = interfaces.first().map_or(0, |only| only.units_in_second);
            (
                0,
                Some(
                    u128::from(packet.ts_sec) * u128::from(in_second) + u128::from(packet.ts_usec),
                ),
                packet.data,
                None,
            )
        }
        PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
            let comment = packet.options.iter().find(|option| option.code == OptionCode::Comment);
            let comment = comment
                .and_then(|option| str::from_utf8(option.value.get(..option.len.into())?).ok());
            let data = packet.data.get(..packet.caplen as usize).unwrap_or(packet.data);
            (
                packet.if_id,
                Some(u128::from(packet.ts_high) << 32 | u128::from(packet.ts_low)),
                data,
                comment,
            )
        }
        PcapBlockOwned::NG(Block::SimplePacket(packet)) => (0, None, packet.data, None),
        PcapBlockOwned::NG(_) => return Ok(()),
    };
    decoder.outlet.frame = Some(decoder.outlet.frame.unwrap_or(0) + 1);
    let Some(interface) = interfaces.get(index as usize) else {
        return {
            decoder
                .note(format!("interface {index} is not described, so its frames cannot be read"));
            Ok(())
        };
    };
    decoder.outlet.time = units.and_then(|units| interface.time(units));
    decoder.link_layer(interface.link_type, data, comment)
}
