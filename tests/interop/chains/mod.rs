//! Certificates that OpenSSL makes: our verdicts against those of `openssl verify`, and its files.

pub mod forms;
mod openssl;
mod variations;

use std::collections::BTreeMap;

use crate::support::node::Lab;
use openssl::{Openssl, Spec};
use variations::{Variation, variations};

/// The place of a certificate in its chain.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Position {
    Leaf,
    Intermediate,
    Root,
}

/// What a chain consists of, and which of its certificates are trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    NoIntermediate,
    IntermediateSent,
    BothTrusted,
    OnlyIntermediateTrusted,
}

/// One cell of the matrix, without its variation.
#[derive(Clone, Copy, Debug)]
struct Case {
    shape: Shape,
    /// The certificate that is varied.
    position: Position,
    purpose: &'static str,
}

/// Our name for each purpose, and OpenSSL's.
const PURPOSES: [(&str, &str); 4] =
    [("client", "sslclient"), ("server", "sslserver"), ("eap", "sslclient"), ("cms", "any")];

impl Shape {
    const ALL: [Self; 4] = [
        Self::NoIntermediate,
        Self::IntermediateSent,
        Self::BothTrusted,
        Self::OnlyIntermediateTrusted,
    ];

    /// The certificates that a verifier sees.
    fn positions(self) -> &'static [Position] {
        match self {
            Self::NoIntermediate => &[Position::Leaf, Position::Root],
            Self::OnlyIntermediateTrusted => &[Position::Leaf, Position::Intermediate],
            _ => &[Position::Leaf, Position::Intermediate, Position::Root],
        }
    }

    fn trusts(self, position: Position) -> bool {
        position == Position::Root
            || position == Position::Intermediate && self != Self::IntermediateSent
    }
}

impl Case {
    fn is_trusted(self) -> bool {
        self.shape.trusts(self.position)
    }
}

/// Writes `leaf.pem`, `ca.pem` and `crls.pem`. Gives whether CRLs are to be checked.
fn write_chain(
    openssl: &mut Openssl<'_>,
    variation: &Variation,
    shape: Shape,
    varied: Position,
) -> bool {
    let mut positions = vec![Position::Leaf, Position::Intermediate, Position::Root];
    positions
        .retain(|position| *position != Position::Intermediate || shape != Shape::NoIntermediate);
    let mut specs: Vec<_> = positions.iter().map(|position| Spec::usual(*position)).collect();
    (variation.edit)(
        &mut specs[positions.iter().position(|position| *position == varied).unwrap()],
    );
    if let Some(constraints) = specs[0].issuers_constraints {
        specs[1].set("nameConstraints", constraints);
    }
    let [mut sent, mut trusted, mut crls] = [(); 3].map(|()| String::new());
    for (at, (spec, position)) in specs.iter().zip(&positions).enumerate() {
        if !shape.positions().contains(position) {
            continue;
        }
        let issuer = specs.get(at + 1).unwrap_or(spec);
        let list = if shape.trusts(*position) { &mut trusted } else { &mut sent };
        if let Some(twin) = spec.twin() {
            *list += &openssl.certificate(&twin, specs.get(at + 1).unwrap_or(&twin));
            crls += &openssl.crl(&twin, &specs[at - 1]);
        }
        *list += &openssl.certificate(spec, issuer);
        if at > 0 && spec.crl.is_published {
            crls += &openssl.crl(spec, &specs[at - 1]);
        }
    }
    openssl.lab.write("leaf.pem", sent);
    openssl.lab.write("ca.pem", trusted);
    openssl.lab.write("crls.pem", crls + &openssl.unrelated_crl());
    specs.iter().any(|spec| spec.uses_crls)
}

pub fn verdicts_agree() {
    let lab = Lab::default();
    let mut openssl = Openssl::new(&lab);
    let (mut chains, mut tally, mut surprises) = (0, BTreeMap::<&str, u32>::new(), Vec::new());
    for (variation, shape) in
        variations().iter().flat_map(|variation| Shape::ALL.map(|shape| (variation, shape)))
    {
        for &position in
            variation.positions.iter().filter(|position| shape.positions().contains(position))
        {
            let uses_crls = write_chain(&mut openssl, variation, shape, position);
            let (ours, theirs) = match (shape, uses_crls) {
                (Shape::OnlyIntermediateTrusted, true) => {
                    ("--crl crls.pem", "-partial_chain -crl_check -CRLfile crls.pem")
                }
                (Shape::OnlyIntermediateTrusted, false) => ("", "-partial_chain"),
                (_, true) => ("--crl crls.pem", "-crl_check_all -CRLfile crls.pem"),
                (_, false) => ("", ""),
            };
            chains += 1;
            for (purpose, their_purpose) in PURPOSES {
                let case = Case { shape, position, purpose };
                let ours = lab.try_caliper(&format!("pki verify leaf.pem --ca ca.pem --realm visited.example --purpose {purpose} {ours}"));
                let theirs = openssl.try_run(&format!(
                    "verify -auth_level 2 -no-CApath -no-CAstore -CAfile ca.pem -untrusted leaf.pem -purpose {their_purpose} {theirs} leaf.pem"
                ));
                let we_accept = ours.status == 0;
                let difference = variation.difference.filter(|(_, applies)| applies(case));
                let has_reason = we_accept
                    || !variation.reason.is_empty() && ours.stderr.contains(variation.reason);
                if !has_reason || (we_accept != theirs.is_ok()) != difference.is_some() {
                    surprises.push(format!(
                        "{}, {case:?}: we say {:?}; OpenSSL {theirs:?}",
                        variation.name, ours.stderr
                    ));
                }
                let agreement = if we_accept { "both accept" } else { "both refuse" };
                *tally.entry(difference.map_or(agreement, |(name, _)| name)).or_default() += 1;
            }
        }
    }
    println!(
        "{} variations, {chains} chains, {} verdicts: {tally:#?}",
        variations().len(),
        tally.values().sum::<u32>()
    );
    assert!(surprises.is_empty(), "{}", surprises.join("\n"));

    let manual = include_str!("../../../docs/certificates.md");
    let table = manual.split_once("## Differences from OpenSSL").unwrap().1;
    let mut documented: Vec<_> = table
        .lines()
        .filter_map(|line| line.strip_prefix("| ")?.split(" | ").next())
        .skip(2)
        .collect();
    documented.sort_unstable();
    assert_eq!(
        tally.into_keys().filter(|name| !name.starts_with("both ")).collect::<Vec<_>>(),
        documented
    );
}
