//! The peer state machine of RFC 6733 section 5.6, row for row.
//!
//! The rows that keep an open state (messages, DWR, DWA) need no entry here.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Closed,
    WaitConnAck,
    WaitICea,
    WaitConnAckElect,
    WaitReturns,
    ROpen,
    IOpen,
    Closing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Start,
    RConnCer,
    IRcvConnAck,
    IRcvConnNack,
    IRcvCea,
    /// Also I-Rcv-Non-CEA and a CEA that reports failure, since each ends that connection.
    IPeerDisc,
    RPeerDisc,
    WinElection,
    RcvDpr,
    RcvDpa,
    Timeout,
    Stop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    ISndConnReq,
    ISndCer,
    IDisc,
    RAccept,
    RReject,
    RSndCea,
    RDisc,
    Elect,
    SndDpr,
    SndDpa,
}

impl State {
    /// `None` where the event means nothing in this state. Error and Cleanup are written
    /// as IDisc and RDisc; Process-CER and Process-CEA happen before the event is raised.
    pub fn on(self, event: Event) -> Option<(&'static [Action], State)> {
        use {Action::*, Event::*, State::*};

        Some(match (self, event) {
            (Closed, Start) => (&[ISndConnReq], WaitConnAck),
            (Closed, RConnCer) => (&[RAccept, RSndCea], ROpen),

            (WaitConnAck, IRcvConnAck) => (&[ISndCer], WaitICea),
            (WaitConnAck, IRcvConnNack) => (&[IDisc], Closed),
            (WaitConnAck, RConnCer) => (&[RAccept], WaitConnAckElect),

            (WaitICea, IRcvCea) => (&[], IOpen),
            (WaitICea, RConnCer) => (&[RAccept, Elect], WaitReturns),
            (WaitICea, IPeerDisc) => (&[IDisc], Closed),

            (WaitConnAckElect, IRcvConnAck) => (&[ISndCer, Elect], WaitReturns),
            (WaitConnAckElect, IRcvConnNack) => (&[IDisc, RSndCea], ROpen),
            (WaitConnAckElect, RPeerDisc) => (&[RDisc], WaitConnAck),

            (WaitReturns, WinElection | IPeerDisc) => (&[IDisc, RSndCea], ROpen),
            (WaitReturns, IRcvCea) => (&[RDisc], IOpen),
            (WaitReturns, RPeerDisc) => (&[RDisc], WaitICea),

            (WaitConnAckElect | WaitReturns | ROpen | IOpen, RConnCer) => (&[RReject], self),

            (ROpen | IOpen, Stop) => (&[SndDpr], Closing),
            (ROpen | IOpen, RcvDpr) => (&[SndDpa], Closing),
            (ROpen, RPeerDisc) => (&[RDisc], Closed),
            (IOpen, IPeerDisc) => (&[IDisc], Closed),

            (Closing, RcvDpa | IPeerDisc | RPeerDisc) => (&[IDisc, RDisc], Closed),

            // Beyond the table: DPRs that cross, and a peer that is back before we saw it leave.
            (Closing, RcvDpr) => (&[SndDpa], Closing),
            (Closing, RConnCer) => (&[IDisc, RDisc, RAccept, RSndCea], ROpen),

            // In an open state, Timeout is the watchdog giving up.
            (Closed, Timeout | Stop) | (Closing, Stop) => return None,
            (_, Timeout | Stop) => (&[IDisc, RDisc], Closed),
            _ => return None,
        })
    }

    pub fn is_open(self) -> bool {
        matches!(self, Self::ROpen | Self::IOpen)
    }
}
