//! Caliper against software that we did not write. `tests/sctp/run` runs the module `sctp`, and
//! `tests/interop/run` the rest.

#[path = "../support/mod.rs"]
pub mod support;

mod addresses;
mod chains;
mod cms;
mod console;
mod discovery;
mod dissection;
mod downgrade;
mod eap;
mod gprs;
mod links;
mod mobility;
mod network;
mod peers;
mod probe;
mod radius;
mod redirects;
mod report;
mod requests;
mod roles;
mod site;
mod tracing;

/// Declares tests that need more than `cargo test` provides.
macro_rules! tests {
    ($needs:literal $($name:ident: $body:expr;)*) => {
        $(#[test]
        #[ignore = $needs]
        fn $name() {
            $body
        })*
    };
}

/// Every peer faces the same tests. Each TLS version meets both our dialling and our listening
/// end, since a relay has a link of each kind.
macro_rules! peer_tests {
    ($module:ident, $needs:literal) => {
        mod $module {
            use crate::network::Transport::{Tcp, Tls12, Tls13};
            use crate::peers::$module::launch;
            use crate::site::Site;
            use crate::{links, roles};

            tests! {
                $needs
                client_is_served_over_tcp: roles::client(&Site::new(launch, Tcp));
                client_is_served_over_tls_1_3: roles::client(&Site::new(launch, Tls13));
                server_is_reached_over_tcp: roles::server(&Site::new(launch, Tcp));
                server_is_reached_over_tls_1_3: roles::server(&Site::new(launch, Tls13));
                relay_carries_our_traffic_over_tcp: roles::relay(&Site::new(launch, Tcp));
                relay_carries_our_traffic_over_tls_1_2: roles::relay(&Site::new(launch, Tls12));
                relay_carries_our_traffic_over_tls_1_2_with_rsa:
                    roles::relay(&Site::new(launch, Tls12).with_default_profile());
                relay_carries_our_traffic_over_tls_1_3_with_rsa:
                    roles::relay(&Site::new(launch, Tls13).with_default_profile());
                decodes_our_error_answers: roles::faulty_client(&Site::new(launch, Tcp));
                would_complain_of_a_faulty_message: roles::strictness(&Site::new(launch, Tcp));

                answers_our_watchdog_and_we_answer_its: links::watchdogs(&Site::new(launch, Tcp));
                accepts_our_dpr_at_sigterm: links::we_stop(&Site::new(launch, Tls13));
                accepts_our_dpr_at_sigterm_over_tcp: links::we_stop(&Site::new(launch, Tcp));
                gets_a_dpa_when_it_stops: links::it_stops(&Site::new(launch, Tls13));
                link_opens_when_both_sides_dial: links::both_dial(&Site::new(launch, Tcp));
                links_return_after_we_are_killed: links::we_are_killed(&Site::new(launch, Tcp));
                links_return_after_it_is_killed: links::it_is_killed(&Site::new(launch, Tcp));
            }
        }
    };
}

peer_tests!(erlang, "needs Erlang/OTP; run tests/interop/run");
peer_tests!(freediameter, "needs freeDiameter; run tests/interop/run");

/// One peer on one transport, with us at each end of the connection.
macro_rules! cell {
    ($module:ident, $peer:ident, $transport:ident, $needs:literal) => {
        mod $module {
            use crate::site::Site;
            use crate::{links, roles};

            fn site() -> Site {
                Site::new(crate::peers::$peer::launch, crate::network::Transport::$transport)
            }

            tests! {
                $needs
                client_that_dials_us_is_served: roles::client(&site());
                server_that_we_dial_is_reached: roles::server(&site());
                relay_carries_our_traffic_and_accepts_our_dpr:
                    links::we_stop_after_traffic(&site());
            }
        }
    };
}

cell!(
    freediameter_inband_tls,
    freediameter,
    InbandTls,
    "needs freeDiameter; run tests/interop/run"
);

mod freediameter_without_tls {
    use crate::downgrade;

    tests! {
        "needs freeDiameter; run tests/interop/run"
        gets_no_link_when_it_dials_an_inband_tls_listener: downgrade::it_dials();
        gets_no_link_when_we_dial_it_for_inband_tls: downgrade::we_dial();
    }
}

mod freediameter_redirects {
    use crate::redirects;

    tests! {
        "needs freeDiameter; run tests/interop/run"
        it_follows_ours: redirects::it_follows();
        it_caches_ours: redirects::it_caches();
        we_follow_and_cache_its: redirects::we_follow();
    }
}

tests! {
    "needs freeDiameter and Erlang/OTP; run tests/interop/run"
    probe_tells_freediameter_from_erlang: probe::tells_them_apart();
}

mod freeradius {
    use crate::radius;

    tests! {
        "needs FreeRADIUS; run tests/interop/run"
        radclient_logs_in_and_accounts_through_gateway_broker_and_home:
            radius::radclient_roams_through_gateway_broker_and_home();
        serves_a_diameter_client_through_a_pool: radius::a_diameter_client_is_served_by_freeradius();
        attributes_and_keys_survive_radius_to_diameter_to_radius:
            radius::radius_to_diameter_to_radius_preserves_attributes_and_keys();
        is_reached_over_tls: radius::we_reach_freeradius_over_tls();
        reaches_us_over_tls: radius::freeradius_reaches_us_over_tls();
        the_demos_radclient_line_works: radius::the_demos_radclient_line_works();
    }
}

mod sctp {
    cell!(erlang, erlang, Sctp, "needs SCTP and Erlang/OTP; run tests/sctp/run");
    cell!(freediameter, freediameter, Sctp, "needs SCTP and freeDiameter; run tests/sctp/run");
    cell!(
        freediameter_tls,
        freediameter,
        SctpTls,
        "needs SCTP and freeDiameter; run tests/sctp/run"
    );
}

mod eapol_test {
    use crate::eap::{certificates, passwords, sims};

    tests! {
        "needs eapol_test; run tests/interop/run"
        logs_in_with_a_password_by_each_method: passwords::each_method();
        works_from_hashed_passwords: passwords::hashes();
        is_accounted_for_by_its_inner_identity: passwords::inner_identity();
        is_told_why_it_may_not_log_in: passwords::standing();
        uses_each_one_time_password_once: passwords::one_time();
        reaches_hostapd_through_a_pool: passwords::through_a_pool();
        logs_in_with_a_certificate: certificates::accepted();
        fails_with_a_certificate_that_is_foreign_revoked_or_anothers: certificates::refused();
        logs_in_with_a_sim: sims::own_store();
        logs_in_with_a_sim_that_an_hss_knows: sims::hss();
        sees_no_sequence_number_twice_from_two_servers: sims::two_servers();
        stops_where_it_is_bid_down: sims::bidding_down();
    }
}

mod openssl_certificates {
    use crate::chains::{self, forms};

    tests! {
        "needs OpenSSL; run tests/interop/run"
        verdicts_agree_but_for_the_documented_differences: chains::verdicts_agree();
        every_form_of_its_files_is_loaded: forms::every_form_is_loaded();
        one_with_only_a_common_name_opens_a_link_and_can_be_renewed:
            forms::version_1_opens_a_link_and_can_be_renewed();
        check_judges_the_stapled_ocsp_response: forms::check_judges_the_stapled_response();
    }
}

mod python_diameter {
    tests! {
        "needs python-diameter; run tests/interop/run"
        completes_an_eap_exchange_and_gets_a_vector: crate::eap::python::exchange();
    }
}

mod aka_devices {
    tests! {
        "needs hostapd and Python's cryptography; run tests/interop/run"
        ours_logs_in_at_hostapd: crate::eap::device::against_hostapd();
        one_written_from_the_docs_gets_our_msk: crate::eap::device::in_python();
    }
}

mod tshark {
    use crate::dissection::{messages, names};

    tests! {
        "needs TShark; run tests/interop/run"
        dissects_our_link_messages: messages::link();
        dissects_our_refusals_of_a_cer: messages::refused_links();
        dissects_our_requests: messages::requests();
        dissects_our_answers: messages::answers();
        dissects_our_error_answers: messages::error_answers();
        faults_only_the_quoted_avp_in_our_length_errors: messages::length_errors();
        dissects_what_we_relay: messages::relayed();
        would_complain_of_faulty_messages: messages::strictness();
        names_every_avp_as_we_do: names::compare();
    }
}

tests! {
    "needs python-diameter and TShark; run tests/interop/run"
    python_diameter_is_our_foreign_and_home_agent: mobility::python_agents();
    tshark_reads_a_mobile_ip_registration: mobility::dissection();
}

mod end_to_end {
    use crate::cms::messages::{self, LEGACY, MODERN};
    use crate::cms::services;

    tests! {
        "needs OpenSSL, slapd and freeDiameter; run tests/interop/run"
        openssl_verifies_and_decrypts_the_modern_suite: messages::openssl_reads_ours(&MODERN);
        openssl_verifies_and_decrypts_the_legacy_suite: messages::openssl_reads_ours(&LEGACY);
        we_verify_and_decrypt_its_modern_suite: messages::we_read_openssls(&MODERN);
        we_verify_and_decrypt_its_legacy_suite: messages::we_read_openssls(&LEGACY);
        an_envelope_opens_only_in_its_own_association: messages::an_envelope_opens_only_in_its_own_association();
        openssl_follows_our_key_reuse: messages::openssl_follows_our_key_reuse();
        openssl_verifies_our_evidence: messages::openssl_verifies_our_evidence();
        ocsp_works_with_each_flag: services::ocsp_with_each_flag();
        ocsp_stops_the_revoked_and_a_false_responder: services::ocsp_refusals();
        ocsp_may_be_delegated: services::ocsp_by_a_delegate();
        certificates_come_from_slapd: services::certificates_from_ldap();
        freediameter_relays_protected_traffic: crate::cms::through_freediameter();
    }
}

tests! {
    "needs TShark and FreeRADIUS; run tests/interop/run"
    trace_agrees_with_tshark_on_captures_that_we_make: tracing::made_captures();
    tshark_reads_the_pcapng_that_trace_writes: tracing::our_pcapng();
    debians_dictionaries_load_whole: tracing::installed_dictionaries();
}

tests! {
    "needs public captures in CALIPER_CAPTURES; run tests/interop/run"
    trace_agrees_with_tshark_on_public_captures: tracing::public_captures();
}

tests! {
    "needs Chromium and ChromeDriver; run tests/interop/run"
    console_shows_the_demo: console::demo();
    console_asks_for_the_token: console::token();
    console_style_page_stands_alone_and_keeps_text_as_text: console::page();
}

tests! {
    "needs sgsnemu, Kea and TShark; run tests/interop/run"
    sgsnemu_opens_and_closes_contexts_across_the_consortium: gprs::sgsnemu();
    kea_allocates_renews_refuses_and_takes_back: gprs::dhcp::home_server();
    kea_serves_eap_and_mobile_ip: gprs::dhcp::other_applications();
    kea_serves_the_ggsn_after_radius: gprs::dhcp::ggsn();
    tshark_reads_gtp_options_and_advertisements: gprs::dissection();
}
