//! The Code of a Registration Reply.

macro_rules! codes {
    ($($name:ident = $code:literal, $meaning:literal;)* @others $($other:literal, $text:literal;)*) => {
        $(pub(crate) const $name: u8 = $code;)*

        pub(crate) fn meaning(code: u8) -> &'static str {
            match code {
                $($code => $meaning,)*
                $($other => $text,)*
                _ => "no reason that we know",
            }
        }
    };
}

codes! {
    ACCEPTED = 0, "accepted";
    FA_UNSPECIFIED = 64, "the foreign agent gives no reason";
    FA_PROHIBITED = 65, "administratively prohibited";
    FA_NO_RESOURCES = 66, "insufficient resources";
    FA_MOBILE_NODE_UNPROVED = 67, "the mobile node failed authentication at the foreign agent";
    FA_HOME_AGENT_UNPROVED = 68, "the home agent failed authentication";
    FA_LIFETIME_TOO_LONG = 69, "the lifetime is too long for the foreign agent";
    FA_BAD_REQUEST = 70, "the foreign agent finds the request poorly formed";
    FA_BAD_REPLY = 71, "the foreign agent finds the reply poorly formed";
    FA_BAD_CARE_OF = 77, "the care-of address is not the foreign agent's";
    FA_TIMEOUT = 78, "the registration timed out";
    FA_HOME_AGENT_UNREACHABLE = 88, "the home agent is unreachable";
    MISSING_NAI = 97, "the NAI is missing";
    MISSING_HOME_AGENT = 98, "the reply names no home agent";
    MISSING_HOME_ADDRESS = 99, "the reply has no home address";
    UNKNOWN_CHALLENGE = 104, "the challenge is unknown";
    MISSING_CHALLENGE = 105, "the challenge is missing";
    STALE_CHALLENGE = 106, "the challenge has been used";
    MISSING_MN_FA = 107, "the reply has no key for the foreign agent";
    FA_BAD_AAA_AUTH = 108, "the home server rejects the authenticator";
    HA_WRONG_CHALLENGE = 109, "the home agent returned another challenge";
    HA_UNSPECIFIED = 128, "the home agent gives no reason";
    HA_PROHIBITED = 129, "administratively prohibited at the home agent";
    HA_NO_RESOURCES = 130, "insufficient resources at the home agent";
    HA_MOBILE_NODE_UNPROVED = 131, "the mobile node failed authentication at the home agent";
    HA_FOREIGN_AGENT_UNPROVED = 132, "the foreign agent failed authentication";
    IDENTIFICATION_MISMATCH = 133, "the identification is a replay, or the clocks differ";
    TOO_MANY_BINDINGS = 135, "too many simultaneous bindings";
    UNKNOWN_HOME_AGENT = 136, "the home agent has another address";
    HA_BAD_AAA_AUTH = 144, "the home server rejects the authenticator";
    INVALID_HOME_AGENT = 194, "the home agent's address is the foreign agent's";
    @others
    1, "accepted, without simultaneous bindings";
    72, "the encapsulation is not available";
    80, "the home network is unreachable";
    81, "the home agent's host is unreachable";
    82, "the home agent's port is unreachable";
    96, "the foreign agent needs a home address";
    134, "the home agent finds the request poorly formed";
}

pub(crate) fn is_accepted(code: u8) -> bool {
    code <= 1
}

pub(crate) fn is_from_foreign_agent(code: u8) -> bool {
    (64..128).contains(&code) || code == INVALID_HOME_AGENT
}
