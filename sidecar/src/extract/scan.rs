//! Moves through JSON text and checks its syntax, without building anything.
//!
//! serde cannot say what kind of value comes next without parsing it, so following a wildcard with serde
//! takes a pass for each level. This takes one.

/// The text is not JSON.
#[derive(Debug)]
pub struct Malformed;

pub struct Scanner<'j> {
    json: &'j [u8],
    at: usize,
    /// The closing brackets that [`Scanner::skip_value`] is waiting for.
    open: Vec<u8>,
}

/// A string with its quotes.
#[derive(Clone, Copy)]
pub struct Literal<'j> {
    pub raw: &'j [u8],
    pub has_escapes: bool,
}

impl<'j> Scanner<'j> {
    pub fn new(json: &'j str) -> Scanner<'j> {
        Scanner { json: json.as_bytes(), at: 0, open: Vec::new() }
    }

    fn byte(&self) -> Option<u8> {
        self.json.get(self.at).copied()
    }

    fn rest(&self) -> &'j [u8] {
        self.json.get(self.at..).unwrap_or_default()
    }

    /// The next byte that is no space.
    #[inline(always)]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match self.byte() {
                Some(b' ' | b'\n' | b'\r' | b'\t') => self.at += 1,
                other => return other,
            }
        }
    }

    /// Takes `sign` if it comes next.
    pub fn eat(&mut self, sign: u8) -> bool {
        let is_next = self.peek() == Some(sign);
        self.at += usize::from(is_next);
        is_next
    }

    /// After an element or a member: whether another one follows before `closing`.
    #[inline(always)]
    pub fn has_more(&mut self, closing: u8) -> Result<bool, Malformed> {
        let next = self.peek();
        self.at += 1;
        match next {
            Some(b',') => Ok(true),
            _ if next == Some(closing) => Ok(false),
            _ => Err(Malformed),
        }
    }

    pub fn position(&self) -> usize {
        self.at
    }

    pub fn since(&self, start: usize) -> &'j [u8] {
        self.json.get(start..self.at).unwrap_or_default()
    }

    /// A member's key, and the colon after it.
    #[inline(always)]
    pub fn key(&mut self) -> Result<Literal<'j>, Malformed> {
        if self.peek() != Some(b'"') {
            return Err(Malformed);
        }
        let key = self.string()?;
        if self.eat(b':') { Ok(key) } else { Err(Malformed) }
    }

    /// The string whose opening quote has just been peeked at.
    #[inline(always)]
    pub fn string(&mut self) -> Result<Literal<'j>, Malformed> {
        let start = self.at;
        let has_escapes = self.skip_string()?;
        Ok(Literal { raw: self.since(start), has_escapes })
    }

    /// Returns whether the string has escapes.
    #[inline(always)]
    fn skip_string(&mut self) -> Result<bool, Malformed> {
        let mut has_escapes = false;
        self.at += 1;
        loop {
            self.at += ordinary_bytes(self.rest());
            self.at += match self.rest() {
                [b'"', ..] => break,
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', a, b, c, d, ..]
                    if [a, b, c, d].iter().all(|digit| digit.is_ascii_hexdigit()) =>
                {
                    6
                }
                _ => return Err(Malformed),
            };
            has_escapes = true;
        }
        self.at += 1;
        Ok(has_escapes)
    }

    fn skip_digits(&mut self) -> Result<(), Malformed> {
        let start = self.at;
        while let Some(b'0'..=b'9') = self.byte() {
            self.at += 1;
        }
        if self.at > start { Ok(()) } else { Err(Malformed) }
    }

    fn skip_number(&mut self) -> Result<(), Malformed> {
        self.at += usize::from(self.byte() == Some(b'-'));
        match self.byte() {
            Some(b'0') => self.at += 1,
            _ => self.skip_digits()?,
        }
        if self.byte() == Some(b'.') {
            self.at += 1;
            self.skip_digits()?;
        }
        if let Some(b'e' | b'E') = self.byte() {
            self.at += 1;
            self.at += usize::from(matches!(self.byte(), Some(b'+' | b'-')));
            self.skip_digits()?;
        }
        Ok(())
    }

    /// The value that has just been peeked at, which is no object or array.
    #[inline(always)]
    pub fn skip_scalar(&mut self) -> Result<(), Malformed> {
        self.at += match self.rest() {
            [b'"', ..] => return self.skip_string().map(drop),
            [b't', b'r', b'u', b'e', ..] | [b'n', b'u', b'l', b'l', ..] => 4,
            [b'f', b'a', b'l', b's', b'e', ..] => 5,
            _ => return self.skip_number(),
        };
        Ok(())
    }

    /// Moves past one value of any depth.
    pub fn skip_value(&mut self) -> Result<(), Malformed> {
        loop {
            match self.peek() {
                Some(opening @ (b'{' | b'[')) => {
                    let closing = if opening == b'{' { b'}' } else { b']' };
                    self.at += 1;
                    if !self.eat(closing) {
                        self.open.push(closing);
                        self.skip_key_if(closing == b'}')?;
                        continue;
                    }
                }
                _ => self.skip_scalar()?,
            }
            loop {
                let Some(&closing) = self.open.last() else { return Ok(()) };
                if self.has_more(closing)? {
                    self.skip_key_if(closing == b'}')?;
                    break;
                }
                self.open.pop();
            }
        }
    }

    fn skip_key_if(&mut self, is_object: bool) -> Result<(), Malformed> {
        if is_object { self.key().map(drop) } else { Ok(()) }
    }
}

/// How many bytes come before the first quote, backslash or control character. It looks at eight at a time.
#[inline(always)]
fn ordinary_bytes(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let (mut rest, mut count) = (bytes, 0);
    while let Some((word, tail)) = rest.split_first_chunk() {
        let word = u64::from_le_bytes(*word);
        // Subtracting borrows into the high bit of exactly those bytes that are too small, up to the first one.
        let control = word.wrapping_sub(ONES * 0x20);
        let quote = (word ^ (ONES * b'"' as u64)).wrapping_sub(ONES);
        let backslash = (word ^ (ONES * b'\\' as u64)).wrapping_sub(ONES);
        let special = (control | quote | backslash) & !word & (ONES << 7);
        if special != 0 {
            return count + special.trailing_zeros() as usize / 8;
        }
        (rest, count) = (tail, count + 8);
    }
    count + rest.iter().take_while(|&&byte| byte >= 0x20 && byte != b'"' && byte != b'\\').count()
}
