//! What passes between an SGSN and a GGSN: GTP version 1, the mobile's Protocol Configuration
//! Options, and IPv6 router discovery.

pub(crate) mod gtp;
pub(crate) mod pco;
pub(crate) mod router;
#[cfg(test)]
mod tests;

/// Takes a field that starts with its length.
fn counted<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (&length, after) = rest.split_first()?;
    let (field, after) = after.split_at_checked(length.into())?;
    *rest = after;
    Some(field)
}
