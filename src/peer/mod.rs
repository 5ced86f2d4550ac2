//! Peers and their connections: RFC 6733 section 5 and RFC 3539.
//!
//! Apart from [`direct`], nothing here touches a socket or reads a clock. Bytes, connection
//! events and the time go in; bytes to send and connections to dial come out.

mod admission;
mod capabilities;
pub(crate) mod direct;
mod discovered;
mod exchanges;
mod inband;
mod leaving;
mod link;
mod machine;
mod restarts;
mod roster;
mod settings;
mod status;
mod table;
mod tap;
mod transitions;
mod unnamed;
mod watchdog;

pub use capabilities::ApplicationId;
pub(crate) use capabilities::{Local, Remote, Security};
pub(crate) use discovered::Wanted;
pub(crate) use link::{LinkId, Links};
pub(crate) use restarts::StateListener;
pub(crate) use roster::Roster;
pub(crate) use settings::{Limits, MIN_WATCHDOG, MemberId, PeerSettings, Target, Timers};
pub(crate) use status::{PeerStatus, Traffic};
pub(crate) use table::{Dial, Peer, PeerId, Peers};
pub(crate) use tap::{Carried, Passing, Tap};

use crate::diameter::command;

/// Whether a command belongs to the connection itself, and so is never routed.
#[inline]
pub(crate) fn is_link_command(code: u32) -> bool {
    matches!(
        code,
        command::CAPABILITIES_EXCHANGE | command::DEVICE_WATCHDOG | command::DISCONNECT_PEER
    )
}
