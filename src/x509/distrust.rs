//! Why a certificate is refused.

use jiff::Timestamp;

/// Each message goes on from the name of the certificate, as in "the peer's certificate is revoked".
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Distrust {
    #[error("cannot be read: {0}")]
    Unreadable(String),
    #[error("comes from an unknown CA, {0}")]
    UnknownIssuer(String),
    #[error("comes from an unknown CA, which has the name {0} but not the key that we know")]
    UnknownIssuerKey(String),
    #[error("has a signature that {0} has not made")]
    BadSignature(String),
    #[error("is signed with {0}, which we do not accept")]
    WeakSignature(String),
    #[error("has {0}")]
    WeakKey(String),
    #[error("expired at {0}")]
    Expired(Timestamp),
    #[error("is not valid until {0}; check both clocks")]
    NotYetValid(Timestamp),
    #[error("is revoked, since {0}")]
    Revoked(Timestamp),
    #[error("comes from a CA whose CRL is not among those configured: {0}")]
    NoCrl(String),
    #[error(
        "comes from a CA whose CRL is signed with an algorithm that we do not accept, such as SHA-1: {0}"
    )]
    WeakCrl(String),
    #[error("has a malformed or repeated extension, {0}")]
    MalformedExtension(String),
    #[error("has the critical extension {0}, which we cannot apply")]
    UnknownExtension(String),
    #[error("is marked as a CA's; a node or a user needs one that a CA has issued to it")]
    AuthorityAsLeaf,
    #[error("is not marked as a CA's in basicConstraints")]
    NotAnAuthority,
    #[error("allows only {0} CAs below it")]
    PathTooLong(u32),
    #[error("lacks the key usage {0}")]
    KeyUsage(&'static str),
    #[error("lacks the extended key usage {0}")]
    ExtendedKeyUsage(&'static str),
    #[error("has a name that its authority may not certify: {name}; {limit}")]
    ForbiddenName { name: String, limit: String },
    #[error("has a chain or names that would take too long to check")]
    TooComplex,
    #[error("has a CA in its chain, {name}, whose certificate {cause}")]
    OfAuthority { name: String, cause: Box<Self> },
}

impl Distrust {
    /// The reason itself, whichever certificate of the chain it is about.
    pub fn cause(&self) -> &Self {
        if let Self::OfAuthority { cause, .. } = self { cause } else { self }
    }

    /// Whether the chain leads to none of our authorities.
    pub fn is_unknown_issuer(&self) -> bool {
        matches!(
            self.cause(),
            Self::UnknownIssuer(_) | Self::UnknownIssuerKey(_) | Self::BadSignature(_)
        )
    }

    /// Says that the reason is about `cert`, unless that is the first of its chain.
    pub(super) fn at(self, position: usize, cert: &super::Cert) -> Self {
        match position {
            0 => self,
            _ => Self::OfAuthority { name: cert.subject().to_string(), cause: Box::new(self) },
        }
    }
}
