//! The package's scripts, against a stand-in for systemctl.

use std::process::{Command, Output};

const POSTINST: &str = include_str!("../../scripts/debian/postinst");
const PRERM: &str = include_str!("../../scripts/debian/prerm");
const LOGROTATE: &str = include_str!("../../scripts/debian/logrotate");

/// It knows only what systemd 247 does. Process 7 is the main one, and `$NEXT` is after a signal.
const SYSTEMD: &str = r#"
sleep() { :; }
systemctl() {
    [ "$1" != "$BROKEN" ] || { echo "$1 has failed" >&2 && return 1; }
    case "$*" in
    "is-active --quiet quickhit.service") [ -z "$STOPPED" ] ;;
    "show --property=MainPID --value quickhit.service") echo "${main:-7}" ;;
    "kill --kill-who=main --signal="*" quickhit.service") main=$NEXT && echo "$3" ;;
    daemon-reload | "disable --now quickhit.service") ;;
    *) echo "unrecognized: $*" >&2 && return 1 ;;
    esac
}
"#;

fn run(script: &str, action: &str, variable: (&str, &str)) -> Output {
    let script = SYSTEMD.to_owned() + &script.replace("/run/systemd/system", "/");
    Command::new("sh").args(["-c", &script, "script", action]).envs([variable]).output().unwrap()
}

fn postrotate() -> &'static str {
    LOGROTATE.split_once("postrotate").unwrap().1.split_once("endscript").unwrap().0
}

#[test]
fn a_running_service_is_signalled_and_a_stopped_one_is_left_alone() {
    for (script, action, signal) in [
        (POSTINST, "configure", "--signal=USR2\n"),
        (postrotate(), "", "--signal=USR1\n"),
        (PRERM, "remove", ""),
    ] {
        for (variable, expected) in [(("NEXT", "8"), signal), (("STOPPED", "yes"), "")] {
            let output = run(script, action, variable);
            assert!(output.status.success() && output.stdout == expected.as_bytes(), "{output:?}");
        }
    }
}

#[test]
fn no_failure_is_hidden() {
    for (script, action, variable, cause) in [
        (POSTINST, "configure", ("BROKEN", "daemon-reload"), "daemon-reload has failed"),
        (POSTINST, "configure", ("BROKEN", "kill"), "kill has failed"),
        (POSTINST, "configure", ("NEXT", "7"), "has not taken over"),
        (POSTINST, "configure", ("NEXT", "0"), "has not taken over"),
        (PRERM, "remove", ("BROKEN", "disable"), "disable has failed"),
        (postrotate(), "", ("BROKEN", "kill"), "kill has failed"),
    ] {
        let output = run(script, action, variable);
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}
