//! curl's flags: which of them take a value, and which change the request.
//!
//! A flag that is in none of these lists is refused by name, since it might change what is sent.

use anyhow::{Context, bail};
use policy_lang::text::printable;

use super::shell::Word;

/// The flags that shape the request. A `=` marks those that take a value.
const SHAPING: &str = "compressed cookie= data= data-ascii= data-binary= data-raw= data-urlencode= form= \
    form-string= get globoff head header= json= oauth2-bearer= proxy= range= referer= request= request-target= \
    upload-file= url= url-query= user= user-agent=";

/// The flags about the connection, the response and the output.
const HARMLESS: &str = "abstract-unix-socket= alpn alt-svc= basic buffer ca-native cacert= capath= cert= \
    cert-status cert-type= ciphers= clobber connect-timeout= connect-to= cookie-jar= create-dirs crlfile= curves= \
    disable dns-servers= doh-url= dump-header= etag-save= expect100-timeout= fail fail-early fail-with-body follow \
    happy-eyeballs-timeout-ms= haproxy-protocol hsts= http0.9 http1.0 http1.1 http2 http2-prior-knowledge http3 \
    http3-only ignore-content-length include insecure interface= ipv4 ipv6 junk-session-cookies keepalive \
    keepalive-time= key= key-type= limit-rate= local-port= location location-trusted max-filesize= max-redirs= \
    max-time= noproxy= npn out-null output= output-dir= parallel parallel-max= pass= path-as-is pinnedpubkey= post301 \
    post302 post303 progress-bar progress-meter proto= proto-default= proto-redir= proxy-cacert= proxy-header= \
    proxy-insecure proxy-user= proxytunnel rate= raw remote-header-name remote-name remote-time resolve= retry= \
    retry-all-errors retry-connrefused retry-delay= retry-max-time= sessionid show-error show-headers silent socks4= \
    socks5= socks5-hostname= speed-limit= speed-time= ssl-no-revoke stderr= styled-output tcp-fastopen tcp-nodelay \
    tls-max= tls13-ciphers= tlsv1 tlsv1.0 tlsv1.1 tlsv1.2 tlsv1.3 trace= trace-ascii= trace-time unix-socket= \
    verbose write-out=";

const SHORT: &str = "#progress-bar 0http1.0 1tlsv1 4ipv4 6ipv6 Auser-agent Ddump-header Ecert Fform Gget Hheader \
    Ihead Jremote-header-name Llocation Nbuffer Oremote-name Rremote-time Sshow-error Tupload-file Uproxy-user \
    Xrequest Yspeed-limit Zparallel bcookie ccookie-jar ddata ereferer ffail ggloboff iinclude jjunk-session-cookies \
    kinsecure mmax-time ooutput pproxytunnel qdisable rrange ssilent uuser vverbose wwrite-out xproxy yspeed-time";

/// One flag by its long name. A URL that stands alone is the flag `url`.
pub struct Flag {
    pub name: &'static str,
    pub value: Word,
}

#[derive(Clone, Copy)]
struct Known {
    name: &'static str,
    takes_value: bool,
}

fn by_long_name(name: &str) -> Option<Known> {
    let find = |list: &'static str, name: &str| {
        let entry = list.split(' ').find(|entry| entry.trim_end_matches('=') == name)?;
        Some(Known { name: entry.trim_end_matches('='), takes_value: entry.ends_with('=') })
    };
    let switched_off = || find(HARMLESS, name.strip_prefix("no-")?).filter(|known| !known.takes_value);
    find(SHAPING, name).or_else(|| find(HARMLESS, name)).or_else(switched_off)
}

fn by_letter(letter: u8) -> Option<Known> {
    by_long_name(SHORT.split(' ').find_map(|entry| entry.strip_prefix(char::from(letter)))?)
}

/// Whether the word after `word` is its value.
pub fn awaits_value(word: &[u8]) -> bool {
    match word {
        [b'-', b'-', name @ ..] => {
            by_long_name(&String::from_utf8_lossy(name)).is_some_and(|it| it.takes_value)
        }
        [b'-', letters @ ..] => {
            let takes_value = |&letter: &u8| by_letter(letter).is_some_and(|it| it.takes_value);
            letters.iter().position(takes_value).is_some_and(|at| at + 1 == letters.len())
        }
        _ => false,
    }
}

pub fn parse(words: &[Word]) -> anyhow::Result<Vec<Flag>> {
    let (mut flags, mut unknown, mut words) = (Vec::new(), Vec::new(), words.iter());
    while let Some(word) = words.next() {
        let mut take = |known: Known, attached: Option<&[u8]>| {
            let value = match attached {
                _ if !known.takes_value => &[],
                Some(value) => value,
                None => words.next().with_context(|| format!("curl's --{} needs a value", known.name))?,
            };
            flags.push(Flag { name: known.name, value: value.to_vec() });
            anyhow::Ok(())
        };
        match &word[..] {
            b"--" => {}
            [b'-', b'-', rest @ ..] => {
                let mut halves = rest.splitn(2, |&byte| byte == b'=');
                let name = String::from_utf8_lossy(halves.next().unwrap_or_default());
                match by_long_name(&name) {
                    Some(known) => take(known, halves.next())?,
                    None => unknown.push(format!("--{name}")),
                }
            }
            [b'-', letters @ ..] if !letters.is_empty() => {
                for (at, &letter) in letters.iter().enumerate() {
                    let Some(known) = by_letter(letter) else {
                        unknown.push(format!("-{}", letter.escape_ascii()));
                        break;
                    };
                    take(known, Some(&letters[at + 1..]).filter(|rest| !rest.is_empty()))?;
                    if known.takes_value {
                        break;
                    }
                }
            }
            url => take(Known { name: "url", takes_value: true }, Some(url))?,
        }
    }
    if !unknown.is_empty() {
        bail!(
            "cannot tell what curl would send with {}: leave it out, or give what it adds with -H",
            printable(&unknown.join(", "))
        );
    }
    Ok(flags)
}
