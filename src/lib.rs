//! Caliper is a Diameter (RFC 6733) broker, agent and home server. As a library it offers:
//!
//! - messages and AVPs, in [`diameter`], and their names, in [`Dictionary`];
//! - a [`Client`] for talking to one peer;
//! - a [`Node`], to which a program can add its own [`Application`].
//!
//! ```no_run
//! use caliper::Client;
//! use caliper::diameter::values::auth_request_type::AUTHORIZE_AUTHENTICATE;
//! use caliper::diameter::{application, avp, command, result};
//!
//! # async fn log_in() -> Result<(), Box<dyn std::error::Error>> {
//! let nas = Client::builder("nas.visited.example", "visited.example");
//! let mut nas = nas.connect("tcp://127.0.0.1:3868").await?;
//! let mut login = nas.new_request(command::AA, application::NASREQ);
//! login
//!     .put(avp::DESTINATION_REALM, "home.example")
//!     .put(avp::AUTH_APPLICATION_ID, application::NASREQ)
//!     .put(avp::AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE)
//!     .put(avp::USER_NAME, "alice@home.example")
//!     .put(avp::USER_PASSWORD, b"wonderland");
//! let answer = nas.send(&login.build()?).await?;
//! assert_eq!(answer.result_code(), Some(result::SUCCESS));
//! # Ok(())
//! # }
//! ```

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("Caliper needs 64-bit Linux, whose socket structures it lays out by hand");

mod admin;
mod cli;
mod client;
mod cms;
mod config;
mod dhcp;
pub mod diameter;
mod dictionary;
mod discovery;
mod eap;
mod error;
mod fair_map;
mod fair_queue;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod ggsn;
mod gprs;
mod home;
mod ip;
mod lock;
mod mip;
mod mobility;
mod node;
mod peer;
mod pki;
mod policy;
mod radius;
mod random;
mod routing;
mod secret;
mod session;
mod store;
#[cfg(test)]
mod testing;
mod text;
mod throttle;
mod tls_errors;
mod trace;
mod transport;
mod x509;

#[doc(hidden)]
pub use cli::main as cli_main;
pub use client::{Client, ClientBuilder};
pub use config::Config;
pub use dictionary::Dictionary;
pub use error::Error;
pub use node::{Node, NodeBuilder};
pub use peer::ApplicationId;
pub use routing::{Application, Request};
