//! Constants that the build script makes from the files in `dictionaries/`.

/// Application ids.
pub mod application {
    include!(concat!(env!("OUT_DIR"), "/application.rs"));
}

/// Command codes. A request and its answer share one.
pub mod command {
    include!(concat!(env!("OUT_DIR"), "/command.rs"));
}

/// Typed keys for reading and writing AVPs. A key's M bit may be corrected in a later release.
pub mod avp {
    use crate::diameter::{Key, kind};

    include!(concat!(env!("OUT_DIR"), "/avp.rs"));
}

/// Named values, one module for each AVP that has some.
pub mod values {
    include!(concat!(env!("OUT_DIR"), "/values.rs"));
}
