//! Random configurations, in which rules that read the client meet includes and directory indexes.

use super::site::{PARTS, WHOLES};
use crate::harness::*;

const LOGIN: &str = "AuthType Basic\nAuthName Site\nAuthUserFile users";

/// The text, and the few targets that are worth asking for again and again under it.
pub fn generate(dice: &mut Dice, seed: u64) -> (String, Vec<&'static str>) {
    let includes = dice.pick(&["INCLUDES", "INCLUDES", "INCLUDES;CACHE", "CACHE;INCLUDES"]);
    let mut lines = vec![
        format!(
            "ProxyPass /origin/ ${{ORIGIN}}/{seed}/\nDocumentRoot www\nCacheEnable mem /\nRewriteEngine On"
        ),
        format!("CacheQuickHandler {}", dice.pick(&["on", "off", "off"])),
        format!("AddOutputFilterByType {includes}{} text/html", dice.pick(&["", ";DEFLATE"])),
        format!("DirectoryIndex {}", dice.pick(&["index.html", "first.html index.html", "/origin/public"])),
        // Without a lifetime, a local page is expanded for each client.
        dice.pick(&["", "<Directory www>\nHeader set Cache-Control \"public, max-age=600\"\n</Directory>"])
            .into(),
        dice.pick(&["", "", "CacheIgnoreURLSessionIdentifiers click"]).into(),
        dice.pick(&["", "CacheTrackingParams click"]).into(),
    ];
    let mut favourites = WHOLES.to_vec();
    for _ in 0..1 + dice.below(5) {
        let path = dice.pick(PARTS);
        favourites.push(path);
        lines.push(rule(dice, path));
    }
    (lines.join("\n"), favourites)
}

fn rule(dice: &mut Dice, path: &str) -> String {
    let within = |dice: &mut Dice, lines: String| match (dice.below(4), path.strip_prefix("/files/")) {
        (0, _) => lines,
        (1, Some(file)) => format!("<Files {}>\n{lines}\n</Files>", file.rsplit('/').next().unwrap()),
        _ => format!("<Location {path}>\n{lines}\n</Location>"),
    };
    match dice.below(9) {
        6 | 7 => {
            let branches = branches(dice, path, 2);
            format!("{}\n{}", variable(dice), within(dice, branches))
        }
        8 => {
            let edit = edit_by_expression(dice);
            format!("{}\n{}", variable(dice), within(dice, edit))
        }
        5 => {
            let screen = screen(dice).into();
            within(dice, screen)
        }
        0 => format!("{}\n<Location {path}>\n{}\n</Location>", variable(dice), access(dice)),
        1 | 2 => rewrite(dice, path),
        3 => {
            let edit = request_edit(dice).into();
            format!("{}\n{}", variable(dice), within(dice, edit))
        }
        _ => {
            let edit = response_edit(dice).into();
            format!("{}\n{}", variable(dice), within(dice, edit))
        }
    }
}

fn expression(dice: &mut Dice) -> &'static str {
    dice.pick(&[
        "req('X-Team') == 'red'",
        "req_novary('X-Team') in {'blue', ''}",
        "%{HTTP_COOKIE} =~ /sid=(\\w+)/ && $1 != 'bob'",
        "-R '127.0.0.2'",
        "%{REMOTE_ADDR} -ipmatch '127.0.0.3' || -n http('X-API-Key')",
        "-n reqenv('MARK')",
        "md5(%{HTTP:X-Team}) -strmatch 'b*'",
        "%{QUERY_STRING} =~ /click=1/",
    ])
}

fn branches(dice: &mut Dice, path: &str, depth: usize) -> String {
    let inside = |dice: &mut Dice| match dice.below(8 + depth) {
        0 => format!("Header set X-Seen {}", dice.below(1000)),
        1 => format!("RequestHeader set X-Tier {}", dice.below(1000)),
        2 => {
            dice.pick(&["CacheDisable on", "SetEnv MARK branch", "Header set Content-Type text/plain"]).into()
        }
        3 => access(dice),
        4 => format!("Redirect {path} /elsewhere"),
        5 => format!("RewriteRule {path}$ /files/plain.txt"),
        6 => response_edit(dice).into(),
        7 => screen(dice).into(),
        _ => branches(dice, path, depth - 1),
    };
    let mut text = format!("<If \"{}\">\n{}\n</If>", expression(dice), inside(dice));
    if dice.below(3) == 0 {
        text += &format!("\n<ElseIf \"{}\">\n{}\n</ElseIf>", expression(dice), inside(dice));
    }
    if dice.below(2) == 0 {
        text += &format!("\n<Else>\n{}\n</Else>", inside(dice));
    }
    text
}

fn edit_by_expression(dice: &mut Dice) -> String {
    let edit = dice.pick(&[
        "Header set X-Seen yes \"expr=@\"",
        "Header set X-Seen yes \"expr=%{REQUEST_STATUS} == 200 && (@)\"",
        "Header set X-Seen yes \"expr=%{CONTENT_TYPE} =~ /html/ || !(@)\"",
        "Header set X-Seen yes \"expr=resp('Vary') . req('X-Team') in {'red', 'X-Teamblue'}\"",
        "Header set X-Seen \"expr=%{REQUEST_STATUS} %{toupper:%{resp:Vary}%{HTTP:X-Team}}\"",
        "Header set X-Seen \"expr=%{req:%{resp:Vary}}\"",
        "Header echo ^X-Seen",
        "RequestHeader set X-Tier gold \"expr=@\"",
        "RequestHeader set X-Tier expr=%{base64:%{HTTP:X-Team}}",
    ]);
    edit.replace('@', expression(dice))
}

fn condition(dice: &mut Dice) -> String {
    if dice.below(4) == 0 {
        return format!("RewriteCond expr \"{}\"", expression(dice));
    }
    let test = dice.pick(&[
        "%{HTTP:X-Team} =red",
        "%{HTTP:X-Team} !=red",
        "%{HTTP_COOKIE} sid=alice",
        "%{HTTP:Authorization} .",
        "%{REMOTE_ADDR} =127.0.0.2",
        "%{REMOTE_ADDR} !=127.0.0.2",
    ]);
    format!("RewriteCond {test}")
}

fn rewrite(dice: &mut Dice, path: &str) -> String {
    let pattern = format!("^{}$", path.replace('.', "\\."));
    match dice.below(7) {
        0 | 1 => format!("{}\nRewriteRule {pattern} - [F]", condition(dice)),
        2 => format!("{}\nRewriteRule {pattern} {} [PT]", condition(dice), dice.pick(PARTS)),
        3 => format!("{}\nRewriteRule {pattern} /elsewhere [R]", condition(dice)),
        4 => format!("{}\nRewriteRule ^ - [L]\nRewriteRule {pattern} /files/plain.txt [PT]", condition(dice)),
        _ => {
            let hole = dice.pick(&["%{HTTP:X-Team}", "%{REMOTE_ADDR}"]);
            format!("RewriteRule {pattern} /origin/public/{hole} [PT]")
        }
    }
}

/// Sets `MARK` for some clients.
fn variable(dice: &mut Dice) -> String {
    match dice.below(6) {
        5 => format!("SetEnvIfExpr \"{}\" MARK=by$1", expression(dice)),
        0 => "SetEnvIf X-Team (.+) MARK=$1".into(),
        1 => "SetEnvIf Remote_Addr ^127.0.0.2$ MARK".into(),
        2 => "SetEnvIf Cookie sid=(\\w+) WHO=$1\nSetEnvIf WHO (.+) MARK=$1".into(),
        3 => "SetEnvIf Request_URI . MARK=all\nSetEnvIf ^X-API . !MARK".into(),
        _ => format!("{}\nRewriteRule ^ - [E=MARK:rewritten]", condition(dice)),
    }
}

fn access(dice: &mut Dice) -> String {
    match dice.below(8) {
        6 => format!("Require expr {}", expression(dice)),
        7 => format!("{LOGIN}\nRequire expr %{{REMOTE_USER}} == 'carol' || {}", expression(dice)),
        0 => "Require ip 127.0.0.2".into(),
        1 => "Order Allow,Deny\nAllow from all\nDeny from 127.0.0.3".into(),
        2 => "Require env MARK".into(),
        3 => format!("{LOGIN}\nRequire user carol"),
        4 => format!("{LOGIN}\nRequire ip 127.0.0.3\nRequire valid-user"),
        _ => format!(
            "{LOGIN}\nRequire valid-user\nRequestHeader unset Authorization\nRequestHeader set X-Tier expr=%{{REMOTE_USER}}"
        ),
    }
}

fn request_edit(dice: &mut Dice) -> &'static str {
    dice.pick(&[
        "RequestHeader set X-Tier %{MARK}e",
        "RequestHeader set X-Tier gold env=MARK",
        "RequestHeader set X-Tier plain env=!MARK",
        "RequestHeader set X-Tier expr=%{REMOTE_ADDR}",
        "RequestHeader set X-Tier expr=%{HTTP:X-Team} early",
        "RequestHeader unset Cookie env=!MARK",
    ])
}

fn response_edit(dice: &mut Dice) -> &'static str {
    dice.pick(&[
        "Header set X-Seen %{MARK}e",
        "Header set X-Seen yes env=MARK",
        "Header set X-Seen expr=%{HTTP:X-Team}",
        "Header set Content-Type text/plain env=MARK",
    ])
}

fn screen(dice: &mut Dice) -> &'static str {
    dice.pick(&[
        "CacheIgnoreCookies *",
        "CacheVaryByCookies sid",
        "CacheBypassCookies sid\nCacheIgnoreCookies *",
        "CacheBypassHeaders X-Team",
    ])
}
