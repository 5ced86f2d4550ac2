//! One traffic suite between real processes, run over each transport.

#[path = "../support/mod.rs"]
pub mod support;

mod network;
mod suite;

macro_rules! suite {
    ($module:ident, $scheme:literal $(, #[$needs:meta])?) => {
        suite!(@each $module, $scheme, [$(#[$needs])?],
            a_session_is_logged_in_accounted_and_ended_through_a_relay
            a_request_goes_the_other_way_by_destination_host
            a_message_much_larger_than_one_read_goes_there_and_back
            bulk_load_that_fills_every_buffer_is_answered_in_full
            every_request_succeeds_when_one_of_two_servers_is_killed_under_load
            sigterm_drains_the_requests_in_hand_before_the_dpr
        );
    };
    (@each $module:ident, $scheme:literal, $attributes:tt, $($name:ident)*) => {
        mod $module {
            $(suite!(@one $scheme, $attributes, $name);)*
        }
    };
    (@one $scheme:literal, [$($attribute:tt)*], $name:ident) => {
        #[test]
        $($attribute)*
        fn $name() {
            crate::suite::$name(&crate::network::Network::new($scheme));
        }
    };
}

suite!(tcp, "tcp");
suite!(tls, "tls");
suite!(sctp, "sctp", #[ignore = "needs SCTP; run tests/sctp/run"]);
suite!(sctp_tls, "sctp+tls", #[ignore = "needs SCTP; run tests/sctp/run"]);
