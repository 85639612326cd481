//! The mesh's keys.

use std::sync::Arc;

use anyhow::bail;
use policy_lang::Digest;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use smallvec::SmallVec;

const MAX_KEYS: usize = 64;

pub type KeyId = [u8; 4];

/// One line of a key file. It has no `Debug`, so that it cannot be logged.
pub struct Key {
    pub id: KeyId,
    mac: [u8; 32],
    digest: [u8; 32],
    cipher: [u8; 32],
}

fn prefix<const N: usize>(bytes: &[u8; 32]) -> [u8; N] {
    bytes.first_chunk().copied().unwrap_or([0; N])
}

impl Key {
    fn derive(secret: &[u8; 32]) -> Arc<Key> {
        let derive = |purpose| blake3::derive_key(purpose, secret);
        let id = prefix(&derive("safenom 1 key id"));
        Arc::new(Key {
            id,
            mac: derive("safenom 1 state mac"),
            digest: derive("safenom 1 value digest"),
            cipher: derive("safenom 1 number cipher"),
        })
    }

    pub fn mac(&self, message: &[u8]) -> [u8; 16] {
        prefix(blake3::keyed_hash(&self.mac, message).as_bytes())
    }

    /// The salt keeps one value from being recognised in two executions.
    pub fn digest(&self, salt: &[u8; 8], value: &[u8]) -> Digest {
        // Setting up a hasher costs more than hashing a short value.
        let hash = if value.len() <= 248 {
            let mut message = SmallVec::<[u8; 256]>::from_slice(salt);
            message.extend_from_slice(value);
            blake3::keyed_hash(&self.digest, &message)
        } else {
            blake3::Hasher::new_keyed(&self.digest).update(salt).update(value).finalize()
        };
        prefix(hash.as_bytes())
    }

    /// Each execution has a key of its own, so that random nonces never come near repeating.
    fn cipher(&self, execution: &[u8; 8]) -> Option<LessSafeKey> {
        let key = blake3::keyed_hash(&self.cipher, execution);
        UnboundKey::new(&CHACHA20_POLY1305, key.as_bytes()).ok().map(LessSafeKey::new)
    }

    pub fn encrypt(&self, execution: &[u8; 8], mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        self.cipher(execution)?
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut bytes)
            .ok()?;
        bytes.extend(nonce);
        Some(bytes)
    }

    pub fn decrypt(&self, execution: &[u8; 8], encrypted: &[u8]) -> Option<Vec<u8>> {
        let (mut bytes, nonce) =
            encrypted.split_last_chunk().map(|(bytes, nonce)| (bytes.to_vec(), *nonce))?;
        let plain = self.cipher(execution)?.open_in_place(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut bytes,
        );
        plain.ok().map(|plain| plain.to_vec())
    }
}

pub struct Keys {
    pub sealing: Arc<Key>,
    pub others: Vec<Arc<Key>>,
    /// `false` for the key that is used when none is given, and that anyone can know.
    pub are_secret: bool,
}

impl Keys {
    pub fn public() -> Keys {
        Keys { sealing: Key::derive(&[0; 32]), others: Vec::new(), are_secret: false }
    }

    /// Reads a key file. No error shows any of its text.
    pub fn parse(text: &str) -> anyhow::Result<Keys> {
        let mut keys = Vec::new();
        for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
            let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{FEFF}');
            let mut secret = [0; 32];
            if line.is_empty() || line.starts_with('#') {
                continue;
            } else if hex::decode_to_slice(line, &mut secret).is_err() {
                bail!("line {number} is not 64 hex digits: make a key with `safenom keygen`");
            } else if keys.len() == MAX_KEYS {
                bail!("line {number} is past the limit of {MAX_KEYS} keys");
            }
            keys.push(Key::derive(&secret));
        }
        let mut keys = keys.into_iter();
        let Some(sealing) = keys.next() else { bail!("it holds no key: make one with `safenom keygen`") };
        Ok(Keys { sealing, others: keys.collect(), are_secret: true })
    }

    pub fn find(&self, id: KeyId) -> Option<&Arc<Key>> {
        [&self.sealing].into_iter().chain(&self.others).find(|key| key.id == id)
    }
}
