//! Rewrites BER so that a DER reader takes it. The `der` crate's own BER mode does not reach into
//! an ANY, which is where a ContentInfo has its content.

const CONSTRUCTED: u8 = 0x20;
const OCTET_STRING: u8 = 0x04;
const SEQUENCE: u8 = 0x30;
const OBJECT_IDENTIFIER: u8 = 0x06;
const FIRST_IN_CONTEXT: u8 = 0x80;
const MAX_DEPTH: usize = 32;

/// With definite and shortest lengths, and each string in one piece.
pub(super) fn to_definite(mut ber: &[u8]) -> Option<Vec<u8>> {
    let (tag, content) = read(&mut ber, 0, false)?;
    let mut out = Vec::with_capacity(content.len() + 6);
    write(tag, &content, &mut out);
    ber.is_empty().then_some(out)
}

/// `may_be_string` is for the place of EncryptedContentInfo's content, whose tag hides its type.
fn read(input: &mut &[u8], depth: usize, may_be_string: bool) -> Option<(u8, Vec<u8>)> {
    let &tag = input.split_off_first().filter(|tag| *tag & 0x1f != 0x1f && depth < MAX_DEPTH)?;
    let length = match *input.split_off_first()? {
        0x80 if tag & CONSTRUCTED != 0 => None,
        short @ ..0x80 => Some(usize::from(short)),
        long => {
            let octets =
                input.split_off(..usize::from(long & 0x7f)).filter(|octets| !octets.is_empty())?;
            Some(octets.iter().try_fold(0_usize, |sum, octet| {
                sum.checked_mul(256)?.checked_add((*octet).into())
            })?)
        }
    };
    let mut inner = length.map_or(Some(*input), |length| input.split_off(..length))?;
    if tag & CONSTRUCTED == 0 {
        return Some((tag, inner.to_vec()));
    }
    let mut members: Vec<(u8, Vec<u8>)> = Vec::new();
    while !if length.is_some() { inner.is_empty() } else { inner.starts_with(&[0, 0]) } {
        let follows_cipher = matches!(members[..], [(OBJECT_IDENTIFIER, _), (SEQUENCE, _)]);
        members.push(read(&mut inner, depth + 1, follows_cipher)?);
    }
    if length.is_none() {
        *input = &inner[2..];
    }
    let (plain, mut content) = (tag & !CONSTRUCTED, Vec::new());
    let is_string = (plain == OCTET_STRING || may_be_string && plain == FIRST_IN_CONTEXT)
        && members.iter().all(|(tag, _)| *tag == OCTET_STRING);
    for (tag, member) in &members {
        if is_string { content.extend(member) } else { write(*tag, member, &mut content) }
    }
    Some((if is_string { plain } else { tag }, content))
}

fn write(tag: u8, content: &[u8], out: &mut Vec<u8>) {
    out.push(tag);
    let length = content.len().to_be_bytes();
    let length = &length[(content.len().leading_zeros() as usize / 8).min(length.len() - 1)..];
    if content.len() >= 0x80 {
        out.push(0x80 | length.len() as u8);
    }
    out.extend(length.iter().chain(content));
}

#[test]
fn indefinite_lengths_and_pieces_are_joined_and_nonsense_is_refused() {
    let rewrite =
        |text: &str| to_definite(&hex::decode(text.replace(' ', "")).unwrap()).map(hex::encode);
    assert_eq!(
        rewrite("3080 2480 0401aa 2403 0401bb 0000 02820001 05 0000").unwrap(),
        "30070402aabb020105"
    );
    assert_eq!(
        rewrite("3080 060100 3000 a080 0401aa 0401bb 0000 0000").unwrap(),
        "300906010030008002aabb"
    );
    assert_eq!(rewrite("3080 060100 a080 0401aa 0000 0000").unwrap(), "3008060100a0030401aa");
    for wrong in [
        "",
        "3080",
        "0480 0000",
        "0402aa",
        "0400 00",
        "0489 ffffffffffffffffff",
        &"3080".repeat(100_000),
    ] {
        assert_eq!(rewrite(wrong), None);
    }
}
