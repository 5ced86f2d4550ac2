//! What passes between an SGSN and a GGSN: GTP version 1, the mobile's Protocol Configuration
//! Options, and IPv6 router discovery.

pub(crate) mod gtp;
pub(crate) mod pco;
pub(crate) mod router;
#[cfg(test)]
mod tests;
