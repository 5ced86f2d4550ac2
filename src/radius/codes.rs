//! The numbers that RADIUS itself needs. Attributes that translate as they are have theirs in
//! `dictionaries/`.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code(pub u8);

impl Code {
    pub const ACCESS_REQUEST: Self = Self(1);
    pub const ACCESS_ACCEPT: Self = Self(2);
    pub const ACCESS_REJECT: Self = Self(3);
    pub const ACCOUNTING_REQUEST: Self = Self(4);
    pub const ACCOUNTING_RESPONSE: Self = Self(5);
    pub const ACCESS_CHALLENGE: Self = Self(11);
    pub const STATUS_SERVER: Self = Self(12);
    pub const DISCONNECT_REQUEST: Self = Self(40);
    pub const DISCONNECT_ACK: Self = Self(41);
    pub const DISCONNECT_NAK: Self = Self(42);
    pub const COA_REQUEST: Self = Self(43);
    pub const COA_ACK: Self = Self(44);
    pub const COA_NAK: Self = Self(45);

    /// Whether a request's authenticator is random, and not a digest of the request.
    pub fn has_random_authenticator(self) -> bool {
        matches!(self, Self::ACCESS_REQUEST | Self::STATUS_SERVER)
    }

    pub fn is_request(self) -> bool {
        self.has_random_authenticator() || self == Self::ACCOUNTING_REQUEST || self.is_dynamic()
    }

    pub fn is_known(self) -> bool {
        matches!(self.0, 1..=5 | 11 | 12 | 40..=45)
    }

    pub fn is_refusal(self) -> bool {
        matches!(self, Self::ACCESS_REJECT | Self::DISCONNECT_NAK | Self::COA_NAK)
    }

    /// Whether it is a request of RFC 5176.
    pub fn is_dynamic(self) -> bool {
        matches!(self, Self::DISCONNECT_REQUEST | Self::COA_REQUEST)
    }

    /// For a request of RFC 5176.
    pub fn ack(self) -> Self {
        Self(self.0 + 1)
    }

    /// For a request of RFC 5176.
    pub fn nak(self) -> Self {
        Self(self.0 + 2)
    }

    pub fn answers(self, request: Self) -> bool {
        match request {
            Self::ACCESS_REQUEST => {
                matches!(self, Self::ACCESS_ACCEPT | Self::ACCESS_REJECT | Self::ACCESS_CHALLENGE)
            }
            Self::ACCOUNTING_REQUEST => self == Self::ACCOUNTING_RESPONSE,
            // RFC 5997 section 4.1: any sign of life will do.
            Self::STATUS_SERVER => {
                matches!(
                    self,
                    Self::ACCESS_ACCEPT | Self::ACCESS_REJECT | Self::ACCOUNTING_RESPONSE
                )
            }
            _ => request.is_dynamic() && (self == request.ack() || self == request.nak()),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::ACCESS_REQUEST => "Access-Request",
            Self::ACCESS_ACCEPT => "Access-Accept",
            Self::ACCESS_REJECT => "Access-Reject",
            Self::ACCOUNTING_REQUEST => "Accounting-Request",
            Self::ACCOUNTING_RESPONSE => "Accounting-Response",
            Self::ACCESS_CHALLENGE => "Access-Challenge",
            Self::STATUS_SERVER => "Status-Server",
            Self::DISCONNECT_REQUEST => "Disconnect-Request",
            Self::DISCONNECT_ACK => "Disconnect-ACK",
            Self::DISCONNECT_NAK => "Disconnect-NAK",
            Self::COA_REQUEST => "CoA-Request",
            Self::COA_ACK => "CoA-ACK",
            Self::COA_NAK => "CoA-NAK",
            _ => "packet of an unknown code",
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

pub(crate) mod attribute {
    pub const USER_NAME: u8 = 1;
    pub const USER_PASSWORD: u8 = 2;
    pub const CHAP_PASSWORD: u8 = 3;
    pub const NAS_IP_ADDRESS: u8 = 4;
    pub const NAS_PORT: u8 = 5;
    pub const SERVICE_TYPE: u8 = 6;
    pub const FRAMED_IP_ADDRESS: u8 = 8;
    pub const FILTER_ID: u8 = 11;
    pub const REPLY_MESSAGE: u8 = 18;
    pub const STATE: u8 = 24;
    pub const CLASS: u8 = 25;
    pub const VENDOR_SPECIFIC: u8 = 26;
    pub const SESSION_TIMEOUT: u8 = 27;
    pub const IDLE_TIMEOUT: u8 = 28;
    pub const TERMINATION_ACTION: u8 = 29;
    pub const CALLED_STATION_ID: u8 = 30;
    pub const CALLING_STATION_ID: u8 = 31;
    pub const NAS_IDENTIFIER: u8 = 32;
    pub const PROXY_STATE: u8 = 33;
    pub const ACCT_STATUS_TYPE: u8 = 40;
    pub const ACCT_DELAY_TIME: u8 = 41;
    pub const ACCT_INPUT_OCTETS: u8 = 42;
    pub const ACCT_OUTPUT_OCTETS: u8 = 43;
    pub const ACCT_SESSION_ID: u8 = 44;
    pub const ACCT_SESSION_TIME: u8 = 46;
    pub const ACCT_INPUT_PACKETS: u8 = 47;
    pub const ACCT_OUTPUT_PACKETS: u8 = 48;
    pub const ACCT_TERMINATE_CAUSE: u8 = 49;
    pub const ACCT_MULTI_SESSION_ID: u8 = 50;
    pub const ACCT_INPUT_GIGAWORDS: u8 = 52;
    pub const ACCT_OUTPUT_GIGAWORDS: u8 = 53;
    pub const EVENT_TIMESTAMP: u8 = 55;
    pub const EGRESS_VLAN_ID: u8 = 56;
    pub const INGRESS_FILTERS: u8 = 57;
    pub const EGRESS_VLAN_NAME: u8 = 58;
    pub const CHAP_CHALLENGE: u8 = 60;
    pub const TUNNEL_PASSWORD: u8 = 69;
    pub const PASSWORD_RETRY: u8 = 75;
    pub const CONNECT_INFO: u8 = 77;
    pub const EAP_MESSAGE: u8 = 79;
    pub const MESSAGE_AUTHENTICATOR: u8 = 80;
    pub const ACCT_INTERIM_INTERVAL: u8 = 85;
    pub const NAS_PORT_ID: u8 = 87;
    pub const CHARGEABLE_USER_IDENTITY: u8 = 89;
    pub const NAS_FILTER_RULE: u8 = 92;
    pub const NAS_IPV6_ADDRESS: u8 = 95;
    pub const FRAMED_INTERFACE_ID: u8 = 96;
    pub const FRAMED_IPV6_PREFIX: u8 = 97;
    pub const ERROR_CAUSE: u8 = 101;
    pub const EAP_KEY_NAME: u8 = 102;
    pub const OPERATOR_NAME: u8 = 126;
    /// From here on, a number is experimental, private or an extended type (RFC 6929).
    pub const FIRST_UNASSIGNED: u8 = 192;

    /// What names a NAS.
    pub const OF_NAS: [u8; 3] = [NAS_IP_ADDRESS, NAS_IPV6_ADDRESS, NAS_IDENTIFIER];
}

/// Acct-Status-Type: RFC 2866 section 5.1.
pub(crate) mod status {
    pub const START: u32 = 1;
    pub const STOP: u32 = 2;
    pub const INTERIM_UPDATE: u32 = 3;
    pub const ACCOUNTING_ON: u32 = 7;
    pub const ACCOUNTING_OFF: u32 = 8;
}

/// Error-Cause: RFC 5176 section 3.5.
pub(crate) mod cause {
    pub const INVALID_EAP_PACKET: u32 = 202;
    pub const UNSUPPORTED_ATTRIBUTE: u32 = 401;
    pub const MISSING_ATTRIBUTE: u32 = 402;
    pub const NAS_MISMATCH: u32 = 403;
    pub const UNSUPPORTED_SERVICE: u32 = 405;
    pub const UNSUPPORTED_EXTENSION: u32 = 406;
    pub const INVALID_ATTRIBUTE_VALUE: u32 = 407;
    pub const SESSION_CONTEXT_NOT_FOUND: u32 = 503;
    pub const OTHER_PROXY_ERROR: u32 = 505;
    pub const RESOURCES_UNAVAILABLE: u32 = 506;
    pub const REQUEST_INITIATED: u32 = 507;
    pub const MULTIPLE_SESSIONS: u32 = 508;
}

/// The value of Termination-Action that asks for a new Access-Request.
pub(crate) const RADIUS_REQUEST: u32 = 1;

/// Of Acct-Interim-Interval: RFC 2869 section 5.16.
pub(crate) const LEAST_INTERIM: u32 = 60;
