//! The three ways in which a password protects a key: PKCS #8, PKCS #12 and OpenSSL's older PEM.

use anyhow::{Context, anyhow, bail, ensure};
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit};
use der::Decode;
use md5::{Digest, Md5};
use p12_keystore::Pkcs12Archive;
use p12_keystore::error::Error as Pkcs12Error;
use pkcs8::EncryptedPrivateKeyInfoRef;
use pkcs8::pkcs5::pbes2::Kdf;
use zeroize::Zeroizing;

/// These bound the time and the memory that a file can ask for.
const MAX_PBKDF2_ITERATIONS: u32 = 10_000_000;
const MAX_SCRYPT_COST: u64 = 1 << 22;

const NO_PASSWORD: &str = "it is encrypted, and no password is given";
const WRONG_PASSWORD: &str = "the password is wrong";
const CONVERT: &str = "`openssl pkey -aes256` converts it";

/// RFC 5958 section 3, with PBES2 of RFC 8018.
pub(super) fn decrypt_pkcs8(
    der: &[u8],
    password: Option<&str>,
) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let password = password.context(NO_PASSWORD)?;
    let unknown = || anyhow!("it is not encrypted by PBES2 with AES or 3DES; {CONVERT}");
    let info = EncryptedPrivateKeyInfoRef::from_der(der).map_err(|_| unknown())?;
    let is_affordable = match &info.encryption_algorithm.pbes2().ok_or_else(unknown)?.kdf {
        Kdf::Pbkdf2(given) => given.iteration_count <= MAX_PBKDF2_ITERATIONS,
        Kdf::Scrypt(given) => {
            // RFC 7914 section 2. The library panics on zero.
            ensure!(given.cost_parameter.is_power_of_two(), "its scrypt parameters are damaged");
            let width = u64::from(given.block_size) * u64::from(given.parallelization);
            given.cost_parameter.saturating_mul(width) <= MAX_SCRYPT_COST
        }
        _ => return Err(unknown()),
    };
    ensure!(is_affordable, "its encryption would take too long to undo; {CONVERT}");
    let key = info.decrypt(password).ok().context(WRONG_PASSWORD)?;
    Ok(key.to_bytes())
}

/// A key with a `DEK-Info` header, as `openssl genrsa -aes256` wrote it before version 3.
pub(super) fn decrypt_pem(
    data: &[u8],
    dek_info: &str,
    password: Option<&str>,
) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let password = password.context(NO_PASSWORD)?;
    let header = dek_info
        .split_once(',')
        .and_then(|(cipher, iv)| Some((cipher, hex::decode(iv.trim()).ok()?)));
    let (cipher, iv) =
        header.filter(|(_, iv)| iv.len() >= 8).context("its DEK-Info header is malformed")?;
    // OpenSSL's EVP_BytesToKey with one round, whose salt is the start of the IV.
    let mut key = Zeroizing::new(Vec::with_capacity(32));
    for _ in 0..2 {
        let block =
            Md5::new().chain_update(&*key).chain_update(password).chain_update(&iv[..8]).finalize();
        key.extend_from_slice(&block);
    }
    let plain = match cipher {
        "AES-128-CBC" => decrypt_cbc::<aes::Aes128>(&key[..16], &iv, data),
        "AES-192-CBC" => decrypt_cbc::<aes::Aes192>(&key[..24], &iv, data),
        "AES-256-CBC" => decrypt_cbc::<aes::Aes256>(&key, &iv, data),
        "DES-EDE3-CBC" => decrypt_cbc::<des::TdesEde3>(&key[..24], &iv, data),
        _ => bail!("it is not encrypted with AES or 3DES in CBC mode; {CONVERT}"),
    };
    // One wrong password in 256 leaves a valid padding.
    plain.filter(|plain| der::AnyRef::from_der(plain).is_ok()).context(WRONG_PASSWORD)
}

fn decrypt_cbc<C: BlockCipherDecrypt + KeyInit>(
    key: &[u8],
    iv: &[u8],
    data: &[u8],
) -> Option<Zeroizing<Vec<u8>>> {
    let cipher = cbc::Decryptor::<C>::new_from_slices(key, iv).ok()?;
    cipher.decrypt_padded_vec::<Pkcs7>(data).ok().map(Zeroizing::new)
}

/// RFC 7292. The empty password is tried too, since one setting serves several files.
pub(super) fn open_pkcs12(der: &[u8], password: Option<&str>) -> anyhow::Result<Pkcs12Archive> {
    let opened = Pkcs12Archive::from_pkcs12(der, password.unwrap_or_default());
    let opened = opened.or_else(|error| Pkcs12Archive::from_pkcs12(der, "").map_err(|_| error));
    opened.map_err(|error| match error {
        Pkcs12Error::MacError(_) if password.is_none() => anyhow!(NO_PASSWORD),
        Pkcs12Error::MacError(_) => anyhow!(WRONG_PASSWORD),
        other => anyhow!(
            "this PKCS #12 file cannot be read ({other}); `openssl pkcs12` converts it to PEM"
        ),
    })
}
